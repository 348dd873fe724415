package store

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
)

var errClosed = errors.New("the writer is closed")

// Writer changes one parcel, and holds its lock until Close. Its methods may be
// called concurrently; Checkpoint and Commit hold up the others while they run.
type Writer struct {
	store   *Store
	packer  *packer
	reserve atomic.Int64
	unlock  atomic.Pointer[func()]
	close   func()

	mu      sync.RWMutex // held for writing by whatever writes the head
	name    string
	token   string  // starts every stamp of this writer
	stamp   string  // the last that others gave the parcel, as far as it has been accepted
	known   []State // the parcel's latest, and those offered since without an answer
	durable func()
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
	s.tendKeys(ctx) // a stick is opened read-only
	unlock, err := s.takeLock(ctx, s.parcelLock(name), name)
	if err != nil {
		return nil, err
	}
	w := &Writer{store: s, name: name, packer: newPacker(s), token: rand.Text()[:12], garbage: garbagePolicy{tolerated: toleratedWaste}}
	w.unlock.Store(&unlock)
	w.close = sync.OnceFunc(func() {
		w.packer.close()
		(*w.unlock.Load())()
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
		if v.head.Generation == 0 {
			return nil // the store's making was cut short, and packs without a head would be damage
		} else if p == nil {
			return errUnchanged
		}
		unfinished := p.Checkpoint != nil
		v.head.recover(w.name)
		w.known = []State{p.latest().State}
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
		if err := w.checkUnchanged(p); err != nil {
			return err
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

// Has reports whether a state may name a chunk without a Put. Unlike Store.Has,
// it leaves out those of other parcels' checkpoints, which may go at any moment.
func (w *Writer) Has(h Hash) bool { return w.packer.has(h) }

// OnDurable sets a function that Checkpoint and Commit call once their state is
// safe, before they delete what only the state before it needs. Whoever reads
// that one must change over in it. It must not use the writer.
func (w *Writer) OnDurable(durable func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.durable = durable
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
		w.known = append(w.known, state.detached())
		return record(v, p, packs, plan.dead)
	})
	if err != nil {
		return nil, err
	}
	if w.known = []State{state.detached()}; w.durable != nil {
		w.durable()
	}
	w.garbage.saved(taken, plan)
	w.discard(plan.dead)
	w.store.keepBallast()
	return plan.sparse, nil
}

// checkComplete refuses a state that names a blob which the store lacks. It
// looks only at what differs from the state saved before.
func (w *Writer) checkComplete(ctx context.Context, v *view, p *parcel, state State) error {
	before := p.latest().State
	if p.Checkpoint != nil {
		before = p.Checkpoint.State
	}
	saved := append(v.head.sharedStates(), before)
	missing := func(t subtree) error {
		return fmt.Errorf("cannot save %s: the data at byte %d was never put, or %w", w.name, t.first*w.store.chunkSize, ErrCollected)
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
