package cache

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
)

// mapRegion makes present the region's chunks that are zeros in the Base.
func (c *Cache) mapRegion(ctx context.Context, r *region) error {
	for {
		r.RLock()
		mapped := r.mapped
		r.RUnlock()
		if mapped {
			return nil
		}
		base := c.base.Load()
		var data chunkSet
		err := (*base).Walk(ctx, r.first, func(chunk int64) bool {
			if chunk < r.first+regionChunks {
				data |= bitOf(chunk)
			}
			return chunk < r.first+regionChunks-1
		})
		r.Lock()
		current := c.base.Load() == base
		if current && err == nil {
			r.complete(^data)
			r.mapped = true
		}
		r.Unlock()
		if current {
			return err
		}
	}
}

// blankFinder spares requests over huge empty ranges from making their regions.
type blankFinder struct {
	cache    *Cache
	nextData int64 // the Base has no data between the last part asked about and this chunk
}

// isBlank reports whether a part lies in a region that was never used and is
// all zeros in the Base. Parts must come in order.
func (b *blankFinder) isBlank(ctx context.Context, part span) (bool, error) {
	c := b.cache
	first, last := part.start/c.config.ChunkSize, (part.end-1)/c.config.ChunkSize
	if c.regions[first/regionChunks].Load() != nil {
		return false, nil
	}
	if b.nextData <= first { // every Base agrees on regions that were never used
		next, err := c.NextData(ctx, first)
		if err != nil {
			return false, err
		}
		b.nextData = next
	}
	return b.nextData > last, nil
}

// NextData returns the first chunk from the given one on that the Base has
// data for, or the number of chunks.
func (c *Cache) NextData(ctx context.Context, from int64) (int64, error) {
	for {
		base, next := c.base.Load(), c.chunks()
		err := (*base).Walk(ctx, from, func(chunk int64) bool {
			next = chunk
			return false
		})
		if err == nil || c.base.Load() == base {
			return next, err
		}
	}
}

// visitor is given a chunk's present content, under the region's lock: in
// data, or in the live file if data is nil.
type visitor func(chunk int64, data []byte) error

// obtain visits each wanted chunk once, fetching it unless it is present or
// someone else already does. It sets *fetched if any chunk was not present.
func (c *Cache) obtain(ctx context.Context, r *region, wanted chunkSet, visit visitor, fetched *bool) error {
	for {
		var err error
		r.Lock()
		for chunk := range r.each(wanted & r.present) {
			err = errors.Join(err, visit(chunk, nil))
		}
		wanted &^= r.present
		if wanted == 0 || err != nil {
			r.Unlock()
			return err
		}
		claimed := wanted &^ r.fetching
		r.fetching |= claimed
		arrived := r.fetched.next()
		r.Unlock()

		*fetched = true
		if claimed == 0 {
			err = await(ctx, arrived)
		} else {
			c.evict(claimed.count())
			err = c.fetch(ctx, r, claimed, visit)
			wanted &^= claimed
		}
		if err != nil {
			return err
		}
	}
}

// fetch reads chunks that the caller has marked as being fetched, keeps those
// for which there is room, and takes the marks off.
//
// A marked chunk is not evicted. So if it is not present when the data
// arrives, it has had only partial writes meanwhile, and every Base since
// agrees on its other sectors.
func (c *Cache) fetch(ctx context.Context, r *region, claimed chunkSet, visit visitor) error {
	defer func() {
		r.Lock()
		r.fetching &^= claimed
		r.Unlock()
		r.fetched.fire()
		c.space.freed.fire() // they can be evicted now
	}()
	for {
		base := c.base.Load()
		err := (*base).Read(ctx, slices.Collect(r.each(claimed)), func(chunk int64, data []byte) error {
			r.Lock()
			defer r.fetched.fire()
			defer r.Unlock()
			claimed &^= bitOf(chunk)
			r.fetching &^= bitOf(chunk)
			current, err := c.install(r, chunk, data)
			if err != nil || visit == nil {
				return err
			}
			return visit(chunk, current)
		})
		// A newer Base may have let go of what the old one was asked for.
		if err == nil || c.base.Load() == base || errors.As(err, &fileError{}) || claimed == 0 {
			return err
		}
	}
}

