package cache

import (
	"context"
	"errors"
	"slices"
)

// Stage, Freeze and a Snapshot's Commit and Abort are for one goroutine, and
// Stage may not be called while a Snapshot is open. Stage and Read may each
// run on several goroutines, for different chunks.

// Sink is given a chunk's content, which is valid during the call.
type Sink func(chunk int64, data []byte) error

// Unstaged returns, in order, the changed chunks with data that Stage has not
// taken since their last write.
func (c *Cache) Unstaged() []int64 {
	var chunks []int64
	for _, r := range c.regionsInUse() {
		r.RLock()
		chunks = slices.AppendSeq(chunks, r.each(r.heavy()&^r.staged))
		r.RUnlock()
	}
	slices.Sort(chunks)
	return chunks
}

// Stage hands out changed chunks ahead of a snapshot, which then lists those
// that stayed as they were as Staged. It passes over chunks that have been
// saved or zeroed since they were listed. After an error, call Unstage.
func (c *Cache) Stage(ctx context.Context, chunks []int64, sink Sink) error {
	return c.hand(ctx, chunks, sink, func(r *region, chunk int64, buffer, base []byte) (bool, error) {
		if r.heavy()&bitOf(chunk) == 0 {
			return false, errUnchanged
		}
		done, err := c.readLive(r, chunk, buffer, base)
		if done {
			r.staged |= bitOf(chunk)
		}
		return done, err
	})
}

// Unstage forgets all that Stage has handed out.
func (c *Cache) Unstage() {
	for _, r := range c.regionsInUse() {
		r.Lock()
		r.staged = 0
		r.Unlock()
	}
}

// reader fills buffer with a chunk, under the region's lock. If that takes the
// Base's data and base is nil, it reports false.
type reader func(r *region, chunk int64, buffer, base []byte) (done bool, err error)

// errUnchanged is how a reader passes over a chunk.
var errUnchanged = errors.New("nothing to save")

// hand reads the chunks and gives them to sink. The partial ones come last, so
// that one request to the Base completes them all.
func (c *Cache) hand(ctx context.Context, chunks []int64, sink Sink, read reader) error {
	var partial []int64
	one := func(chunk int64, base []byte) error {
		buffer := c.buffers.Get().(*[]byte)
		defer c.buffers.Put(buffer)
		r := c.regionOf(chunk)
		r.Lock()
		done, err := read(r, chunk, *buffer, base)
		r.Unlock()
		switch {
		case errors.Is(err, errUnchanged):
			return nil
		case err != nil:
			return fileError{err}
		case !done:
			partial = append(partial, chunk)
			return nil
		}
		return sink(chunk, *buffer)
	}
	for _, chunk := range chunks {
		if err := one(chunk, nil); err != nil {
			return err
		}
	}
	if len(partial) == 0 {
		return nil
	}
	return (*c.base.Load()).Read(ctx, partial, one)
}

// readLive is the reader of a chunk that is dirty or pending, as it is now.
func (c *Cache) readLive(r *region, chunk int64, buffer, base []byte) (bool, error) {
	if r.present&bitOf(chunk) != 0 {
		return true, c.live.read(buffer, chunk*c.config.ChunkSize)
	}
	if base == nil {
		return false, nil
	}
	current, err := c.install(r, chunk, base)
	copy(buffer, current)
	return true, err
}

// Snapshot is how the disk differed from the Base at one instant. Each list is in order.
type Snapshot struct {
	Zeros  []int64 // they became zeros
	Staged []int64 // they are as Stage handed them out
	Rest   []int64 // Read has them

	cache   *Cache
	regions []*region
}

