package live

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/transpart/transpart/isr/internal/cache"
	"github.com/transpart/transpart/isr/internal/history"
	"github.com/transpart/transpart/isr/store"
)

// batchChunks are written to the store in a row, so that neighbours on the
// disk can later be read together.
const batchChunks = 64

// maxTries allows for a conflict, a sweep, and chunks that a prune has collected.
const maxTries = 4

// Amendment changes a state before it is saved. It may write images.
type Amendment func(context.Context, *store.State) error

// Saving says when changes go to the store.
type Saving struct {
	Interval     time.Duration // between checkpoints; 0 makes them only when needed
	FlushDurable bool
	MaxUnsaved   int64
	// Late leaves every chunk in the cache until a checkpoint needs it.
	Late bool
	// Partial forbids checkpoints until Whole is called.
	Partial bool
	Amend   Amendment
}

// ErrPartial refuses to save a disk that has not arrived yet.
var ErrPartial = errors.New("the disk has not fully arrived, so it cannot be saved yet")

// saver moves changes from the cache to the store.
type saver struct {
	*Disk
	writer *store.Writer

	// The lane admits one user of the writer. That is what makes it safe for a
	// checkpoint to collect every chunk that it does not name.
	lane *semaphore.Weighted

	state     store.State // the cache's base, as it would be checkpointed
	durable   store.State
	committed store.State // with memory, if the last version has it
	ahead     bool        // the last version is not the store's latest word on the parcel

	note string // for the log; a version with one is added even if nothing changed

	staged  stagedHashes
	heat    *history.Heat
	learned uint64 // accesses of the history
	early   earlyCount

	begun, covered atomic.Int64 // checkpoints that began; the latest of them that succeeded
	checkpoints    atomic.Int64
	savedAt        atomic.Pointer[time.Time]
	partial        atomic.Bool
	reserve        atomic.Int64
	warned         atomic.Bool
}

// stagedHashes names the chunks that were put since the last checkpoint.
type stagedHashes struct {
	sync.Mutex
	of map[int64]store.Hash
}

func newSaver(d *Disk) *saver {
	s := &saver{
		Disk: d, writer: d.config.Writer, lane: semaphore.NewWeighted(1),
		committed: d.config.Version.State, heat: history.NewHeat(d.config.Store.ChunkSize()),
	}
	s.state = s.committed
	s.state.Suspended = nil
	if s.ahead = d.config.Saving.Partial; !s.ahead {
		s.durable = s.state
	}
	s.staged.of = map[int64]store.Hash{}
	s.savedAt.Store(new(time.Now()))
	s.partial.Store(d.config.Saving.Partial)
	s.measureRoom()
	return s
}

// Whole allows checkpoints on a disk that was opened as Partial.
func (d *Disk) Whole() {
	if d.saver != nil {
		d.saver.partial.Store(false)
	}
}

// Checkpoint returns once all writes that finished before the call are durable.
func (d *Disk) Checkpoint(ctx context.Context) error {
	switch {
	case d.saver == nil:
		return nil
	case d.saver.partial.Load():
		return ErrPartial
	}
	return d.saver.flush(ctx)
}

// flush lets callers that wait together share one checkpoint.
func (s *saver) flush(ctx context.Context) error {
	before := s.begun.Load()
	return s.inLane(ctx, func() error {
		if s.covered.Load() > before || s.partial.Load() {
			return nil
		}
		return s.checkpoint(ctx, runtime.GOMAXPROCS(0))
	})
}

func (s *saver) inLane(ctx context.Context, work func() error) error {
	if err := s.lane.Acquire(ctx, 1); err != nil {
		return err
	}
	defer s.lane.Release(1)
	return work()
}

// checkpoint makes the disk as it is now durable. On a partial disk it only
// makes room in the cache.
func (s *saver) checkpoint(ctx context.Context, workers int) error {
	number, began, spill := s.begun.Add(1), time.Now(), s.partial.Load()
	var wrote bool
	err := s.advance(ctx, workers, func(next store.State) error {
		if spill || next.Equal(s.durable) {
			return nil
		}
		wrote = true
		return s.writer.Checkpoint(ctx, next)
	})
	if err != nil || spill {
		return err
	}
	s.covered.Store(number)
	s.savedAt.Store(&began)
	if wrote {
		s.durable, s.ahead = s.state, true
		s.checkpoints.Add(1)
		s.config.Observer.Checkpointed(time.Since(began))
	}
	return nil
}

// advance writes a snapshot of the cache to the store and has publish make it
// durable. If that fails, all of it is unsaved again. What others did to the
// store while the lock was lost is put right here, so that no flush fails for it.
func (s *saver) advance(ctx context.Context, workers int, publish func(store.State) error) error {
	for tries := 1; ; tries++ {
		err := s.advanceOnce(ctx, workers, publish)
		switch {
		case tries == maxTries:
			return err
		case errors.Is(err, store.ErrConflict):
			name, err := s.writer.Diverge(ctx)
			if err != nil {
				return err
			}
			s.ahead = true
			s.config.Observer.Diverged(name)
		case !errors.Is(err, store.ErrCollected):
			return err
		}
	}
}

