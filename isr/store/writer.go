package store

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
)

var errClosed = errors.New("the writer is closed")

// Writer changes one parcel, and holds its lock until Close. Its methods may be
// called concurrently; Checkpoint and Commit hold up the others while they run.
type Writer struct {
	store   *Store
	name    string
	packer  *packer
	reserve atomic.Int64
	close   func()

	mu      sync.RWMutex // held for writing by whatever writes the head
	token   string       // starts every stamp of this writer
	stamp   string       // the parcel's, when it was locked
	sweeps  int64
	parent  *Ref
	garbage garbagePolicy
}

// Lock returns the writer of a parcel, which need not exist yet. If another
// process has it, the error says which. The checkpoint of a writer that died
// becomes a version.
func (s *Store) Lock(ctx context.Context, name string) (*Writer, error) {
	if err := CheckName(name); err != nil {
		return nil, err
	}
	unlock, err := s.takeLock(ctx, s.parcelLock(name), name)
	if err != nil {
		return nil, err
	}
	w := &Writer{store: s, name: name, packer: newPacker(s), token: rand.Text()[:12], garbage: garbagePolicy{tolerated: toleratedWaste}}
	w.close = sync.OnceFunc(func() {
		w.packer.close()
		unlock()
	})
	if err := w.begin(ctx); err != nil {
		w.close()
		return nil, err
	}
	return w, nil
}

func (w *Writer) begin(ctx context.Context) error {
	s := w.store
	if err := s.awaitSweep(ctx); err != nil {
		return err
	}
	if err := s.sweepLeftovers(ctx, s.parcelLock(w.name)); err != nil {
		return err
	}
	return s.update(ctx, func(v *view) error {
		w.sweeps = v.head.Sweeps
		p := v.head.Parcels[w.name]
		if p == nil {
			return errUnchanged
		}
		unfinished := p.Checkpoint != nil
		v.head.recover(w.name)
		if w.stamp, w.parent = p.Stamp, p.latest().Parent; !unfinished {
			return errUnchanged
		}
		p.Stamp = w.nextStamp(v)
		return nil
	})
}

func (w *Writer) nextStamp(v *view) string { return fmt.Sprintf("%s.%d", w.token, v.head.Generation) }

// edit updates the parcel's entry in the head, unless someone else has changed it.
func (w *Writer) edit(ctx context.Context, change func(*view, *parcel) error) error {
	if w.packer.ctx.Err() != nil {
		return errClosed
	}
	return w.store.update(ctx, func(v *view) error {
		p := v.head.Parcels[w.name]
		if p == nil {
			p = &parcel{}
			v.head.Parcels[w.name] = p
		}
		if p.Stamp != w.stamp && !strings.HasPrefix(p.Stamp, w.token) {
			return fmt.Errorf("parcel %s was %w, so this session cannot save over it: copy out what you need, then start again", w.name, ErrConflict)
		}
		if err := w.checkUnlisted(ctx, v); err != nil {
			return err
		}
		p.Stamp = w.nextStamp(v)
		err := change(v, p)
		if len(p.Lineage) == 0 && p.Checkpoint == nil {
			delete(v.head.Parcels, w.name)
		}
		return err
	})
}

// checkUnlisted fails if a pack that the writer is about to name may be gone.
// While a stick was away it may have been swept; and what came back may be a
// copy of it, which has the same identity but not the latest packs.
func (w *Writer) checkUnlisted(ctx context.Context, v *view) error {
	s := w.store
	unlisted := func(p *pack) bool { return p.writer == w.packer && !p.listed }
	swept := v.head.Sweeps != w.sweeps
	w.sweeps = v.head.Sweeps
	gone := s.index.selectPacks(unlisted)
	if !swept {
		var err error
		if gone, err = s.missing(ctx, gone); err != nil {
			return err
		}
		if slices.ContainsFunc(gone, func(p *pack) bool { return p.offered }) {
			return fmt.Errorf("%s lacks what this session has saved, so it is another copy of the store: put back the drive that was there", s.location)
		}
	}
	if len(gone) == 0 {
		return nil
	}
	s.tidy(w.packer.disown(gone))
	return errors.New("the store was pruned or exchanged while this writer had lost its lock, and what it had not yet saved is gone from there: try again")
}

// missing returns those of the written packs that a removable medium does not have.
func (s *Store) missing(ctx context.Context, packs []*pack) (gone []*pack, err error) {
	if !s.removable {
		return nil, nil
	}
	for _, p := range packs {
		if err := s.readAt(ctx, p.name(), make([]byte, 1), 0); errors.Is(err, fs.ErrNotExist) {
			gone = append(gone, p)
		} else if err != nil && !isLoss(err) {
			return nil, err
		}
	}
	return gone, nil
}

// Put stores a chunk and returns its hash. A short one is padded with zeros.
// The chunk can be read at once, and is safe after the next Checkpoint or
// Commit that names it. Put blocks while the medium lags behind.
func (w *Writer) Put(ctx context.Context, chunk []byte) (Hash, error) {
	if int64(len(chunk)) > w.store.chunkSize {
		return Hash{}, fmt.Errorf("a chunk has at most %d bytes, not %d", w.store.chunkSize, len(chunk))
	}
	w.mu.RLock()
	defer w.mu.RUnlock()
	return w.packer.put(ctx, w.store.padded(chunk), w.reserve.Load())
}

