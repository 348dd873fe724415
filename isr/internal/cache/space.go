package cache

import (
	"context"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/transpart/transpart/internal/base/bytesize"
)

const (
	minChunks = 16
	// evictBatch spreads the cost of a search for victims.
	evictBatch = 16
)

var (
	// ErrFull says that the cache holds nothing but changes that will never be saved.
	ErrFull = fmt.Errorf("the cache is full of changes: %w", syscall.ENOSPC)
	// ErrNoRoomToSave says that the Base could not take one more change.
	ErrNoRoomToSave = fmt.Errorf("there is no room to save more changes: %w", syscall.ENOSPC)
)

// space counts chunks.
type space struct {
	used, limit atomic.Int64 // of the cache's files
	unsaved     atomic.Int64 // with data that the Base lacks
	saveRoom    atomic.Int64 // the most that the Base can take
	promised    atomic.Int64 // of that, what only some chunks may take

	freed    signal
	pressure chan struct{}

	inRAM atomic.Bool // the files have left a filesystem that others keep full

	evicting sync.Mutex
	hand     int // the region in use where eviction goes on
}

// take claims room in the cache's files.
func (s *space) take(chunks int64) bool {
	for chunks > 0 {
		used := s.used.Load()
		if used+chunks > s.limit.Load() {
			return false
		}
		if s.used.CompareAndSwap(used, used+chunks) {
			break
		}
	}
	return true
}

func (s *space) press() {
	select {
	case s.pressure <- struct{}{}:
	default:
	}
}

// Pressure asks for a snapshot: writers wait for one, or soon will.
func (c *Cache) Pressure() <-chan struct{} { return c.space.pressure }

// SetRoomToSave tells how many bytes the Base can still take. Writers wait
// rather than let more be unsaved, and fail if waiting cannot help.
func (c *Cache) SetRoomToSave(bytes int64) {
	chunks := max(bytes, 0) / c.config.ChunkSize
	if c.space.saveRoom.Swap(chunks) != chunks {
		c.space.freed.fire()
	}
}

// unpromised is what the Base can take of chunks that have no promise.
func (s *space) unpromised() int64 { return max(0, s.saveRoom.Load()-s.promised.Load()) }

// maxUnsaved is the most chunks that may be unsaved, given the room in the Base.
func (c *Cache) maxUnsaved(room int64) int64 {
	if c.config.MaxUnsaved > 0 {
		return min(room, c.config.MaxUnsaved/c.config.ChunkSize)
	}
	return room
}

// mayAddUnsaved lets a write through MaxUnsaved when all else is saved, since
// nothing else would ever make room for it. Some of the chunks have a promise.
func (c *Cache) mayAddUnsaved(chunks, promised int64) bool {
	if chunks == 0 || c.config.NoSaving {
		return true
	}
	unsaved, room := c.space.unsaved.Load(), c.space.unpromised()+promised
	if promised == chunks {
		room = c.space.saveRoom.Load()
	}
	if unsaved == 0 {
		return chunks <= room
	}
	return unsaved+chunks <= c.maxUnsaved(room)
}

func (c *Cache) addUnsaved(chunks int64) {
	if chunks != 0 && c.space.unsaved.Add(chunks) > min(c.maxUnsaved(c.space.saveRoom.Load()), c.space.limit.Load())/2 {
		c.space.press()
	}
}

func (c *Cache) initSpace() error {
	c.space.pressure = make(chan struct{}, 1)
	c.space.saveRoom.Store(math.MaxInt64)
	limit, err := c.fittingLimit()
	if err != nil {
		return err
	}
	if limit < minChunks {
		return fmt.Errorf("the cache in %s has room for %v and needs at least %v: free some space there, "+
			"or choose another --cache or a larger --cache-size",
			c.config.Dir, bytesize.Size(limit*c.config.ChunkSize), bytesize.Size(minChunks*c.config.ChunkSize))
	}
	c.space.limit.Store(limit)
	return nil
}

// fittingLimit leaves a tenth of what the filesystem could give to others.
func (c *Cache) fittingLimit() (int64, error) {
	free, err := freeBytes(c.config.Dir)
	if err != nil {
		return 0, err
	}
	held, err := c.live.heldBytes()
	if err != nil {
		return 0, err
	}
	limit := (free + held) / 10 * 9
	if c.config.Limit > 0 {
		limit = min(limit, c.config.Limit)
	}
	return limit / c.config.ChunkSize, nil
}

// evict drops clean chunks until there is room for more, or none is left to
// drop. Those that were used since it last came by get a second chance. It
// reports whether there is room.
func (c *Cache) evict(room int64) bool {
	s := &c.space
	lacking := func() int64 { return s.used.Load() + room - s.limit.Load() }
	if lacking() <= 0 {
		return true
	}
	s.evicting.Lock()
	defer s.evicting.Unlock()
	regions := c.regionsInUse()
	for step := 0; step < 2*len(regions) && lacking() > 0; step++ {
		s.hand = (s.hand + 1) % len(regions)
		c.evictFrom(regions[s.hand], max(lacking(), evictBatch), step >= len(regions))
	}
	return lacking() <= 0
}

func (c *Cache) evictFrom(r *region, most int64, evenRecent bool) {
	r.Lock()
	defer r.Unlock()
	victims := r.charged &^ (r.dirty | r.pending | r.fetching)
	if recent := chunkSet(r.recent.Swap(0)); !evenRecent {
		victims &^= recent
	}
	for chunk := range r.each(victims) {
		if most--; most < 0 || c.live.punch(c.spanOf(chunk)) != nil {
			return
		}
		r.forgetSectors(bitOf(chunk))
		r.present &^= bitOf(chunk)
		r.charged &^= bitOf(chunk)
		c.space.used.Add(-1)
	}
}

// awaitSnapshot asks for a snapshot and waits until freed tells of a change, or
// for a while: others may have left the filesystem. Without snapshots it waits
// only for the chunks that fetches hold.
func (c *Cache) awaitSnapshot(ctx context.Context, freed <-chan struct{}) error {
	if limit := c.space.limit.Load(); c.config.NoSaving && c.space.unsaved.Load() > limit/2 {
		if c.refit(); c.space.limit.Load() <= limit {
			return ErrFull
		}
		return nil
	}
	c.space.press()
	select {
	case <-freed:
	case <-time.After(time.Second):
		c.refit()
	case <-ctx.Done():
	}
	return ctx.Err()
}
