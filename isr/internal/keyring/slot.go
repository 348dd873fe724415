package keyring

import (
	"bytes"
	"crypto/ed25519"
	"io"
	"runtime/debug"
	"slices"

	"filippo.io/age"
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

// Slot is one passphrase's way to the store's keys. It has a key pair, so that
// a writer can hand it new ones. A slot from format 1 holds the keys themselves.
type Slot struct {
	Label  string `json:"label"`
	Writes bool   `json:"writes"`
	// Sealed is under the passphrase. Beside the private half of the pair it
	// names a signer, since anyone who knows the public half can make a grant.
	Sealed []byte `json:"sealed"`
	// Recipient is the public half, under a data key: only writers need it.
	Recipient []byte `json:"recipient,omitempty"`
	// Grant is an age file with the newest master key and, if the slot writes, the signing key.
	Grant []byte `json:"grant,omitempty"`
}

// Paired reports whether the slot has a key pair.
func (s Slot) Paired() bool { return len(s.Grant) > 0 }

func (s Slot) kind() Kind {
	if s.Paired() {
		return slotSecret
	}
	return slotSecret.in(1)
}

// Slot returns the slot with a label.
func (f *File) Slot(label string) (Slot, bool) {
	if i := f.position(label); i >= 0 {
		return f.Slots[i], true
	}
	return Slot{}, false
}

func (f *File) position(label string) int {
	return slices.IndexFunc(f.Slots, func(s Slot) bool { return s.Label == label })
}

// Secret is what a passphrase comes to under a key file's salt.
type Secret struct{ sealer }

func (f *File) stretch(passphrase []byte) Secret {
	key := argon2.IDKey(passphrase, f.Salt, f.Cost.Passes, f.Cost.MemoryKiB, f.Cost.Lanes, 32)
	if f.Cost.MemoryKiB >= DefaultCost().MemoryKiB {
		debug.FreeOSMemory() // or the collector would size the heap by this one block
	}
	return Secret{newSealer(key)}
}

// Random returns the secret of a key that is too random to guess, and so need
// not be stretched. Format 1 stretches it all the same.
func (f *File) Random(key []byte) Secret {
	if f.Format == 1 {
		return f.stretch(key)
	}
	return Secret{newSealer(derive("transpart store 2 random key", slices.Concat(f.Salt, key)))}
}

// Find returns the secret of a passphrase, and the label of the slot that it opens, if any.
func (f *File) Find(passphrase []byte) (secret Secret, label string) {
	if f.Format > 1 {
		secret = f.Random(passphrase)
		if slot, _, found := f.find(secret); found {
			return secret, slot.Label
		}
	}
	secret = f.stretch(passphrase)
	slot, _, _ := f.find(secret)
	return secret, slot.Label
}

func (f *File) find(secret Secret) (slot Slot, plain []byte, found bool) {
	for _, slot := range f.Slots {
		if plain, err := secret.open(nil, slot.kind(), slot.Sealed); err == nil {
			return slot, plain, true
		}
	}
	return Slot{}, nil, false
}

// UnlockWith returns what the secret of a passphrase grants.
func (f *File) UnlockWith(secret Secret) (*Keys, error) {
	slot, plain, found := f.find(secret)
	if !found {
		return nil, ErrWrongPassphrase
	}
	signer, granted, err := slot.unpack(plain)
	if err != nil || len(granted) < masterSize || !f.descendsFrom(signer) {
		return nil, ErrDamaged
	}
	k := &Keys{File: f, Label: slot.Label, secret: secret, headsFrom: f.HeadsFrom}
	master, seed := granted[:masterSize], granted[masterSize:]
	if len(seed) == ed25519.SeedSize {
		if k.private = ed25519.NewKeyFromSeed(seed); !f.signer().Equal(k.private.Public()) {
			return nil, ErrDamaged
		}
	}
	if f.Format > 1 {
		earlier, err := dataKey(master).open(nil, earlierKeys, f.EarlierKeys)
		if err != nil || len(earlier)%masterSize != 0 {
			return nil, ErrDamaged
		}
		for old := range slices.Chunk(earlier, masterSize) {
			k.addMaster(old)
		}
	}
	k.addMaster(master)
	return k, nil
}

// unpack returns the signer that the slot's passphrase vouches for, and the keys that it is granted.
func (s Slot) unpack(plain []byte) (signer ed25519.PublicKey, granted []byte, err error) {
	const both = masterSize + ed25519.PublicKeySize
	if len(plain) < both {
		return nil, nil, ErrDamaged
	}
	if !s.Paired() {
		return plain[masterSize:both], slices.Concat(plain[:masterSize], plain[both:]), nil
	}
	pair, err := age.ParseX25519Identity(string(plain[ed25519.PublicKeySize:]))
	if err != nil {
		return nil, nil, err
	}
	grant, err := age.Decrypt(bytes.NewReader(s.Grant), pair)
	if err != nil {
		return nil, nil, err
	}
	granted, err = io.ReadAll(grant)
	return plain[:ed25519.PublicKeySize], granted, err
}