// Reserve keeps room on the medium that Put may not use: it returns ErrFull
// instead. Reserve(0) gives the room back.
func (w *Writer) Reserve(bytes int64) { w.reserve.Store(max(0, bytes)) }

// Derive names the version that the parcel comes from, for all that is saved from now on.
func (w *Writer) Derive(parent Ref) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.parent = &parent
}

// Checkpoint makes a state durable in place of the last checkpoint. When it
// returns, the medium has been flushed and the head read back from it. What was
// Put before the call and is not in the state may be deleted. After an error,
// put again all that was Put since the last good Checkpoint.
func (w *Writer) Checkpoint(ctx context.Context, state State) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	state = state.detached()
	record := func(v *view, p *parcel, add []*pack, drop map[*pack]bool) (err error) {
		next := checkpoint{Time: now(), State: state, Parent: w.parent}
		if p.Checkpoint != nil {
			next.Index = p.Checkpoint.Index
		}
		next.Index, err = w.store.reindex(ctx, v, next.Index, add, drop)
		p.Checkpoint = &next
		return err
	}
	sparse, err := w.save(ctx, state, false, record)
	if err == nil && len(sparse) > 0 {
		// The state is safe whether or not this works, and the next checkpoint tries again.
		_ = w.compact(ctx, sparse, record)
	}
	return err
}

// Commit makes a state the parcel's next version, in place of the checkpoint.
// It is as durable as Checkpoint, and the writer stays usable.
func (w *Writer) Commit(ctx context.Context, state State, cause Cause) (Version, error) {
	return w.CommitNote(ctx, state, cause, "")
}

// CommitNote is Commit with a line of text for the log.
func (w *Writer) CommitNote(ctx context.Context, state State, cause Cause, note string) (version Version, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	_, err = w.save(ctx, state, true, func(v *view, p *parcel, add []*pack, drop map[*pack]bool) error {
		version = p.add(Version{Name: w.name, Time: now(), Cause: cause, Note: note, Parent: w.parent, State: state.detached()})
		return w.share(ctx, v, p, add, drop)
	})
	if err != nil {
		return Version{}, err
	}
	version.State = state
	return version, nil
}

// share moves the writer's packs, and those of its checkpoint, to the store's own index.
func (w *Writer) share(ctx context.Context, v *view, p *parcel, add []*pack, drop map[*pack]bool) (err error) {
	ids := v.head.Index
	if p.Checkpoint != nil {
		ids = slices.Concat(ids, p.Checkpoint.Index)
	}
	if ids, err = w.store.reindex(ctx, v, ids, add, drop); err == nil {
		v.head.Index, p.Checkpoint = ids, nil
	}
	return err
}

// recorder puts a state into the head, with the packs that come and go.
type recorder func(v *view, p *parcel, add []*pack, drop map[*pack]bool) error

// save writes packs, then index, then head, and only then deletes the packs
// that hold nothing but garbage. It returns those that hold little else.
func (w *Writer) save(ctx context.Context, state State, final bool, record recorder) ([]usage, error) {
	if err := state.check(); err != nil {
		return nil, err
	}
	taken, err := w.packer.flush(ctx)
	if err != nil {
		return nil, err
	}
	var plan collection
	err = w.edit(ctx, func(v *view, p *parcel) error {
		if err := w.checkComplete(ctx, v, p, state); err != nil {
			return err
		}
		packs := w.packer.packs()
		base := p.latest().State
		if v.head.Incomplete || v.indexLost {
			base = State{} // what the state has in common with it may have just been put back
		}
		if plan, err = w.planCollection(ctx, packs, base, state, taken, final); err != nil {
			return err
		}
		w.packer.offer(packs)
		return record(v, p, packs, plan.dead)
	})
	if err != nil {
		return nil, err
	}
	w.garbage.saved(taken, plan)
	w.discard(plan.dead)
	return plan.sparse, nil
}

// checkComplete refuses a state that names a blob which the store lacks. It
// looks only at what differs from the state saved before.
func (w *Writer) checkComplete(ctx context.Context, v *view, p *parcel, state State) error {
	before := p.latest().State
	if p.Checkpoint != nil {
		before = p.Checkpoint.State
	}
	saved := v.head.states()
	missing := func(t subtree) error {
		return fmt.Errorf("cannot save %s: the data at byte %d was never put, or has been collected since", w.name, t.first*w.store.chunkSize)
	}
	for i, image := range state.images() {
		if slices.ContainsFunc(saved, func(s State) bool { return s.images()[i] == image }) {
			continue
		}
		var lost error
		err := w.store.walk(ctx, before.images()[i], image, walker{
			skip: Hash.IsZero,
			lost: func(t subtree) {
				lost = damaged("the map of %s is unreadable at byte %d", w.name, t.first*w.store.chunkSize)
			},
			visit: func(t subtree) (bool, error) {
				if _, found := w.store.index.find(t.hash.key(), func(p *pack) bool { return p.stray || w.packer.owns(p) }); !found {
					return false, missing(t)
				}
				return true, nil
			}})
		if err := errors.Join(err, lost); err != nil {
			return err
		}
	}
	return nil
}

// Close gives up the lock. A checkpoint that was not committed stays, as after a crash.
func (w *Writer) Close() error {
	w.close()
	return nil
}
