package store

import (
	"context"
	"errors"
	"fmt"

	"github.com/transpart/transpart/isr/internal/keyring"
)

// NewestFormat is the format of new stores, and the highest that Open reads.
const NewestFormat = keyring.Format

// Format is the store's format. It rises only by Upgrade.
func (s *Store) Format() int { return s.keys.Load().File.Format }

// Upgrade raises the store to NewestFormat, which older programs refuse to open.
// It writes only the key files and the heads, and one that was interrupted can
// be repeated. It fails with ErrLocked while a parcel is being written, since an
// older program could not save it afterwards.
func (s *Store) Upgrade(ctx context.Context) error {
	if s.Format() == NewestFormat && !s.keys.Load().StaleHead(s.view.Load().stored) {
		return nil
	}
	unlock, err := s.lockStore(ctx, "")
	if err != nil {
		return err
	}
	defer unlock()
	if err := s.editKeys(ctx, (*keyring.Draft).Upgrade); err != nil {
		return err
	}
	return s.handOver(ctx)
}

// olderAnswer is what becomes of a key from format 1 at a rekey.
type olderAnswer struct {
	secret keyring.Secret
	drop   bool
}

// askOlderKeys asks about those that stand in the way of shutting out a key.
func (s *Store) askOlderKeys(leaving string) (map[string]olderAnswer, error) {
	if err := s.checkWritable(); err != nil || s.Format() == 1 {
		return nil, err
	}
	answers := map[string]olderAnswer{}
	for _, key := range s.Keys() {
		if !key.Older || key.Current || key.Label == leaving {
			continue
		}
		answer, err := s.askOlderKey(key)
		if err != nil {
			return nil, err
		}
		answers[key.Label] = answer
	}
	return answers, nil
}

func (s *Store) askOlderKey(key Key) (olderAnswer, error) {
	if s.olderKey == nil {
		return olderAnswer{}, fmt.Errorf("the key %s is from format 1 and would stop working, so nothing was changed: its passphrase is needed, or consent to drop it", key.Label)
	}
	passphrase, drop, err := s.olderKey(key)
	if err != nil || drop {
		return olderAnswer{drop: drop}, err
	}
	secret, label := findSecret(s.keys.Load().File, passphrase)
	if label != key.Label {
		return olderAnswer{}, fmt.Errorf("that is not the passphrase of the key %s, so nothing was changed: try again", key.Label)
	}
	return olderAnswer{secret: secret}, nil
}

// replaceKey gives a label a passphrase that writes, and shuts out the one that it had.
func (s *Store) replaceKey(ctx context.Context, label string, passphrase []byte) error {
	if err := s.followKeys(ctx); err != nil {
		return err
	}
	var older map[string]olderAnswer
	if _, exists := s.keys.Load().File.Slot(label); exists && s.Format() > 1 {
		var err error
		if older, err = s.askOlderKeys(label); err != nil {
			return err
		}
		// Nothing tells the user's own session from a thief's, and it would lose what it has not saved.
		unlock, err := s.lockAgainst(ctx, func(_ string, h holder) bool { return h.Token != s.token && (h.Key == label || h.Key == "") })
		if errors.Is(err, ErrLocked) {
			return fmt.Errorf("a command that has the old key could no longer save, and %w", err)
		} else if err != nil {
			return err
		}
		defer unlock()
	}
	return s.rekey(ctx, label, older, func(d *keyring.Draft) error { return setPassphrase(d, label, passphrase, true) })
}

// rekey lets change remove or replace the slot with a label, under keys that
// this slot never had. In format 1, or if there is no such slot, the keys stay.
func (s *Store) rekey(ctx context.Context, label string, older map[string]olderAnswer, change func(*keyring.Draft) error) error {
	rekeyed := false
	err := s.editKeys(ctx, func(d *keyring.Draft) error {
		leaving, exists := d.File.Slot(label)
		if rekeyed = exists && d.File.Format > 1; rekeyed {
			if err := renew(d, leaving, older); err != nil {
				return err
			}
		}
		return change(d)
	})
	if err != nil || !rekeyed {
		return err
	}
	if err := s.handOver(ctx); err != nil {
		return fmt.Errorf("%w; %w", err, errKeysInDoubt)
	}
	return nil
}

// renew starts new keys. Slots are set only after that, so that they name a
// signer which the leaving one never had.
func renew(d *keyring.Draft, leaving keyring.Slot, older map[string]olderAnswer) error {
	if err := d.Upgrade(); err != nil { // the slot in use may still lack its pair
		return err
	}
	signer := leaving.Writes
	for label, answer := range older {
		if slot, _ := d.File.Slot(label); answer.drop {
			signer = signer || slot.Writes
			d.RemoveSlot(label)
		}
	}
	if err := d.Rekey(signer); err != nil {
		return err
	}
	for label, answer := range older {
		if slot, exists := d.File.Slot(label); exists && !slot.Paired() {
			if err := d.SetSlot(label, answer.secret, slot.Writes); err != nil {
				return err
			}
		}
	}
	return nil
}

// handOver writes both heads under the newest keys, which makes every other
// writer take those up. Only then do the heads of earlier signers stop counting.
func (s *Store) handOver(ctx context.Context) error {
	signer := len(s.keys.Load().File.Successors)
	if err := s.update(ctx, func(*view) error { return nil }); err != nil {
		return err
	}
	return s.editKeys(ctx, func(d *keyring.Draft) error {
		if d.File.HeadsFrom >= signer {
			return errUnchanged
		}
		d.File.HeadsFrom = signer
		return nil
	})
}

// tendKeys finishes a rekey that was cut short, and gives the slot in use its
// pair. The store works without either, so a failure is left to the next Open.
func (s *Store) tendKeys(ctx context.Context) {
	keys := s.keys.Load()
	slot, _ := keys.File.Slot(keys.Label)
	switch {
	case keys.File.Format == 1:
	case keys.File.Handover():
		_ = s.handOver(ctx)
	case !slot.Paired() && !keys.StaleHead(s.view.Load().stored): // or else an older program may still be at work
		_ = s.editKeys(ctx, (*keyring.Draft).Upgrade)
	}
}
