package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/keyring"
)

// sweepLock is held while unnamed objects are deleted. Its holder goes on only
// if no parcel is locked, and whoever locks a parcel waits until it is free.
const sweepLock = backend.Locks + "/sweep"

func (s *Store) parcelLock(name string) string {
	return backend.Locks + "/" + s.keys.Load().Pseudonym(name)
}

// holder is the note in a lock.
type holder struct {
	Parcel  string    `json:"parcel,omitempty"`
	Command string    `json:"command"`
	Host    string    `json:"host"`
	PID     int       `json:"pid"`
	Since   time.Time `json:"since"`
	// Key is the label of the holder's key, and Token is its Store's. Format 1 has neither.
	Key   string `json:"key,omitempty"`
	Token string `json:"token,omitempty"`
}

func (s *Store) takeLock(ctx context.Context, lock, parcel string) (func(), error) {
	if err := s.checkWritable(); err != nil {
		return nil, err
	}
	if err := s.followKeys(ctx); err != nil {
		return nil, err
	}
	me := holder{Parcel: parcel, Command: filepath.Base(os.Args[0]), PID: os.Getpid(), Since: now()}
	me.Host, _ = os.Hostname()
	if keys := s.keys.Load(); keys.File.Format > 1 {
		me.Key, me.Token = keys.Label, s.token
	}
	if len(os.Args) > 1 && labelSpelling().MatchString(os.Args[1]) {
		me.Command += " " + os.Args[1]
	}
	text, err := json.Marshal(me)
	if err != nil {
		return nil, err
	}
	for {
		unlock, err := s.backend.Lock(ctx, lock, s.keys.Load().SealObject(keyring.Lock, text))
		if !errors.Is(err, ErrLocked) {
			return unlock, explainFull(err)
		}
		if err := s.checkFree(ctx, lock, parcel); err != nil {
			return nil, err
		}
		if err := backend.Sleep(ctx, 10*time.Millisecond); err != nil {
			return nil, err
		}
	}
}

// checkFree says who holds a lock, or returns nil.
func (s *Store) checkFree(ctx context.Context, lock, parcel string) error {
	h, held, err := s.readHolder(ctx, lock)
	if err != nil || !held {
		return err
	}
	return h.refusal(parcel)
}

// readHolder returns the zero holder for a note that cannot be read.
func (s *Store) readHolder(ctx context.Context, lock string) (h holder, held bool, err error) {
	note, held, err := s.backend.Holder(ctx, lock)
	if text, err := s.keys.Load().OpenObject(keyring.Lock, note); err != nil || json.Unmarshal(text, &h) != nil {
		h = holder{}
	}
	return h, held, err
}

func (h holder) refusal(parcel string) error {
	who := "another process"
	if h != (holder{}) {
		who = fmt.Sprintf("`%s` (pid %d on %s, since %s)", h.Command, h.PID, h.Host, h.Since.Local().Format(time.DateTime))
		parcel = h.Parcel
	}
	what := "the store"
	if parcel != "" {
		what = "parcel " + parcel
	}
	return fmt.Errorf("%s is %w, locked by %s: stop that or let it finish, then try again", what, ErrLocked, who)
}

// awaitSweep returns once no sweep is running.
func (s *Store) awaitSweep(ctx context.Context) error {
	for {
		if err := s.checkFree(ctx, sweepLock, ""); !errors.Is(err, ErrLocked) {
			return err
		}
		if err := backend.Sleep(ctx, 50*time.Millisecond); err != nil {
			return err
		}
	}
}

// lockStore shuts out all writers but the holder of the lock own. It fails if there is one.
func (s *Store) lockStore(ctx context.Context, own string) (func(), error) {
	return s.lockAgainst(ctx, func(lock string, _ holder) bool { return lock != own })
}

// lockAgainst keeps new writers waiting. It fails if one of those at work is in the way.
func (s *Store) lockAgainst(ctx context.Context, inTheWay func(lock string, h holder) bool) (func(), error) {
	unlock, err := s.takeLock(ctx, sweepLock, "")
	if err != nil {
		return nil, err
	}
	locks, err := s.backend.List(ctx, backend.Locks)
	for _, lock := range locks {
		if err != nil || lock.Name == sweepLock {
			continue
		}
		var h holder
		var held bool
		if h, held, err = s.readHolder(ctx, lock.Name); err == nil && held && inTheWay(lock.Name, h) {
			err = h.refusal("")
		}
	}
	if err != nil {
		unlock()
		return nil, err
	}
	return unlock, nil
}
