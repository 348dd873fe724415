package keyring

import (
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"slices"
)

// File is the content of the key file. All slots share the salt, so that
// opening costs one key derivation however many there are.
type File struct {
	Format int `json:"-"`
	// Object is the file as it is stored.
	Object []byte `json:"-"`

	Generation int64             `json:"generation"`
	ChunkSize  int64             `json:"chunk_size"`
	PublicKey  ed25519.PublicKey `json:"public_key"` // of the first signer
	Cost       Cost              `json:"argon2id"`
	Salt       []byte            `json:"salt"`
	Slots      []Slot            `json:"slots"`

	// The rest is not in format 1.
	Successors []successor `json:"successors,omitempty"`
	// HeadsFrom is the number of the oldest signer whose heads count. It lags
	// behind the newest only until both heads have been signed anew.
	HeadsFrom int `json:"heads_from,omitempty"`
	// EarlierKeys are the master keys before the newest, sealed under that one.
	EarlierKeys []byte `json:"earlier_keys,omitempty"`
}

// successor is a signing key, which the one before it has endorsed.
type successor struct {
	PublicKey ed25519.PublicKey `json:"public_key"`
	// NewStore marks the first signer of a backup. Those before it are of the
	// store that it was made from, and only vouch for it to the slot that came from there.
	NewStore    bool   `json:"new_store,omitempty"`
	Endorsement []byte `json:"endorsement"`
}

// statement is what the endorsement signs.
func (s successor) statement() []byte {
	newStore := byte(0)
	if s.NewStore {
		newStore = 1
	}
	return append(append(succession.Header(), s.PublicKey...), newStore)
}

// Parse reads a key file. Its signature tells damage from a wrong passphrase;
// that the signer is the store's owner shows only when a slot opens.
func Parse(object []byte) (*File, error) {
	kind, body, err := KeyFile.split(object)
	if err != nil {
		return nil, err
	}
	f := &File{Format: kind.version(), Object: object}
	if len(body) < ed25519.SignatureSize || json.Unmarshal(body[:len(body)-ed25519.SignatureSize], f) != nil ||
		!f.plausible() || !f.endorsed() || !signedBy(f.signer(), object) {
		return nil, ErrDamaged
	}
	return f, nil
}

func (f *File) plausible() bool {
	return f.Cost.plausible() && f.ChunkSize >= 4<<10 && f.ChunkSize <= 1<<20 && f.ChunkSize&(f.ChunkSize-1) == 0 &&
		f.HeadsFrom >= f.origin() && f.HeadsFrom <= len(f.Successors) && (f.Format > 1 || len(f.Successors) == 0) &&
		!slices.ContainsFunc(f.signers(), func(public ed25519.PublicKey) bool { return len(public) != ed25519.PublicKeySize })
}

func (f *File) endorsed() bool {
	signers := f.signers()
	for i, next := range f.Successors {
		if !ed25519.Verify(signers[i], next.statement(), next.Endorsement) {
			return false
		}
	}
	return true
}

// signers lists every signing key, the oldest first.
func (f *File) signers() []ed25519.PublicKey {
	signers := []ed25519.PublicKey{f.PublicKey}
	for _, next := range f.Successors {
		signers = append(signers, next.PublicKey)
	}
	return signers
}

// signer is the newest signing key.
func (f *File) signer() ed25519.PublicKey { return f.signers()[len(f.Successors)] }

// origin is the number of this store's first signer.
func (f *File) origin() int {
	for i, next := range slices.Backward(f.Successors) {
		if next.NewStore {
			return i + 1
		}
	}
	return 0
}

// descendsFrom reports whether a key has signed the file, or vouches for the one that has.
func (f *File) descendsFrom(public ed25519.PublicKey) bool {
	return slices.ContainsFunc(f.signers(), func(signer ed25519.PublicKey) bool { return signer.Equal(public) })
}

// Continues reports whether f is of the same store as other, and is signed by its signer or a successor.
func (f *File) Continues(other *File) bool {
	n := len(other.Successors)
	return f.ID() == other.ID() && len(f.Successors) >= n && f.signers()[n].Equal(other.signer())
}

// Handover reports whether the heads of a replaced signer still count.
func (f *File) Handover() bool { return f.HeadsFrom < len(f.Successors) }

// ID identifies the store by the first key that signed it.
func (f *File) ID() string { return identity(f.signers()[f.origin()]) }

// IDs returns ID, and one more for each later signer that has taken over.
// Whoever held only the signers before one cannot make a file that has its ID.
func (f *File) IDs() (ids []string) {
	for _, public := range f.signers()[f.origin() : f.HeadsFrom+1] {
		ids = append(ids, identity(public))
	}
	return ids
}

func identity(public ed25519.PublicKey) string {
	return hex.EncodeToString(derive("transpart store 1 identity", public)[:16])
}