// fileError marks a failure of the cache's own file.
type fileError struct{ error }

func (e fileError) Unwrap() error { return e.error }

// install puts the Base's data for a chunk into the live file. It returns the
// chunk's present content, or nil if that is in the file only.
func (c *Cache) install(r *region, chunk int64, data []byte) (current []byte, err error) {
	bit, start := bitOf(chunk), chunk*c.config.ChunkSize
	if r.present&bit != 0 {
		return nil, nil
	}
	if r.partial&bit != 0 {
		data = slices.Clone(data)
		if err := c.overlay(c.live, chunk, r.written[chunk], data); err != nil {
			return nil, fileError{err}
		}
		for gap := range r.written[chunk].runs(c.config.ChunkSize, false) {
			err = errors.Join(err, c.live.write(gap.of(data, 0), start+gap.start))
		}
	} else if !c.space.take(1) {
		return data, nil
	} else if err = c.live.write(data, start); err != nil {
		c.space.used.Add(-1)
		if err := c.live.punch(c.spanOf(chunk)); err != nil {
			return nil, fileError{err}
		}
	}
	switch {
	case isFull(err):
		c.shrink()
	case err != nil:
		return nil, fileError{err}
	default:
		r.charged |= bit
		r.complete(bit)
	}
	return data, nil
}

// overlay reads the written sectors of a chunk from a file into data.
func (c *Cache) overlay(file sparseFile, chunk int64, written sectorSet, data []byte) error {
	for run := range written.runs(c.config.ChunkSize, true) {
		if err := file.read(run.of(data, 0), chunk*c.config.ChunkSize+run.start); err != nil {
			return err
		}
	}
	return nil
}

// demand counts the requests that wait for the Base, which background work must not delay.
type demand struct {
	waiting atomic.Int64
	idle    signal
}

func (d *demand) begin() (end func()) {
	d.waiting.Add(1)
	return func() {
		if d.waiting.Add(-1) == 0 {
			d.idle.fire()
		}
	}
}

// Demand keeps Yield waiting until end is called, as a miss does.
func (c *Cache) Demand() (end func()) { return c.demand.begin() }

// Yield waits until no request of the guest is waiting for the Base.
func (c *Cache) Yield(ctx context.Context) error {
	for {
		idle := c.demand.idle.next()
		if c.demand.waiting.Load() == 0 {
			return ctx.Err()
		}
		if err := await(ctx, idle); err != nil {
			return err
		}
	}
}

// Has reports whether a chunk is known to need no fetching.
func (c *Cache) Has(chunk int64) bool {
	if chunk >= c.chunks() {
		return true
	}
	r := c.regions[chunk/regionChunks].Load()
	if r == nil {
		return false
	}
	r.RLock()
	defer r.RUnlock()
	return r.present&bitOf(chunk) != 0
}

// Prefetch copies in what is missing of count chunks from first on, and
// returns how many those were. The guest's misses go before each of its reads.
func (c *Cache) Prefetch(ctx context.Context, first, count int64) (fetched int64, err error) {
	whole := span{first * c.config.ChunkSize, min(first+count, c.chunks()) * c.config.ChunkSize}
	for part := range whole.cut(c.regionSize()) {
		r, wanted := c.locate(part)
		if err := c.Yield(ctx); err != nil {
			return fetched, err
		}
		if err := c.mapRegion(ctx, r); err != nil {
			return fetched, err
		}
		if err := c.Yield(ctx); err != nil {
			return fetched, err
		}
		r.Lock()
		claimed := wanted &^ r.present &^ r.fetching
		r.fetching |= claimed
		r.Unlock()
		if claimed == 0 {
			continue
		}
		if err := c.fetch(ctx, r, claimed, nil); err != nil {
			return fetched, err
		}
		fetched += claimed.count()
	}
	return fetched, nil
}
