package keyring

import (
	"bytes"
	"crypto/ed25519"
	"encoding/hex"
	"errors"
	"slices"
)

// The ways in which Follow fails.
var (
	ErrShutOut   = errors.New("changed or removed")
	ErrUnrelated = errors.New("not the key file that the store was opened with, nor a later one")
)

const masterSize = 32

// Keys are what a slot of one key file grants. Once shared they do not change.
type Keys struct {
	File *File
	// Label is that of the slot.
	Label string

	secret    Secret
	masters   [][]byte           // every one that the store has had, the oldest first
	sealers   []sealer           // their data keys
	private   ed25519.PrivateKey // nil if the slot grants only reading
	headsFrom int                // the highest that any file has had, so that a replayed one brings no signer back
}

func dataKey(master []byte) sealer { return newSealer(derive("transpart store 1 encryption", master)) }

func (k *Keys) addMaster(master []byte) {
	k.masters, k.sealers = append(slices.Clip(k.masters), master), append(slices.Clip(k.sealers), dataKey(master))
}

func (k *Keys) newest() int { return len(k.masters) - 1 }

// Follow returns what the same passphrase grants in the key file that the store
// has now. If that is from before the newest master key, the keys stay as they are.
func (k *Keys) Follow(file *File) (*Keys, error) {
	if file.ID() != k.File.ID() || file.Format < k.File.Format {
		return nil, ErrUnrelated
	}
	if file.Format == 1 { // its keys never change, so they outlast their slot
		next := *k
		next.File = file
		return &next, nil
	}
	if earlier, err := k.Open(nil, earlierKeys, file.EarlierKeys); err == nil && len(earlier) < k.newest()*masterSize {
		if file.Generation >= k.File.Generation {
			return nil, ErrUnrelated
		}
		return k, nil
	}
	if !file.Continues(k.File) {
		return nil, ErrUnrelated
	}
	next, err := file.UnlockWith(k.secret)
	switch {
	case errors.Is(err, ErrWrongPassphrase), err == nil && k.CanWrite() && !next.CanWrite():
		return nil, ErrShutOut
	case err != nil, next.newest() < k.newest(), !bytes.Equal(next.masters[k.newest()], k.masters[k.newest()]):
		return nil, ErrUnrelated
	}
	next.headsFrom = max(next.headsFrom, k.headsFrom)
	return next, nil
}

// CanWrite reports whether the keys can sign a head.
func (k *Keys) CanWrite() bool { return k.private != nil }

// Pseudonym returns a file name for name that tells an outsider nothing. Like
// Tag it comes from the first master key, so that processes agree on it whatever
// key file each has read, and so that what was kept under it is found again.
func (k *Keys) Pseudonym(name string) string {
	return hex.EncodeToString(derive("transpart store 1 lock name", slices.Concat(k.masters[0], []byte(name)))[:16])
}

// Tag returns a name for data that an outsider can neither compute nor check.
func (k *Keys) Tag(data []byte) [16]byte {
	return [16]byte(derive("transpart store 1 tag", slices.Concat(k.masters[0], data)))
}

// Seal appends a nonce and the encryption of plain under the newest data key to dst.
func (k *Keys) Seal(dst []byte, kind Kind, plain []byte) []byte {
	return k.sealers[k.newest()].seal(dst, kind, k.newest(), plain)
}

// Open appends the plain text of sealed to dst, whichever data key it is under.
func (k *Keys) Open(dst []byte, kind Kind, sealed []byte) ([]byte, error) {
	if number := keyNumber(sealed); number > 0 && number <= int64(k.newest()) {
		// A nonce of the first key is all random, and may start with any number.
		if plain, err := k.sealers[number].open(dst, kind, sealed); err == nil {
			return plain, nil
		}
	}
	return k.sealers[0].open(dst, kind, sealed)
}

// Stale reports whether sealed is under another data key than the newest.
func (k *Keys) Stale(sealed []byte) bool {
	return k.newest() > 0 && keyNumber(sealed) != int64(k.newest())
}

// SealObject returns a header followed by the sealed plain text.
func (k *Keys) SealObject(kind Kind, plain []byte) []byte {
	return k.Seal(kind.Header(), kind, plain)
}

// OpenObject undoes SealObject, for that version of the kind or an earlier one.
func (k *Keys) OpenObject(kind Kind, object []byte) ([]byte, error) {
	kind, sealed, err := kind.split(object)
	if err != nil {
		return nil, err
	}
	return k.Open(nil, kind, sealed)
}

// SealHead is SealObject in the store's format, followed by a signature. It needs CanWrite.
func (k *Keys) SealHead(plain []byte) []byte {
	return k.sign(k.SealObject(Head.in(k.File.Format), plain))
}

// StaleHead reports whether a head is from before these keys, or their format.
func (k *Keys) StaleHead(object []byte) bool {
	kind, sealed, err := Head.split(object)
	return err != nil || kind.version() != k.File.Format || k.Stale(sealed)
}

// CheckHead checks a head's signature.
func (k *Keys) CheckHead(object []byte) error {
	if _, _, err := Head.split(object); err != nil {
		return err
	}
	if !slices.ContainsFunc(k.File.signers()[k.headsFrom:], func(public ed25519.PublicKey) bool { return signedBy(public, object) }) {
		return ErrDamaged
	}
	return nil
}

// OpenHead undoes SealHead.
func (k *Keys) OpenHead(object []byte) ([]byte, error) {
	if err := k.CheckHead(object); err != nil {
		return nil, err
	}
	return k.OpenObject(Head, object[:len(object)-ed25519.SignatureSize])
}

func (k *Keys) sign(object []byte) []byte {
	return append(object, ed25519.Sign(k.private, object)...)
}
