package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"
)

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
	for _, state := range v.head.states() { // also those of removed versions and of checkpoints
		if _, err := mark(state); err != nil {
			return nil, err
		}
	}
	return c, nil
}

// worthRepacking returns the most wasteful packs, without which at most a fiftieth is waste.
func (c census) worthRepacking(wasteful []usage) []usage {
	var live, waste int64
	for _, u := range c {
		live += u.bytes
	}
	for _, u := range wasteful {
		waste += u.waste()
	}
	for i, u := range wasteful {
		if waste <= live/50 {
			return wasteful[:i]
		}
		waste -= u.waste()
	}
	return wasteful
}

// collect deletes dead packs, then replaces the most wasteful. It works in
// steps, each of which frees room for the next.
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
		drop := slices.DeleteFunc(slices.Clone(v.segments[id]), func(listed *pack) bool { return !dead[listed] })
		if err := s.dropDead(ctx, v.head, p, id, drop); err != nil {
			return err
		}
	}
	var total, done int64
	wasteful = c.worthRepacking(wasteful)
	for _, u := range wasteful {
		total += u.bytes
	}
	for len(wasteful) > 0 {
		// Root may be able to write where a filesystem reports no room, so one pack is always tried.
		p.venture = wasteful[0].copyCost() + 4096
		emptied, tried, err := p.copyLive(ctx, wasteful[:min(len(wasteful), 32)])
		if err == nil {
			err = s.replacePacks(ctx, v.head, p, emptied)
		}
		if err != nil && !errors.Is(err, ErrFull) {
			return err
		}
		if err != nil || tried == 0 {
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
