package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/transpart/transpart/isr/internal/backend"
)

// publishedGrace outlasts a day's sessions on PCs that read over the network.
const publishedGrace = 24 * time.Hour

// PruneOptions say what to prune. The zero value removes no version, and only frees garbage.
type PruneOptions struct {
	// Keep is how many of each parcel's newest versions stay. 0 keeps all.
	Keep int
	// Name limits Keep to one parcel.
	Name string
	// Grace is how long the chunks of removed versions stay, for PCs that read
	// them over the network. If nil, it is a day for a store that is remote, is
	// being served or has a reading key, and otherwise nothing.
	Grace    *time.Duration
	Progress Progress
}

// PruneResult says what a prune did.
type PruneResult struct {
	Removed []Ref
	Freed   int64
	// Retained counts the removed versions whose chunks stay for now, because
	// they are being read on this machine or until RetainedUntil.
	Retained      int
	RetainedUntil time.Time
}

func (s *Store) defaultGrace() time.Duration {
	if s.traits.Remote || s.backend.Pinned(backend.ServedPin) || slices.ContainsFunc(s.Keys(), func(k Key) bool { return !k.Writes }) {
		return publishedGrace
	}
	return 0
}

// Prune removes old versions and frees the room of all that nothing needs. It
// fails with ErrLocked while a parcel is being written. Readers go on
// undisturbed, and an interruption at any point loses only work.
func (s *Store) Prune(ctx context.Context, options PruneOptions) (result PruneResult, err error) {
	unlock, err := s.lockStore(ctx, "")
	if err != nil {
		return result, err
	}
	defer unlock()
	before, err := s.storedBytes(ctx)
	if err != nil {
		return result, err
	}
	// Leftovers go first: on a full medium they are the room for all else.
	if err := s.sweep(ctx); err != nil && !errors.Is(err, ErrFull) {
		return result, err
	}
	if err := s.retireOld(ctx, options, &result); err != nil {
		return result, err
	}
	if err := s.expire(ctx, options.Grace, &result); err != nil {
		return result, err
	}
	if err := s.collect(ctx, options.Progress); err != nil {
		return result, err
	}
	after, err := s.storedBytes(ctx)
	result.Freed = max(0, before-after)
	return result, err
}

func (s *Store) storedBytes(ctx context.Context) (bytes int64, err error) {
	objects, err := listObjects(ctx, s.backend)
	for _, object := range objects {
		bytes += object.Size
	}
	return bytes, err
}

// recoverAll turns every checkpoint into a version. The caller has locked the store.
func (h *head) recoverAll() (changed bool) {
	for name, p := range h.Parcels {
		if p.Checkpoint != nil {
			h.recover(name)
			p.Stamp, changed = fmt.Sprint("recovered.", h.Generation), true
		}
	}
	return changed
}

func (s *Store) retireOld(ctx context.Context, options PruneOptions, result *PruneResult) error {
	grace := s.defaultGrace()
	if options.Grace != nil {
		grace = *options.Grace
	}
	return s.update(ctx, func(v *view) error {
		if v.indexLost {
			return fmt.Errorf("the store's index is %w: run `transpart verify --repair` first", ErrDamaged)
		}
		if options.Name != "" && v.head.Parcels[options.Name] == nil {
			return v.head.noParcel(options.Name)
		}
		changed := v.head.recoverAll()
		result.Removed = nil
		for _, name := range v.head.names() {
			versions := v.head.Parcels[name].Versions
			if options.Keep < 1 || len(versions) <= options.Keep || options.Name != "" && options.Name != name {
				continue
			}
			oldest := versions[len(versions)-options.Keep].Number
			result.Removed = append(result.Removed, v.head.retire(name, grace, func(v Version) bool { return v.Number < oldest })...)
		}
		if !changed && len(result.Removed) == 0 {
			return errUnchanged
		}
		return nil
	})
}

// expire forgets the removed versions that nobody reads any more. It is a step
// of its own, since only a version that is gone from the head gains no new pin.
func (s *Store) expire(ctx context.Context, grace *time.Duration, result *PruneResult) error {
	return s.update(ctx, func(v *view) error {
		var kept []retained
		result.RetainedUntil = time.Time{}
		for _, r := range v.head.Retained {
			if grace != nil && r.Until.After(now().Add(*grace)) {
				r.Until = now().Add(*grace)
			}
			if inGrace := r.Until.After(now()); inGrace || s.backend.Pinned(r.State.pin()) {
				if kept = append(kept, r); inGrace && r.Until.After(result.RetainedUntil) {
					result.RetainedUntil = r.Until
				}
			}
		}
		if result.Retained = len(kept); slices.Equal(kept, v.head.Retained) {
			return errUnchanged
		}
		v.head.Retained = kept
		return nil
	})
}

