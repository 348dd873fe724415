package store

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/base32"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"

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
	// Older marks a key from format 1, which only its own passphrase can take over to a new data key.
	Older bool `json:"older,omitempty"`
}

// Keys lists the passphrases that open the store.
func (s *Store) Keys() []Key {
	var list []Key
	keys := s.keys.Load()
	for _, slot := range keys.File.Slots {
		list = append(list, Key{slot.Label, slot.Writes, slot.Label == keys.Label, !slot.Paired()})
	}
	return list
}

// HasRecoveryKey reports whether a recovery key opens the store.
func (s *Store) HasRecoveryKey() bool {
	_, has := s.keys.Load().File.Slot(recoverySlot)
	return has
}

// KeyWrites reports whether the passphrase in use grants writing, whatever the location allows.
func (s *Store) KeyWrites() bool { return s.keys.Load().CanWrite() }

// ChangePassphrase replaces the passphrase that the store was opened with. After
// opening with the recovery key, it replaces the store's first passphrase. The
// old one is shut out as by RemoveKey, so it fails with ErrLocked while another
// process is writing with it.
func (s *Store) ChangePassphrase(ctx context.Context, passphrase []byte) error {
	label := s.keys.Load().Label
	if label == recoverySlot {
		label = firstSlot
	}
	return s.replaceKey(ctx, label, passphrase)
}

// labelSpelling takes milliseconds to compile, which every command would pay at its start.
var labelSpelling = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^[\pL\pN][\pL\pM\pN_.-]{0,39}$`) })

// AddKey adds a passphrase. Unless writes is set it grants only reading, and
// its holder can neither change nor forge a parcel. The label is not secret.
func (s *Store) AddKey(ctx context.Context, label string, passphrase []byte, writes bool) error {
	return s.addKey(ctx, label, func(d *keyring.Draft) error { return setPassphrase(d, label, passphrase, writes) })
}

// AddRandomKey is AddKey with a passphrase that it makes up. That cannot be
// guessed, so a store of format 2 opens with it at once, without Argon2.
func (s *Store) AddRandomKey(ctx context.Context, label string, writes bool) (string, error) {
	key := randomLetters()
	if err := s.addKey(ctx, label, func(d *keyring.Draft) error { return d.SetSlot(label, d.File.Random(key), writes) }); err != nil {
		return "", err
	}
	return string(key), nil
}

func (s *Store) addKey(ctx context.Context, label string, set func(*keyring.Draft) error) error {
	if !labelSpelling().MatchString(label) || label == recoverySlot {
		return fmt.Errorf("%q cannot label a key: use up to 40 letters, digits and . _ -, other than %q", label, recoverySlot)
	}
	return s.editKeys(ctx, func(d *keyring.Draft) error {
		if _, taken := d.File.Slot(label); taken {
			return fmt.Errorf("there is already a key labelled %s: remove it first, or choose another label", label)
		}
		return set(d)
	})
}

// RemoveKey removes a passphrase other than the one that the store was opened
// with. From format 2 on, its holder can read nothing that is written afterwards,
// even with a copy of the old key file, and a process that has it can no longer save.
func (s *Store) RemoveKey(ctx context.Context, label string) error {
	if err := s.followKeys(ctx); err != nil {
		return err
	}
	removable := func(file *keyring.File) error {
		if _, found := file.Slot(label); !found {
			return fmt.Errorf("key %q %w: `transpart key list` shows the labels", label, ErrNotFound)
		}
		if label == s.keys.Load().Label || !slices.ContainsFunc(file.Slots, func(slot keyring.Slot) bool { return slot.Writes && slot.Label != label }) {
			return fmt.Errorf("%s is the key in use, and removing it could lock you out: open the store with another one", label)
		}
		return nil
	}
	if err := removable(s.keys.Load().File); err != nil {
		return err
	}
	older, err := s.askOlderKeys(label)
	if err != nil {
		return err
	}
	return s.rekey(ctx, label, older, func(d *keyring.Draft) error {
		err := removable(d.File)
		d.RemoveSlot(label)
		return err
	})
}

// A recovery key is 160 random bits in Crockford's base 32, which leaves out
// the letters that are mistaken for digits on paper.
const (
	recoveryAlphabet = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
	recoveryBytes    = 20
	recoveryLetters  = recoveryBytes * 8 / 5
)

func randomLetters() []byte {
	secret := make([]byte, recoveryBytes)
	rand.Read(secret)
	return base32.NewEncoding(recoveryAlphabet).AppendEncode(nil, secret)
}

// NewRecoveryKey returns a key to print and put away, which opens the store as
// a passphrase does. It replaces the earlier one, as ChangePassphrase would.
func (s *Store) NewRecoveryKey(ctx context.Context) (string, error) {
	if s.keys.Load().Label == recoverySlot && s.Format() > 1 {
		return "", errors.New("the recovery key in use would die before the new one is shown, and an interruption would lock you out: set a passphrase with `transpart passwd`, and use that")
	}
	letters := randomLetters()
	var groups []string
	for group := range slices.Chunk(letters, 4) {
		groups = append(groups, string(group))
	}
	err := s.replaceKey(ctx, recoverySlot, letters)
	if errors.Is(err, errKeysInDoubt) {
		return "", fmt.Errorf("%w; do not rely on an earlier recovery key, but make a new one", err)
	} else if err != nil {
		return "", err
	}
	return strings.Join(groups, "-"), nil
}

// findSecret tries the passphrase as it is, and then as a recovery key copied
// from paper. The label is empty if it opens no slot.
func findSecret(file *keyring.File, passphrase []byte) (_ keyring.Secret, label string) {
	secret, label := file.Find(passphrase)
	letters := strings.NewReplacer("-", "", " ", "", "O", "0", "I", "1", "L", "1").Replace(strings.ToUpper(string(passphrase)))
	if label == "" && len(letters) == recoveryLetters {
		if secret, label := file.Find([]byte(letters)); label == recoverySlot {
			return secret, label
		}
	}
	return secret, label
}

func passphraseAdvice(file *keyring.File, passphrase []byte) string {
	advice := "check Caps Lock and the keyboard layout"
	if len(bytes.TrimSpace(passphrase)) < len(passphrase) {
		advice = "check the white space at its start or end, which counts"
	}
	if _, has := file.Slot(recoverySlot); has {
		advice += ", or give the recovery key instead"
	}
	return advice
}

func setPassphrase(d *keyring.Draft, label string, passphrase []byte, writes bool) error {
	if len(passphrase) == 0 {
		return errEmptyPassphrase
	}
	secret, other := d.File.Find(passphrase)
	if other != "" && other != label {
		return fmt.Errorf("that passphrase already belongs to the key %s: choose another", other)
	}
	return d.SetSlot(label, secret, writes)
}
