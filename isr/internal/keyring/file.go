package keyring

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"runtime/debug"
	"slices"

	"golang.org/x/crypto/argon2"
)

// Cost is the effort of one guess at a passphrase, as Argon2id's parameters.
type Cost struct {
	MemoryKiB uint32 `json:"memory_kib"`
	Passes    uint32 `json:"passes"`
	Lanes     uint8  `json:"lanes"`
}

// DefaultCost is RFC 9106's choice for machines with little memory, as a
// borrowed PC may be.
func DefaultCost() Cost { return Cost{MemoryKiB: 64 << 10, Passes: 3, Lanes: 4} }

// CheapCost protects nothing, and is for tests.
func CheapCost() Cost { return Cost{MemoryKiB: 8, Passes: 1, Lanes: 1} }

// plausible keeps a hostile key file from taking all memory or time.
func (c Cost) plausible() bool {
	return c.MemoryKiB <= 1<<20 && c.Passes >= 1 && c.Passes <= 32 && c.Lanes >= 1
}

// Slot is the store's keys under one passphrase.
type Slot struct {
	Label  string `json:"label"`
	Writes bool   `json:"writes"`
	Sealed []byte `json:"sealed"`
}

// File is the content of the key file. All slots share the salt, so that
// opening costs one key derivation however many there are.
type File struct {
	Generation int64             `json:"generation"`
	ChunkSize  int64             `json:"chunk_size"`
	PublicKey  ed25519.PublicKey `json:"public_key"`
	Cost       Cost              `json:"argon2id"`
	Salt       []byte            `json:"salt"`
	Slots      []Slot            `json:"slots"`
}

// New makes the keys of a new store, and its key file with no slot yet.
func New(chunkSize int64, cost Cost) (*File, *Keys) {
	seed := random(ed25519.SeedSize)
	private := ed25519.NewKeyFromSeed(seed)
	public := ed25519.PublicKey(private[ed25519.SeedSize:])
	return &File{Generation: 1, ChunkSize: chunkSize, PublicKey: public, Cost: cost, Salt: random(16)},
		newKeys(random(masterSize), public, private)
}

func random(size int) []byte {
	data := make([]byte, size)
	rand.Read(data)
	return data
}

// Parse reads a key file. Its signature tells damage from a wrong passphrase;
// that the signer is the store's owner shows only when a slot opens.
func Parse(object []byte) (*File, error) {
	body, err := KeyFile.body(object)
	if err != nil {
		return nil, err
	}
	var f File
	if len(body) < ed25519.SignatureSize || json.Unmarshal(body[:len(body)-ed25519.SignatureSize], &f) != nil ||
		len(f.PublicKey) != ed25519.PublicKeySize || !f.Cost.plausible() ||
		f.ChunkSize < 4<<10 || f.ChunkSize > 1<<20 || f.ChunkSize&(f.ChunkSize-1) != 0 {
		return nil, ErrDamaged
	}
	if err := checkSignature(KeyFile, f.PublicKey, object); err != nil {
		return nil, err
	}
	return &f, nil
}

// Marshal returns the signed key file. It needs CanWrite.
func (f *File) Marshal(keys *Keys) ([]byte, error) {
	text, err := json.Marshal(f)
	if err != nil {
		return nil, err
	}
	return keys.sign(append(KeyFile.Header(), text...)), nil
}

// ID identifies the store by the key that signs it.
func (f *File) ID() string {
	return hex.EncodeToString(derive("transpart store 1 identity", f.PublicKey)[:16])
}

// CheckHead checks a head's signature, which takes no passphrase.
func (f *File) CheckHead(object []byte) error { return checkSignature(Head, f.PublicKey, object) }

func (f *File) stretch(passphrase []byte) sealer {
	key := argon2.IDKey(passphrase, f.Salt, f.Cost.Passes, f.Cost.MemoryKiB, f.Cost.Lanes, 32)
	if f.Cost.MemoryKiB >= DefaultCost().MemoryKiB {
		debug.FreeOSMemory() // or the collector would size the heap by this one block
	}
	return newSealer(key)
}

// Unlock returns what the passphrase grants, and the label of its slot.
func (f *File) Unlock(passphrase []byte) (*Keys, string, error) {
	opener := f.stretch(passphrase)
	for _, slot := range f.Slots {
		secret, err := opener.Open(nil, slotKey, slot.Sealed)
		if err != nil {
			continue
		}
		const readingSize = masterSize + ed25519.PublicKeySize
		if len(secret) < readingSize || !bytes.Equal(secret[masterSize:readingSize], f.PublicKey) {
			return nil, "", ErrDamaged
		}
		var private ed25519.PrivateKey
		if seed := secret[readingSize:]; len(seed) == ed25519.SeedSize {
			private = ed25519.NewKeyFromSeed(seed)
		}
		return newKeys(secret[:masterSize], f.PublicKey, private), slot.Label, nil
	}
	return nil, "", ErrWrongPassphrase
}

// SetSlot adds a slot, or replaces the one with that label.
func (f *File) SetSlot(keys *Keys, label string, passphrase []byte, writes bool) {
	secret := slices.Concat(keys.master, keys.public)
	if writes {
		secret = append(secret, keys.private.Seed()...)
	}
	slot := Slot{label, writes, f.stretch(passphrase).Seal(nil, slotKey, secret)}
	if i := slices.IndexFunc(f.Slots, func(s Slot) bool { return s.Label == label }); i >= 0 {
		f.Slots[i] = slot
	} else {
		f.Slots = append(f.Slots, slot)
	}
}
