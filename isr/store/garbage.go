package store

import (
	"cmp"
	"context"
	"maps"
	"slices"
)

// usage says which blobs of a pack are still needed.
type usage struct {
	pack  *pack
	live  []bool // by entry
	bytes int64  // of the live blobs
}

func (u usage) waste() int64 {
	_, end := u.pack.span(len(u.pack.entries) - 1)
	start, _ := u.pack.span(0)
	return end - start - u.bytes
}

func (u usage) copyCost() int64 { return u.bytes + int64(2*entrySize*len(u.live)) }

func (u usage) liveShare() float64 { return float64(u.bytes) / float64(u.bytes+u.waste()) }

// census marks the live blobs of some packs.
type census map[*pack]*usage

func newCensus(packs []*pack) census {
	c := make(census, len(packs))
	for _, p := range packs {
		c[p] = &usage{pack: p, live: make([]bool, len(p.entries))}
	}
	return c
}

func (c census) covers(p *pack) bool { return c[p] != nil }

func (c census) mark(at place) {
	if u := c[at.pack]; !u.live[at.entry] {
		u.live[at.entry] = true
		u.bytes += at.end - at.start
	}
}

// split returns the packs with no live blob, and those with some waste, emptiest first.
func (c census) split() (dead map[*pack]bool, wasteful []usage) {
	dead = map[*pack]bool{}
	for p, u := range c {
		if u.bytes == 0 {
			dead[p] = true
		} else if u.waste() > 0 {
			wasteful = append(wasteful, *u)
		}
	}
	slices.SortFunc(wasteful, func(a, b usage) int { return cmp.Compare(a.liveShare(), b.liveShare()) })
	return dead, wasteful
}

// collection is what one save does about a session's garbage.
type collection struct {
	counted bool
	dead    map[*pack]bool
	sparse  []usage
}

// garbagePolicy decides how much work a session's garbage is worth. Deleting a
// dead pack costs nothing. Copying the live blobs out of a sparse one wears the
// stick, so it gets a seventh of what the guest itself causes to be written,
// unless room is short.
type garbagePolicy struct {
	tolerated        int64 // waste below this is never worth a copy
	atCensus, atSave int64 // the packer's total at the last census and the last save
}

const (
	copyShare      = 7
	toleratedWaste = 16 << 20
)

// due spaces the censuses so that their cost stays in proportion to the writes.
func (g *garbagePolicy) due(taken, held, room int64) bool {
	return taken-g.atCensus >= max(held/16, 256<<10) || room < held
}

// choose picks the packs to copy out of, from the emptiest on.
func (g *garbagePolicy) choose(wasteful []usage, taken, room int64) []usage {
	var waste int64
	for _, u := range wasteful {
		waste += u.waste()
	}
	budget, worthwhile := min((taken-g.atCensus)/copyShare, max(512<<10, 2*(taken-g.atSave))), 0.5
	if room < waste {
		budget, worthwhile = 16*packTarget, 0.8
	} else if waste < g.tolerated {
		return nil
	}
	for i, u := range wasteful {
		if budget -= u.bytes; budget < 0 || u.liveShare() > worthwhile {
			return wasteful[:i]
		}
	}
	return wasteful
}

func (g *garbagePolicy) saved(taken int64, plan collection) {
	if g.atSave = taken; plan.counted {
		g.atCensus = taken
	}
}

// planCollection finds what state needs of the writer's packs. What state has
// in common with the version base is in shared packs, and is not looked at.
func (w *Writer) planCollection(ctx context.Context, packs []*pack, base, state State, taken int64, final bool) (collection, error) {
	var held int64
	for _, p := range packs {
		held += p.size()
	}
	room := int64(MaxImageSize)
	if free, known := w.store.Free(); known {
		room = free - w.reserve.Load()
	}
	if len(packs) == 0 || !final && !w.garbage.due(taken, held, room) {
		return collection{}, nil
	}
	c, sure := newCensus(packs), true
	for i, image := range state.images() {
		err := w.store.walk(ctx, base.images()[i], image, walker{
			skip: Hash.IsZero,
			lost: func(subtree) { sure = false },
			visit: func(t subtree) (bool, error) {
				if at, found := w.store.index.find(t.hash.key(), c.covers); found {
					c.mark(at)
				}
				return true, nil
			}})
		if err != nil {
			return collection{}, err
		}
	}
	if !sure {
		return collection{}, nil
	}
	dead, wasteful := c.split()
	return collection{true, dead, w.garbage.choose(wasteful, taken, room)}, nil
}

// discard deletes packs that the head no longer names.
func (w *Writer) discard(dead map[*pack]bool) {
	packs := slices.Collect(maps.Keys(dead))
	w.packer.disown(packs)
	w.store.tidy(packNames(packs))
}

func packNames(packs []*pack) []string {
	names := make([]string, len(packs))
	for i, p := range packs {
		names[i] = p.name()
	}
	return names
}

// compact replaces sparse packs by full ones, as far as there is room for the copies.
func (w *Writer) compact(ctx context.Context, sparse []usage, record recorder) error {
	emptied, _, err := w.packer.copyLive(ctx, sparse)
	if err != nil || len(emptied) == 0 {
		return err
	}
	taken, err := w.packer.flush(ctx)
	if err != nil {
		return err
	}
	w.garbage.saved(taken, collection{counted: true})
	err = w.edit(ctx, func(v *view, p *parcel) error {
		packs := w.packer.packs()
		w.packer.offer(packs)
		return record(v, p, packs, emptied)
	})
	if err == nil {
		w.discard(emptied)
	}
	return err
}

// copyLive appends the live blobs of packs until room runs out. It returns how
// many it has tried, and those of them that were not damaged.
func (p *packer) copyLive(ctx context.Context, packs []usage) (emptied map[*pack]bool, tried int, err error) {
	emptied = map[*pack]bool{}
	for ; tried < len(packs) && p.fits(packs[tried]); tried++ {
		u := packs[tried]
		data, err := p.store.readWholePack(ctx, u.pack)
		if isLoss(err) {
			continue
		} else if err == nil {
			err = p.appendLive(ctx, u, data)
		}
		if err != nil {
			return nil, 0, err
		}
		emptied[u.pack] = true
	}
	return emptied, tried, nil
}

func (p *packer) fits(u usage) bool {
	p.turn <- struct{}{}
	defer p.turn.release()
	p.measure()
	return p.room+p.loan >= u.copyCost()
}

func (p *packer) appendLive(ctx context.Context, u usage, data []byte) error {
	if err := p.turn.acquire(ctx); err != nil {
		return err
	}
	defer p.turn.release()
	p.measure()
	for i, live := range u.live {
		if start, end := u.pack.span(i); live {
			if err := p.append(ctx, u.pack.entries[i].key, data[start:end], -p.loan); err != nil {
				return err
			}
		}
	}
	return nil
}