func (s *saver) advanceOnce(ctx context.Context, workers int, publish func(store.State) error) error {
	snapshot := s.cache.Freeze()
	defer s.forgetStaged()
	next, err := s.write(ctx, snapshot, workers)
	// Readers must leave the old map before the writer deletes it.
	rebase := sync.OnceFunc(func() { s.cache.Rebase(newBase(s.config.Store, next.Disk)) })
	s.writer.OnDurable(rebase)
	defer s.writer.OnDurable(nil)
	if err == nil && s.config.Saving.Amend != nil {
		err = s.config.Saving.Amend(ctx, &next)
	}
	if err == nil {
		err = publish(next)
	}
	s.measureRoom()
	if err != nil {
		snapshot.Abort()
		return err
	}
	s.state = next
	rebase()
	snapshot.Commit()
	return nil
}

func (s *saver) forgetStaged() {
	s.staged.of, s.early = map[int64]store.Hash{}, earlyCount{rewrittenBefore: s.cache.Stats().Rewritten}
}

// write returns the state with a snapshot's changes.
func (s *saver) write(ctx context.Context, snapshot *cache.Snapshot, workers int) (store.State, error) {
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(workers)
	// In disk order: the snapshot is fixed, so no order saves a rewrite.
	for batch := range slices.Chunk(snapshot.Rest, batchChunks) {
		if groupCtx.Err() == nil {
			group.Go(func() error { return snapshot.Read(groupCtx, batch, s.sink(groupCtx)) })
		}
	}
	err := group.Wait()
	if err == nil {
		err = ctx.Err()
	}
	next := s.state
	chunks := slices.Concat(snapshot.Zeros, snapshot.Staged, snapshot.Rest)
	if err != nil || len(chunks) == 0 {
		return next, err
	}
	for _, chunk := range snapshot.Zeros {
		s.staged.of[chunk] = store.Hash{}
	}
	slices.Sort(chunks)
	changes := make([]store.Change, len(chunks))
	for i, chunk := range chunks {
		changes[i] = store.Change{Chunk: chunk, Hash: s.staged.of[chunk]}
	}
	next.Disk, err = s.writer.Update(ctx, next.Disk, changes)
	return next, err
}

func (s *saver) sink(ctx context.Context) cache.Sink {
	return func(chunk int64, data []byte) error {
		hash, err := s.writer.Put(ctx, data)
		s.staged.Lock()
		defer s.staged.Unlock()
		s.staged.of[chunk] = hash
		return err
	}
}

// Note sets a line for the log of the version that Save will add.
func (d *Disk) Note(text string) {
	if d.saver != nil {
		d.saver.note = text
	}
}

// Saved is the outcome of Save.
type Saved struct {
	Version store.Version // if Added
	Added   bool
	// Disk and Rest are the time for the disk, and for what add wrote.
	Disk, Rest time.Duration
}

// Save adds a version if anything has changed. A version's memory lasts only
// if keepMemory is set and all else is as it was. Nothing may write meanwhile.
func (d *Disk) Save(ctx context.Context, cause store.Cause, keepMemory bool, add Amendment) (saved Saved, err error) {
	s := d.saver
	if s.partial.Load() {
		return Saved{}, ErrPartial
	}
	defer d.fetcher.pause()()
	began := time.Now()
	err = s.inLane(ctx, func() error {
		s.writer.Reserve(0)
		defer func() { s.writer.Reserve(s.reserve.Load()) }()
		if add != nil { // the disk is safe, whatever becomes of the memory
			if err := s.checkpoint(ctx, runtime.GOMAXPROCS(0)); err != nil {
				return err
			}
			saved.Disk = time.Since(began)
		}
		return s.advance(ctx, runtime.GOMAXPROCS(0), func(next store.State) error {
			return s.commit(ctx, next, cause, keepMemory, add, &saved)
		})
	})
	if err != nil {
		return Saved{}, err
	}
	if saved.Rest = time.Since(began) - saved.Disk; add == nil {
		saved.Disk, saved.Rest = saved.Rest, 0
	}
	s.savedAt.Store(&began)
	return saved, nil
}

func (s *saver) commit(ctx context.Context, next store.State, cause store.Cause, keepMemory bool, add Amendment, saved *Saved) (err error) {
	if add != nil {
		if err := add(ctx, &next); err != nil {
			return err
		}
	}
	withMemory := next
	withMemory.Suspended = s.committed.Suspended
	if keepMemory && withMemory.Equal(s.committed) {
		next = withMemory
	}
	if !s.ahead && s.note == "" && next.Equal(s.committed) {
		return nil
	}
	if saved.Version, err = s.writer.CommitNote(ctx, next, cause, s.note); err != nil {
		return err
	}
	saved.Added, s.committed, s.ahead = true, next, false
	s.durable = next
	s.durable.Suspended = nil
	return nil
}