// Freeze opens a snapshot. It copies nothing, and writes go on at once.
func (c *Cache) Freeze() *Snapshot {
	c.lockAll()
	type sets struct{ zeros, staged, rest chunkSet }
	var found []sets
	s := &Snapshot{cache: c}
	for _, r := range c.regionsInUse() {
		if r.dirty == 0 {
			continue
		}
		r.pending, r.weighs, r.frozen = r.dirty, r.heavy(), r.heavy()&^r.staged
		s.regions = append(s.regions, r)
		found = append(found, sets{r.pending &^ r.weighs, r.weighs &^ r.frozen, r.frozen})
		r.dirty, r.staged = 0, 0
	}
	c.unlockAll()
	for i, r := range s.regions {
		s.Zeros = slices.AppendSeq(s.Zeros, r.each(found[i].zeros))
		s.Staged = slices.AppendSeq(s.Staged, r.each(found[i].staged))
		s.Rest = slices.AppendSeq(s.Rest, r.each(found[i].rest))
	}
	slices.Sort(s.Zeros)
	slices.Sort(s.Staged)
	slices.Sort(s.Rest)
	return s
}

// keepForSnapshot copies a frozen chunk aside before a write. The caller has the room.
func (c *Cache) keepForSnapshot(r *region, chunk int64) error {
	buffer := c.buffers.Get().(*[]byte)
	defer c.buffers.Put(buffer)
	start := chunk * c.config.ChunkSize
	if err := c.live.read(*buffer, start); err != nil {
		return err
	}
	if err := c.shadow.write(*buffer, start); err != nil {
		_ = c.shadow.punch(c.spanOf(chunk))
		return err
	}
	if r.shadowed == nil {
		r.shadowed = map[int64]sectorSet{}
	}
	r.shadowed[chunk] = slices.Clone(r.written[chunk])
	r.frozen &^= bitOf(chunk)
	return nil
}

func (c *Cache) dropShadow(r *region, chunk int64) {
	_ = c.shadow.punch(c.spanOf(chunk)) // at worst it takes room until the chunk is kept again
	delete(r.shadowed, chunk)
	c.space.used.Add(-1)
}

// Read hands out chunks of Rest as they were at the snapshot, each only once.
func (s *Snapshot) Read(ctx context.Context, chunks []int64, sink Sink) error {
	c := s.cache
	return c.hand(ctx, chunks, sink, func(r *region, chunk int64, buffer, base []byte) (done bool, err error) {
		sectors, kept := r.shadowed[chunk]
		switch {
		case !kept:
			done, err = c.readLive(r, chunk, buffer, base)
		case sectors == nil:
			done, err = true, c.shadow.read(buffer, chunk*c.config.ChunkSize)
		case base != nil:
			copy(buffer, base)
			done, err = true, c.overlay(c.shadow, chunk, sectors, buffer)
		}
		if done {
			if r.frozen &^= bitOf(chunk); kept {
				c.dropShadow(r, chunk)
			}
			c.space.freed.fire()
		}
		return done, err
	})
}

// Rebase gives the cache a new Base: the old one with all of the open snapshot.
// A read that then fails on the old one is tried again.
func (c *Cache) Rebase(base Base) { c.base.Store(&base) }

// Commit ends the snapshot, after Rebase.
func (s *Snapshot) Commit() {
	s.cache.refit()
	s.end(false)
}

// Abort ends the snapshot, whose changes count as unsaved again.
func (s *Snapshot) Abort() { s.end(true) }

func (s *Snapshot) end(unsaved bool) {
	c := s.cache
	for _, r := range s.regions {
		r.Lock()
		before := r.heavy().count() + r.weighs.count()
		if unsaved {
			r.dirty |= r.pending
		}
		for chunk := range r.shadowed {
			c.dropShadow(r, chunk)
		}
		r.pending, r.frozen, r.weighs, r.shadowed = 0, 0, 0, nil
		c.space.unsaved.Add(r.heavy().count() - before)
		r.Unlock()
	}
	// Pressure from before is answered. Writers that still wait will ask again.
	select {
	case <-c.space.pressure:
	default:
	}
	c.space.freed.fire()
}

// Clean returns the Base if it has the chunk as it is now, or else nil.
func (c *Cache) Clean(chunk int64) Base {
	if r := c.regions[chunk/regionChunks].Load(); r != nil {
		r.RLock()
		defer r.RUnlock()
		if (r.dirty|r.pending)&bitOf(chunk) != 0 {
			return nil
		}
	}
	return *c.base.Load()
}
