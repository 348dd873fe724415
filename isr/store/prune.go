package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/transpart/transpart/isr/internal/backend"
)

// publishedGrace outlasts a day's sessions on PCs that read over the network.
const publishedGrace = 24 * time.Hour

// PruneOptions say what to prune. The zero value removes no version, and only frees garbage.
type PruneOptions struct {
	// Keep is how many of each parcel's newest versions stay. The others keep
	// the newest version of each of that many days, weeks and months, of local
	// time, that have one. A version stays if any of them keeps it, or if all are
	// 0. With any but Keep, so does the newest suspended one behind a Recovered one.
	Keep, KeepDaily, KeepWeekly, KeepMonthly int
	// Name limits those to one parcel.
	Name string
	// Grace is how long the chunks of removed versions stay, for PCs that read
	// them over the network. If nil, it is a day for a store that is remote, is
	// being served or has a reading key, and otherwise nothing.
	Grace    *time.Duration
	Progress Progress
	// DryRun changes nothing. The result says what would go, and about how much that would free.
	DryRun bool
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
	if options.DryRun {
		return s.foresee(ctx, options)
	}
	defer s.beginFreeing()()
	unlock, err := s.lockStore(ctx, "")
	if err != nil {
		return result, err
	}
	defer unlock()
	defer s.keepBallast()
	before, err := s.storedBytes(ctx)
	if err != nil {
		return result, err
	}
	// Leftovers go first: on a full medium they are the room for all else.
	if err := s.sweep(ctx); err != nil && !errors.Is(err, ErrFull) {
		return result, err
	}
	if err := s.update(ctx, func(v *view) error { return s.retireOld(v, options, &result) }); err != nil {
		return PruneResult{}, err
	}
	if err := s.update(ctx, func(v *view) error { return s.expire(v, options.Grace, &result) }); err != nil {
		return result, err
	}
	if err := s.collect(ctx, options.Progress); err != nil {
		return result, err
	}
	after, err := s.storedBytes(ctx)
	result.Freed = max(0, before-after)
	return result, err
}

// foresee takes the steps of a prune on a copy of the head.
func (s *Store) foresee(ctx context.Context, options PruneOptions) (result PruneResult, err error) {
	unlock, err := s.lockStore(ctx, "")
	if err != nil {
		return result, err
	}
	defer unlock()
	current, err := s.refresh(ctx)
	if err != nil {
		return result, err
	}
	v := &view{head: current.head.clone(), indexLost: current.indexLost}
	if err := s.retireOld(v, options, &result); err != nil && !errors.Is(err, errUnchanged) {
		return result, err
	}
	_ = s.expire(v, options.Grace, &result) // at most errUnchanged
	c, err := s.markLive(ctx, v)
	if err != nil {
		return result, err
	}
	dead, wasteful := c.split()
	for p := range dead {
		result.Freed += p.size()
	}
	for _, u := range c.worthRepacking(wasteful) {
		result.Freed += u.waste()
	}
	return result, nil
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

func (s *Store) retireOld(v *view, options PruneOptions, result *PruneResult) error {
	grace := s.defaultGrace()
	if options.Grace != nil {
		grace = *options.Grace
	}
	if v.indexLost {
		return fmt.Errorf("the store's index is %w: run `transpart verify --repair` first", ErrDamaged)
	}
	if options.Name != "" && v.head.Parcels[options.Name] == nil {
		return v.head.noParcel(options.Name)
	}
	changed := v.head.recoverAll()
	result.Removed = nil
	rule := thinning{options.Keep, options.KeepDaily, options.KeepWeekly, options.KeepMonthly}
	for _, name := range v.head.names() {
		versions := v.head.Parcels[name].Versions
		if kept := rule.keeps(versions, time.Local); len(kept) < len(versions) && (options.Name == "" || options.Name == name) {
			result.Removed = append(result.Removed, v.head.retire(name, grace, func(v Version) bool { return !kept[v.Number] })...)
		}
	}
	if !changed && len(result.Removed) == 0 {
		return errUnchanged
	}
	return nil
}

// expire forgets the removed versions that nobody reads any more. It is a step
// of its own, since only a version that is gone from the head gains no new pin.
func (s *Store) expire(v *view, grace *time.Duration, result *PruneResult) error {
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
}
