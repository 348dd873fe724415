package cache

import (
	"context"
	"sync/atomic"
	"time"
)

// TryRead reads what is in the cache and in memory, or reports false.
func (c *Cache) TryRead(p []byte, offset int64) bool {
	for part := range (span{offset, offset + int64(len(p))}).cut(c.regionSize()) {
		r, wanted := c.locate(part)
		if !r.TryRLock() {
			return false
		}
		hit := r.present&wanted == wanted && c.live.tryRead(part.of(p, offset), part.start)
		if hit {
			c.noteRead(r, wanted)
		}
		r.RUnlock()
		if !hit {
			return false
		}
	}
	c.hits.Add(1)
	return true
}

// Read fills p, from the Base where the cache lacks it. It never waits for
// room: what does not fit passes through.
func (c *Cache) Read(ctx context.Context, p []byte, offset int64) error {
	outcome := &c.hits
	for part := range (span{offset, offset + int64(len(p))}).cut(c.regionSize()) {
		r, wanted := c.locate(part)
		r.RLock()
		hit, err := c.readPresent(r, wanted, part.of(p, offset), part.start)
		r.RUnlock()
		if !hit {
			began := time.Now()
			var fetched bool
			fetched, err = c.readMissing(ctx, part.of(p, offset), part.start)
			c.stalled.Add(int64(time.Since(began)))
			if fetched {
				outcome = &c.misses
			}
		}
		if err != nil {
			return err
		}
	}
	outcome.Add(1)
	return nil
}

// readPresent reads if the region has all the wanted chunks. It needs the read lock.
func (c *Cache) readPresent(r *region, wanted chunkSet, p []byte, offset int64) (bool, error) {
	if r.present&wanted != wanted {
		return false, nil
	}
	c.noteRead(r, wanted)
	return true, c.live.read(p, offset)
}

// readMissing reads within one region, and reports whether it needed data of the Base.
func (c *Cache) readMissing(ctx context.Context, p []byte, offset int64) (fetched bool, err error) {
	defer c.demand.begin()()
	whole := span{offset, offset + int64(len(p))}
	r, wanted := c.locate(whole)
	if err := c.mapRegion(ctx, r); err != nil {
		return false, err
	}
	err = c.obtain(ctx, r, wanted, func(chunk int64, data []byte) error {
		c.noteRead(r, bitOf(chunk))
		part := whole.within(c.spanOf(chunk))
		if data == nil {
			return c.live.read(part.of(p, offset), part.start)
		}
		copy(part.of(p, offset), part.of(data, chunk*c.config.ChunkSize))
		return nil
	}, &fetched)
	return fetched, err
}

// noteRead needs the read lock.
func (c *Cache) noteRead(r *region, read chunkSet) {
	include(&r.recent, read)
	if first := include(&r.touched, read&^r.zeros()); first != 0 && c.config.FirstRead != nil {
		for chunk := range r.each(first) {
			c.config.FirstRead(chunk)
		}
	}
}

// include adds chunks to a set and returns those that were new to it. It looks
// first, so that readers do not fight over the cache line.
func include(set *atomic.Uint64, chunks chunkSet) chunkSet {
	if chunks&^chunkSet(set.Load()) == 0 {
		return 0
	}
	return chunks &^ chunkSet(set.Or(uint64(chunks)))
}

// Extents describes a range from its start as data and zeros, until yield
// returns false. It reads the Base's map, but no chunk.
func (c *Cache) Extents(ctx context.Context, offset, length int64, yield func(length int64, zero bool) bool) error {
	whole := span{offset, offset + length}
	blank := blankFinder{cache: c}
	for part := range whole.cut(c.regionSize()) {
		if empty, err := blank.isBlank(ctx, part); err != nil {
			return err
		} else if empty {
			if !yield(part.length(), true) {
				return nil
			}
			continue
		}
		r, wanted := c.locate(part)
		if err := c.mapRegion(ctx, r); err != nil {
			return err
		}
		r.RLock()
		zeros := r.zeros()
		r.RUnlock()
		for chunk := range r.each(wanted) {
			if !yield(part.within(c.spanOf(chunk)).length(), zeros&bitOf(chunk) != 0) {
				return nil
			}
		}
	}
	return nil
}
