package bitlocker

import (
	"bytes"
	"crypto/aes"
	"crypto/sha256"
	"slices"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/pion/dtls/v3/pkg/crypto/ccm"

	"github.com/transpart/transpart/freeblocks/internal/crypt"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// The ways in which a protector holds the master key.
const (
	byClearKey    = 0x0000
	byRecoveryKey = 0x0800
	byPassword    = 0x2000
)

// keyHeaderSize is what precedes the bytes of a key, and the salt of a stretch.
const keyHeaderSize = 4

var (
	errWrongKey = crypt.Locked{Refusal: volume.Refuse(volume.Encrypted,
		"This volume is encrypted with BitLocker, and no key that was given opens it. Ask the PC's owner for its password or its recovery key of 48 digits (a PIN will not do), or use another volume.")}
	errNoProtector = volume.Refuse(volume.Encrypted, "This volume is encrypted with BitLocker, and has neither a password nor a recovery key. Use another volume or PC.")
)

// unlock returns the cipher of the data, once the master key has vouched for the metadata.
func (m *metadata) unlock(d *volume.Device, keys *crypt.Keyring, sectorSize int64) (crypt.Cipher, error) {
	if m.CurrentState == decrypted {
		return func([]byte, int64) {}, nil
	}
	method, known := methods[m.Method]
	if !known {
		return nil, volume.NotUnderstood("the BitLocker cipher %#x", m.Method)
	}
	master, err := m.masterKey(d, keys)
	if err != nil {
		return nil, err
	}
	defer clear(master)
	if sum := sha256.Sum256(m.raw); !bytes.Equal(unwrap(m.seal, master), sum[:]) {
		return nil, volume.Damaged("BitLocker's records do not match their seal")
	}
	dataKeys := slices.DeleteFunc(slices.Clone(m.entries), func(e entry) bool { return e.role != roleDataKey })
	if len(dataKeys) != 1 {
		return nil, errMalformed
	}
	key := unwrap(dataKeys[0], master)
	defer clear(key)
	if len(key) != method.keySize {
		return nil, errMalformed
	}
	return method.cipher(key, sectorSize)
}

// protector is the master key under one other key.
type protector struct {
	raw   []byte
	way   uint16
	parts []entry
}

// part returns the first part of a kind that has at least size bytes.
func (p protector) part(kind uint16, size int) (entry, bool) {
	i := slices.IndexFunc(p.parts, func(e entry) bool { return e.kind == kind && len(e.data) >= size })
	if i < 0 {
		return entry{}, false
	}
	return p.parts[i], true
}

// protectors returns them with the clear keys first, which cost nothing to try.
func (m *metadata) protectors() (all []protector) {
	const wayOffset, headerSize = 26, 28
	for _, e := range m.entries {
		if e.role == roleProtector && e.kind == kindProtector && len(e.data) >= headerSize {
			parts, _ := splitEntries(e.data[headerSize:]) // a malformed one opens nothing
			all = append(all, protector{e.data, le.Uint16(e.data[wayOffset:]), parts})
		}
	}
	slices.SortStableFunc(all, func(a, b protector) int { return int(a.way) - int(b.way) })
	return all
}

// masterKey returns a key that the caller wipes.
func (m *metadata) masterKey(d *volume.Device, keys *crypt.Keyring) ([]byte, error) {
	const saltSize = 16
	refusal := errNoProtector
	var mistake error
	for _, p := range m.protectors() {
		wrapped, _ := p.part(kindWrapped, 0)
		if key, found := p.part(kindKey, keyHeaderSize); found && p.way == byClearKey {
			if master := unwrap(wrapped, key.data[keyHeaderSize:]); master != nil {
				return master, nil
			}
		}
		salted, found := p.part(kindStretch, keyHeaderSize+saltSize)
		if !found || p.way != byPassword && p.way != byRecoveryKey {
			continue
		}
		hash := hashPassword
		if refusal = errWrongKey; p.way == byRecoveryKey {
			hash, mistake = hashRecoveryKey, lastMistake(keys.Secrets())
		}
		master, err := keys.Try(sha256.Sum256(p.raw), func(secret []byte) ([]byte, error) {
			initial := hash(secret)
			defer clear(initial)
			// An empty read notices that the scan was cancelled.
			if err := d.Fill(nil, 0); err != nil || initial == nil {
				return nil, err
			}
			key := stretch(initial, salted.data[keyHeaderSize:][:saltSize])
			defer clear(key)
			return unwrap(wrapped, key), nil
		})
		if master != nil || err != nil {
			return bytes.Clone(master), err
		}
	}
	if mistake != nil {
		return nil, crypt.Locked{Refusal: mistake}
	}
	return nil, refusal
}

// hashPassword returns nil for what is no text.
func hashPassword(secret []byte) []byte {
	if !utf8.Valid(secret) {
		return nil
	}
	text := make([]byte, 0, 2*len(secret))
	for len(secret) > 0 {
		r, size := utf8.DecodeRune(secret)
		var units [2]uint16
		for _, unit := range utf16.AppendRune(units[:0], r) {
			text = le.AppendUint16(text, unit)
		}
		secret = secret[size:]
	}
	once := sha256.Sum256(text)
	twice := sha256.Sum256(once[:])
	clear(text)
	clear(once[:])
	return twice[:]
}

// stretch hashes the last hash, the first, the salt and a counter, 2^20 times.
func stretch(initial, salt []byte) []byte {
	const rounds, counterSize = 1 << 20, 8
	state := slices.Concat(make([]byte, sha256.Size), initial, salt, make([]byte, counterSize))
	defer clear(state)
	for round := range uint64(rounds) {
		le.PutUint64(state[len(state)-counterSize:], round)
		*(*[sha256.Size]byte)(state) = sha256.Sum256(state)
	}
	return bytes.Clone(state[:sha256.Size])
}

// unwrap returns the key in an entry under AES-CCM, or nil if it is not that key's.
func unwrap(e entry, key []byte) []byte {
	const nonceSize, tagSize = 12, 16
	block, err := aes.NewCipher(key)
	if err != nil || e.kind != kindWrapped || len(e.data) < nonceSize+tagSize {
		return nil
	}
	mode, err := ccm.NewCCM(block, tagSize, nonceSize)
	if err != nil {
		return nil
	}
	nonce, tag, sealed := e.data[:nonceSize], e.data[nonceSize:][:tagSize], e.data[nonceSize+tagSize:]
	plain, err := mode.Open(nil, nonce, slices.Concat(sealed, tag), nil)
	defer clear(plain)
	inner, _, ok := cutEntry(plain)
	if err != nil || !ok || inner.kind != kindKey || len(inner.data) <= keyHeaderSize {
		return nil
	}
	return bytes.Clone(inner.data[keyHeaderSize:])
}
