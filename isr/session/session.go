// Package session puts a parcel to use. It serves the parcel's disk over NBD
// from a cache, makes checkpoints while the disk is in use, and at the end
// saves a new version.
package session

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/isr/internal/live"
	"github.com/transpart/transpart/isr/internal/nbd"
	"github.com/transpart/transpart/isr/internal/socket"
	"github.com/transpart/transpart/isr/store"
)

// Session is one use of a parcel. Stats is safe at any time; the other methods
// are for one goroutine at a time.
type Session struct {
	store   *store.Store
	writer  *store.Writer
	options Options
	opened  time.Time
	notices notices

	version atomic.Pointer[store.Version]
	amend   atomic.Pointer[live.Amendment]
	reserve int64
	disk    atomic.Pointer[live.Disk]
	saved   atomic.Pointer[live.Saved]

	stopServing func() error
	closing     sync.Once
}

// Open takes a version into use. Unless its changes are discarded, it locks the parcel.
func Open(ctx context.Context, st *store.Store, ref store.Ref, options Options) (*Session, error) {
	if _, err := st.Version(ctx, ref); err != nil {
		return nil, err
	}
	s, err := Expect(ctx, st, ref.Name, options)
	if err != nil {
		return nil, err
	}
	// Only under the lock is the latest version sure to stay the latest.
	version, err := st.Version(ctx, ref)
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.version.Store(&version)
	if version.Cause == store.Migrated {
		s.notices.send(Event{Warning, fmt.Sprintf("%s has %s, and may still be in use there. This is the disk that it left behind.", ref.Name, version.Note)})
	}
	return s, nil
}

// Expect is Open for a parcel that is about to arrive from another PC. Call Arrive next.
func Expect(ctx context.Context, st *store.Store, name string, options Options) (*Session, error) {
	s := &Session{store: st, options: options, opened: time.Now(), notices: notices{notify: options.Notify}}
	s.version.Store(&store.Version{Name: name})
	if options.Discard {
		return s, nil
	}
	var err error
	if s.writer, err = st.Lock(ctx, name); err != nil {
		return nil, err
	}
	return s, nil
}

// Version is the version that was opened, or the last that Save added.
func (s *Session) Version() store.Version { return *s.version.Load() }

// Store is the store of the parcel.
func (s *Session) Store() *store.Store { return s.store }

// Writer is for the functions given to Amend and Save. It is nil if changes are discarded.
func (s *Session) Writer() *store.Writer { return s.writer }

// Disk is for the other packages of isr. It is nil before Serve or Arrive.
//
// Deprecated: It exposes an internal type, and is meant only for this module.
func (s *Session) Disk() *live.Disk { return s.disk.Load() }

// Amend sets a function that brings the rest of the state up to date for each
// checkpoint and version. It must not give a checkpoint memory.
func (s *Session) Amend(amend func(context.Context, *store.State) error) {
	s.amend.Store((*live.Amendment)(&amend))
}

// Reserve keeps room in the store for the memory that Save will add. Its error
// wraps store.ErrFull.
func (s *Session) Reserve(bytes int64) error {
	if s.writer == nil {
		return nil
	}
	if room, known := live.Room(s.store, bytes); known && room < 0 {
		return fmt.Errorf("%w: suspending %s may take %v more than is free; make room with `transpart prune` or `transpart remove`",
			store.ErrFull, s.Version().Name, bytesize.Size(-room))
	}
	s.reserve = bytes
	if disk := s.Disk(); disk != nil {
		disk.Reserve(bytes)
	}
	return nil
}

// Arrive opens the cache over a state whose disk is still to be filled in.
// There are no checkpoints until the Disk has been told that it is whole.
func (s *Session) Arrive(cache Cache, state store.State) error {
	s.version.Store(&store.Version{Name: s.Version().Name, State: state})
	return s.openDisk(cache, "", true)
}

func (s *Session) openDisk(cache Cache, start Start, partial bool) error {
	disk, err := live.Open(live.Config{
		Store: s.store, Writer: s.writer, Version: s.Version(),
		CacheDir: cache.Dir, CacheLimit: cache.Limit,
		Saving: live.Saving{
			Interval: s.options.Checkpoint, FlushDurable: s.options.FlushDurable, MaxUnsaved: s.options.MaxUnsaved,
			Late: s.options.LateWriteBack, Partial: partial, Amend: s.applyAmendment,
		},
		Fetching: s.options.Prefetch.fetching(start, s.store.Remote()),
		Observer: s.observer(),
	})
	if err != nil {
		return err
	}
	disk.Reserve(s.reserve)
	s.disk.Store(disk)
	return nil
}

func (s *Session) applyAmendment(ctx context.Context, state *store.State) error {
	if amend := s.amend.Load(); amend != nil && *amend != nil {
		return (*amend)(ctx, state)
	}
	return nil
}

// CheckSocket says why Serve would refuse a path. It also removes a socket that
// a killed session left there, which a client could take for a ready one, so
// call it before anything slow.
func CheckSocket(path string) error { return socket.Check(path) }

// Serve offers the disk on a unix socket, which exists when it returns. It
// serves until StopServing or Close, whatever becomes of ctx.
func (s *Session) Serve(ctx context.Context, cache Cache, path string, start Start) error {
	if err := errors.Join(s.StopServing(), socket.Check(path)); err != nil {
		return err
	}
	if s.Disk() == nil {
		if err := s.openDisk(cache, start, false); err != nil {
			return err
		}
	}
	listener, err := socket.Listen(path)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	served := make(chan error, 1)
	go func() { served <- nbd.Serve(ctx, listener, s.Version().Name, s.Disk()) }()
	s.stopServing = func() error {
		cancel()
		return <-served
	}
	return nil
}

// StopServing removes the socket and returns once no request is running.
func (s *Session) StopServing() error {
	stop := s.stopServing
	if s.stopServing = nil; stop == nil {
		return nil
	}
	return stop()
}

// Save adds a version if anything has changed, and returns the parcel's
// version either way. Nothing may write to the disk meanwhile. If add is given,
// it completes the state, such as with the guest's memory. Without it the
// version has none, unless the cause is Detached or Migrated and nothing changed.
//
// After an error nothing is lost, and Save can be called again.
func (s *Session) Save(ctx context.Context, cause store.Cause, add func(context.Context, *store.State) error) (v store.Version, added bool, err error) {
	disk := s.Disk()
	if disk == nil {
		return s.Version(), false, errors.New("the session has not begun to serve")
	}
	if s.writer != nil {
		saved, err := disk.Save(ctx, cause, cause == store.Detached || cause == store.Migrated, add)
		if err != nil {
			return s.Version(), false, err
		}
		if s.saved.Store(&saved); saved.Added {
			s.version.Store(&saved.Version)
		}
		added = saved.Added
	}
	// A profile only makes the next start faster, so losing it is no failure.
	if err := disk.KeepProfile(ctx); err != nil {
		s.notices.send(Event{Warning, "The order in which the disk was read could not be kept: " + err.Error()})
	}
	return s.Version(), added, nil
}

// Close ends the session and drops what is unsaved, as a crash would.
func (s *Session) Close() (err error) {
	s.closing.Do(func() {
		err = s.StopServing()
		if disk := s.Disk(); disk != nil {
			disk.Close()
			if s.writer == nil { // with a writer, the user may be pulling a stick that failed
				ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
				defer cancel()
				_ = disk.KeepProfile(ctx)
			}
		}
		if s.writer != nil {
			err = errors.Join(err, s.writer.Close())
		}
	})
	return err
}
