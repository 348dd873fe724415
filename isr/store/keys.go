package store

import (
	"context"
	"crypto/rand"
	"encoding/base32"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/keyring"
)

// The labels of the slots that the store itself names.
const (
	firstSlot    = "passphrase"
	recoverySlot = "recovery"
)

// Key describes one passphrase that opens the store.
type Key struct {
	Label  string `json:"label"`
	Writes bool   `json:"writes"`
	// Current marks the one that the store was opened with.
	Current bool `json:"current"`
}

// Keys lists the passphrases that open the store.
func (s *Store) Keys() []Key {
	var keys []Key
	for _, slot := range s.keyFile.Load().Slots {
		keys = append(keys, Key{slot.Label, slot.Writes, slot.Label == s.slot})
	}
	return keys
}

// KeyWrites reports whether the passphrase in use grants writing, whatever the location allows.
func (s *Store) KeyWrites() bool { return s.keys.CanWrite() }

// ChangePassphrase replaces the passphrase that the store was opened with. After
// opening with the recovery key, it replaces the store's first passphrase.
func (s *Store) ChangePassphrase(ctx context.Context, passphrase []byte) error {
	label := s.slot
	if label == recoverySlot {
		label = firstSlot
	}
	return s.editKeys(ctx, func(file *keyring.File) error { return s.setSlot(file, label, passphrase, true) })
}

// labelSpelling takes milliseconds to compile, which every command would pay at its start.
var labelSpelling = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^[\pL\pN][\pL\pM\pN_.-]{0,39}$`) })

// AddKey adds a passphrase. Unless writes is set it grants only reading, and
// its holder can neither change nor forge a parcel. The label is not secret.
func (s *Store) AddKey(ctx context.Context, label string, passphrase []byte, writes bool) error {
	if !labelSpelling().MatchString(label) || label == recoverySlot {
		return fmt.Errorf("%q cannot label a key: use up to 40 letters, digits and . _ -, other than %q", label, recoverySlot)
	}
	return s.editKeys(ctx, func(file *keyring.File) error {
		if slices.ContainsFunc(file.Slots, func(slot keyring.Slot) bool { return slot.Label == label }) {
			return fmt.Errorf("there is already a key labelled %s: remove it first, or choose another label", label)
		}
		return s.setSlot(file, label, passphrase, writes)
	})
}

// RemoveKey removes a passphrase other than the one that the store was opened with.
func (s *Store) RemoveKey(ctx context.Context, label string) error {
	return s.editKeys(ctx, func(file *keyring.File) error {
		i := slices.IndexFunc(file.Slots, func(slot keyring.Slot) bool { return slot.Label == label })
		if i < 0 {
			return fmt.Errorf("key %q %w: `transpart key list` shows the labels", label, ErrNotFound)
		}
		file.Slots = slices.Delete(file.Slots, i, i+1)
		if label == s.slot || !slices.ContainsFunc(file.Slots, func(slot keyring.Slot) bool { return slot.Writes }) {
			return fmt.Errorf("%s is the key in use, and removing it could lock you out: open the store with another one", label)
		}
		return nil
	})
}

// A recovery key is 160 random bits in Crockford's base 32, which leaves out
// the letters that are mistaken for digits on paper.
const (
	recoveryAlphabet = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
	recoveryBytes    = 20
	recoveryLetters  = recoveryBytes * 8 / 5
)

// NewRecoveryKey returns a key to print and put away, which opens the store as
// a passphrase does. It replaces the earlier one.
func (s *Store) NewRecoveryKey(ctx context.Context) (string, error) {
	secret := make([]byte, recoveryBytes)
	rand.Read(secret)
	letters := []byte(base32.NewEncoding(recoveryAlphabet).EncodeToString(secret))
	var groups []string
	for group := range slices.Chunk(letters, 4) {
		groups = append(groups, string(group))
	}
	err := s.editKeys(ctx, func(file *keyring.File) error { return s.setSlot(file, recoverySlot, letters, true) })
	if errors.Is(err, errKeysInDoubt) {
		return "", fmt.Errorf("%w; do not rely on an earlier recovery key, but make a new one", err)
	} else if err != nil {
		return "", err
	}
	return strings.Join(groups, "-"), nil
}

// unlock tries the passphrase as it is, and then as a recovery key copied from paper.
func unlock(file *keyring.File, passphrase []byte) (*keyring.Keys, string, error) {
	keys, label, err := file.Unlock(passphrase)
	letters := strings.NewReplacer("-", "", " ", "", "O", "0", "I", "1", "L", "1").Replace(strings.ToUpper(string(passphrase)))
	if errors.Is(err, ErrWrongPassphrase) && len(letters) == recoveryLetters {
		if keys, label, err := file.Unlock([]byte(letters)); label == recoverySlot {
			return keys, label, err
		}
	}
	return keys, label, err
}

func (s *Store) setSlot(file *keyring.File, label string, passphrase []byte, writes bool) error {
	if len(passphrase) == 0 {
		return errEmptyPassphrase
	}
	if _, other, err := file.Unlock(passphrase); err == nil && other != label {
		return fmt.Errorf("that passphrase already belongs to the key %s: choose another", other)
	}
	file.SetSlot(s.keys, label, passphrase, writes)
	return nil
}

var errKeysInDoubt = errors.New("the keys may have changed all the same")

func (s *Store) editKeys(ctx context.Context, edit func(*keyring.File) error) error {
	if err := s.checkWritable(); err != nil {
		return err
	}
	for {
		file, stored, err := readTwin(ctx, s.read, backend.Keys, s.parseOwnKeys)
		if err != nil {
			return fmt.Errorf("reading the key file: %w", err)
		}
		if err := edit(file); err != nil {
			return err
		}
		file.Generation++
		err = s.writeKeyFile(ctx, stored, file)
		lostTrack := errors.Is(err, backend.ErrUnconfirmed) || errors.Is(err, backend.ErrUnreachable) || ctx.Err() != nil
		if err != nil && (lostTrack || s.keyFile.Load() == file) {
			return fmt.Errorf("%w; %w", err, errKeysInDoubt)
		} else if !errors.Is(err, backend.ErrChanged) {
			return err
		}
	}
}

// parseOwnKeys takes only a key file that this store's key has signed.
func (s *Store) parseOwnKeys(object []byte) (*keyring.File, error) {
	file, err := keyring.Parse(object)
	if err == nil && file.ID() != s.ID() {
		return nil, ErrDamaged
	}
	return file, err
}

func (s *Store) writeKeyFile(ctx context.Context, old []byte, file *keyring.File) error {
	data, err := file.Marshal(s.keys)
	if err != nil {
		return err
	}
	if err := s.swap(ctx, backend.Keys, old, data); err != nil {
		return err
	}
	s.keyFile.Store(file)
	return s.writeSpareKeys(ctx)
}

func (s *Store) writeSpareKeys(ctx context.Context) error {
	file := s.keyFile.Load()
	data, err := file.Marshal(s.keys)
	if err != nil {
		return err
	}
	return s.writeSpare(ctx, backend.Keys, data, func(spare []byte) bool {
		other, err := s.parseOwnKeys(spare)
		return err == nil && other.Generation >= file.Generation
	})
}