// markLive takes the census of the whole store.
func (s *Store) markLive(ctx context.Context, v *view) (census, error) {
	c := newCensus(s.index.selectPacks(func(p *pack) bool { return p.shared }))
	mark := func(state State) (whole bool, err error) {
		whole = true
		for _, image := range state.images() {
			err := s.walk(ctx, Image{}, image, walker{
				lost: func(subtree) { whole = false },
				skip: func(h Hash) bool {
					at, found := s.index.find(h.key(), c.covers)
					return found && c[at.pack].live[at.entry]
				},
				visit: func(t subtree) (bool, error) {
					if at, found := s.index.find(t.hash.key(), c.covers); found {
						c.mark(at)
					}
					return true, nil
				}})
			if err != nil {
				return false, err
			}
		}
		return whole, nil
	}
	for _, name := range v.head.names() {
		for _, version := range v.head.Parcels[name].Versions {
			if whole, err := mark(version.State); err != nil {
				return nil, err
			} else if !whole {
				return nil, fmt.Errorf("the map of %s is %w, so it is unknown which chunks are free: run `transpart verify`, and remove the versions that are lost", version.Ref(), ErrDamaged)
			}
		}
	}
	for _, r := range v.head.Retained {
		if _, err := mark(r.State); err != nil {
			return nil, err
		}
	}
	return c, nil
}

// collect deletes dead packs, then replaces the most wasteful until at most a
// fiftieth is waste. It works in steps, each of which frees room for the next.
func (s *Store) collect(ctx context.Context, progress Progress) error {
	v, err := s.refresh(ctx)
	if err != nil {
		return err
	}
	c, err := s.markLive(ctx, v)
	if err != nil {
		return err
	}
	p := newPacker(s)
	defer p.close()
	dead, wasteful := c.split()
	for _, id := range v.head.Index {
		drop := map[*pack]bool{}
		for _, listed := range v.segments[id] {
			if dead[listed] {
				drop[listed] = true
			}
		}
		if err := s.replacePacks(ctx, v.head, p, drop); err != nil {
			return err
		}
	}
	var live, waste, total, done int64
	for _, u := range c {
		live += u.bytes
	}
	for _, u := range wasteful {
		waste += u.waste()
	}
	for i, u := range wasteful {
		if waste <= live/50 {
			wasteful = wasteful[:i]
			break
		}
		waste, total = waste-u.waste(), total+u.bytes
	}
	for len(wasteful) > 0 {
		emptied, tried, err := p.copyLive(ctx, wasteful[:min(len(wasteful), 32)])
		if err == nil {
			err = s.replacePacks(ctx, v.head, p, emptied)
		}
		if err != nil {
			return err
		}
		if tried == 0 {
			return fmt.Errorf("the drive is too full to repack (%w): delete some 5 MiB of other files there, or remove a whole parcel", syscall.ENOSPC)
		}
		for _, u := range wasteful[:tried] {
			done += u.bytes
		}
		progress.report(done, total)
		wasteful = wasteful[tried:]
	}
	return nil
}

// replacePacks puts the packer's packs into the index in place of drop, and
// deletes those. It fails if a parcel has been written since the head seen.
func (s *Store) replacePacks(ctx context.Context, seen *head, p *packer, drop map[*pack]bool) error {
	if len(drop) == 0 {
		return nil
	}
	if _, err := p.flush(ctx); err != nil {
		return err
	}
	err := s.update(ctx, func(v *view) (err error) {
		if v.head.Sweeps != seen.Sweeps || !maps.EqualFunc(seen.Parcels, v.head.Parcels, func(a, b *parcel) bool { return a.Stamp == b.Stamp }) {
			return fmt.Errorf("the store was %w: try again", ErrConflict)
		}
		packs := p.packs()
		p.offer(packs)
		v.head.Index, err = s.reindex(ctx, v, v.head.Index, packs, drop)
		return err
	})
	if err == nil {
		s.tidy(packNames(slices.Collect(maps.Keys(drop))))
	}
	return err
}
