package cache

import (
	"context"
	"math"
)

// Provision sets room aside for the next write to each chunk of a range that
// has just been zeroed, or fails if there is none. As on any filesystem that
// copies on write, later writes need room of their own.
func (c *Cache) Provision(ctx context.Context, offset, length int64) error {
	if !c.config.NoSaving && c.space.saveRoom.Load() == math.MaxInt64 {
		return nil // the Base has no known end
	}
	for part := range (span{offset, offset + length}).cut(c.regionSize()) {
		var err error
		if c.config.NoSaving { // the cache is all the room that writes will need
			err = c.Write(ctx, make([]byte, part.length()), part.start)
		} else {
			err = c.promise(ctx, part)
		}
		if err != nil {
			for given := range (span{offset, part.start}).cut(c.regionSize()) {
				c.dropPromises(given)
			}
			return err
		}
	}
	return nil
}

func (c *Cache) promise(ctx context.Context, part span) error {
	r, wanted := c.locate(part)
	for {
		freed := c.space.freed.next()
		r.Lock()
		more, unsaved := (wanted &^ r.promised).count(), c.space.unsaved.Load()
		fits := c.space.promised.Add(more)+unsaved <= c.space.saveRoom.Load() || more == 0
		if fits {
			r.promised |= wanted
		} else {
			c.space.promised.Add(-more)
		}
		r.Unlock()
		switch {
		case fits:
			return nil
		case unsaved == 0:
			return ErrNoRoomToSave
		}
		if err := c.awaitSnapshot(ctx, freed); err != nil {
			return err
		}
	}
}

// settlePromises ends those of some chunks. It needs the region's lock.
func (c *Cache) settlePromises(r *region, chunks chunkSet) {
	if settled := r.promised & chunks; settled != 0 {
		r.promised &^= settled
		c.space.promised.Add(-settled.count())
	}
}

// dropPromises ends those of the chunks that lie wholly in a part of a region.
func (c *Cache) dropPromises(part span) {
	if c.space.promised.Load() == 0 {
		return
	}
	r, _ := c.locate(part)
	r.Lock()
	defer r.Unlock()
	_, e := c.effectOf(change{part, []byte{}})
	c.settlePromises(r, e.whole)
}
