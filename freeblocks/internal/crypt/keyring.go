package crypt

import (
	"bytes"
	"crypto/sha256"
	"slices"
	"sync"
)

// Digest identifies records on a disk by their content.
type Digest = [sha256.Size]byte

// Keyring holds the owner's secrets. It remembers what each has opened, because
// one try takes seconds and a scan may be run again. A nil Keyring is empty.
type Keyring struct {
	mutex   sync.Mutex
	secrets [][]byte
	locks   map[Digest]attempt
}

type attempt struct {
	tried int // how many of the secrets
	key   []byte
}

// Add keeps a copy of a secret.
func (k *Keyring) Add(secret []byte) {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	if !slices.ContainsFunc(k.secrets, func(known []byte) bool { return bytes.Equal(known, secret) }) {
		k.secrets = append(k.secrets, bytes.Clone(secret))
	}
}

// Secrets returns the secrets themselves, in the order in which they were added.
func (k *Keyring) Secrets() [][]byte {
	if k == nil {
		return nil
	}
	k.mutex.Lock()
	defer k.mutex.Unlock()
	return slices.Clone(k.secrets)
}

// Try returns the key behind a lock, or nil if no secret fits. The digest must
// cover all that open depends on. The key stays the Keyring's, which wipes it.
func (k *Keyring) Try(lock Digest, open func(secret []byte) (key []byte, err error)) ([]byte, error) {
	if k == nil {
		return nil, nil
	}
	k.mutex.Lock()
	defer k.mutex.Unlock()
	if k.locks == nil {
		k.locks = map[Digest]attempt{}
	}
	a := k.locks[lock]
	for a.key == nil && a.tried < len(k.secrets) {
		key, err := open(k.secrets[a.tried])
		if err != nil {
			return nil, err
		}
		a = attempt{a.tried + 1, key}
		k.locks[lock] = a
	}
	return a.key, nil
}

// Wipe overwrites the secrets and the keys that they opened, and forgets them.
func (k *Keyring) Wipe() {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	for _, secret := range k.secrets {
		clear(secret)
	}
	for _, a := range k.locks {
		clear(a.key)
	}
	k.secrets, k.locks = nil, nil
}
