package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/keyring"
)

// readKeyFile returns the key file, or a spare of format 2 that is newer and so
// may have more data keys. stored is the original as it is, for a later swap.
func (s *Store) readKeyFile(ctx context.Context, parse func([]byte) (*keyring.File, error)) (file *keyring.File, stored []byte, err error) {
	if file, stored, err = readTwin(ctx, s.read, backend.Keys, parse); err != nil || !bytes.Equal(file.Object, stored) {
		return file, stored, err
	}
	if object, err := s.read(ctx, backend.Keys+backend.CopySuffix); err == nil && !bytes.Equal(object, stored) {
		if spare, err := parse(object); err == nil && spare.Format > 1 && spare.Generation > file.Generation && spare.Continues(file) {
			file = spare
		}
	}
	return file, stored, nil
}

// parseOwnKeys takes only a key file that this store's keys have signed.
func (s *Store) parseOwnKeys(object []byte) (*keyring.File, error) {
	file, err := keyring.Parse(object)
	if err == nil && file.ID() != s.ID() {
		return nil, ErrDamaged
	}
	return file, err
}

// loadKeys takes up the key file that is on the medium. It needs the turn keying.
func (s *Store) loadKeys(ctx context.Context) (keys *keyring.Keys, stored []byte, err error) {
	file, stored, err := s.readKeyFile(ctx, s.parseOwnKeys)
	if err != nil {
		return nil, nil, err
	}
	switch keys, err = s.keys.Load().Follow(file); {
	case errors.Is(err, keyring.ErrShutOut):
		return nil, nil, fmt.Errorf("the passphrase that opened %s has been %w since: start again with one that works, or let this go on by adding it again with `transpart key add`", s.location, err)
	case err != nil:
		return nil, nil, fmt.Errorf("%s has what is %w, so it is another copy of the store: put back the one that was there", s.location, err)
	}
	s.keys.Store(keys)
	return keys, stored, nil
}

// followKeys catches up with what other processes have done to the keys, at the
// cost of one small read. Call it after sealing data and before writing it, and
// seal again what is then Stale. The keys in memory outlast a bad key file.
func (s *Store) followKeys(ctx context.Context) error {
	stored, err := s.read(ctx, backend.Keys)
	if err != nil && !isLoss(err) || bytes.Equal(stored, s.keys.Load().File.Object) {
		return err
	}
	if err := s.keying.acquire(ctx); err != nil {
		return err
	}
	defer s.keying.release()
	if _, _, err = s.loadKeys(ctx); isLoss(err) || errors.Is(err, keyring.ErrUnrelated) {
		return nil
	}
	return err
}

// secureKeys comes before the first head under new keys or in a new format.
// Whoever made those may have died with only one key file written, and nothing
// that is reported saved may hang on a single copy.
func (s *Store) secureKeys(ctx context.Context) error {
	if err := s.keying.acquire(ctx); err != nil {
		return err
	}
	defer s.keying.release()
	keys, _, err := s.loadKeys(ctx)
	if err != nil {
		return fmt.Errorf("reading the key file: %w", err)
	}
	if err := s.bringUpKeys(ctx, backend.Keys, keys.File); err != nil {
		return err
	}
	return s.bringUpKeys(ctx, backend.Keys+backend.CopySuffix, keys.File)
}

func (s *Store) bringUpKeys(ctx context.Context, name string, file *keyring.File) error {
	return s.bringUp(ctx, name, file.Object, func(stored []byte) (bool, error) {
		other, err := s.parseOwnKeys(stored)
		return bytes.Equal(stored, file.Object) || err == nil && other.Generation > file.Generation && other.Continues(file), err
	})
}

var errKeysInDoubt = errors.New("the keys may have changed all the same")

// editKeys lets edit change the newest key file, and makes that the store's. If
// another process was quicker, it starts again.
func (s *Store) editKeys(ctx context.Context, edit func(*keyring.Draft) error) error {
	if err := s.checkWritable(); err != nil {
		return err
	}
	// If a backup was put in the store's place meanwhile, these keys may not open its head.
	if _, err := s.refresh(ctx); err != nil {
		return err
	}
	if err := s.keying.acquire(ctx); err != nil {
		return err
	}
	defer s.keying.release()
	for {
		keys, stored, err := s.loadKeys(ctx)
		if err != nil {
			return fmt.Errorf("reading the key file: %w", err)
		}
		draft := keys.Edit()
		if err := edit(draft); errors.Is(err, errUnchanged) {
			return nil
		} else if err != nil {
			return err
		}
		if keys, err = draft.Finish(); err != nil {
			return err
		}
		err = s.writeKeyFile(ctx, stored, keys)
		if err == nil {
			return nil
		} else if errors.Is(err, backend.ErrChanged) {
			continue
		}
		// A swap can fail after its rename, so only the old file shows that nothing happened.
		lostTrack := errors.Is(err, backend.ErrUnconfirmed) || errors.Is(err, backend.ErrUnreachable) || ctx.Err() != nil
		if lostTrack || !s.holds(ctx, backend.Keys, stored) {
			return fmt.Errorf("%w; %w", err, errKeysInDoubt)
		}
		return err
	}
}

func (s *Store) holds(ctx context.Context, name string, data []byte) bool {
	stored, err := s.read(ctx, name)
	return err == nil && bytes.Equal(stored, data)
}

func (s *Store) writeKeyFile(ctx context.Context, old []byte, keys *keyring.Keys) error {
	if err := s.swap(ctx, backend.Keys, old, keys.File.Object); err != nil {
		return err
	}
	s.keys.Store(keys)
	return s.bringUpKeys(ctx, backend.Keys+backend.CopySuffix, keys.File)
}
