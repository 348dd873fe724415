// Package cache is the working copy of a parcel's disk. It fetches chunks from
// a Base on demand, takes writes at once, and hands out point-in-time
// snapshots of what changed while the writes go on.
//
// The data sits at its own offset in a sparse file without a name. What must
// stay true:
//   - A chunk that is neither dirty nor pending equals the Base's, so only
//     such a chunk is evicted.
//   - Whatever the file has not been given is a hole, and reads as zeros.
//   - No lock is held while waiting for the Base or for room.
package cache

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// Base is the disk as last saved. Implementations must be comparable.
type Base interface {
	// Walk names the chunks from the given one on that are not all zeros, in
	// order, until yield returns false.
	Walk(ctx context.Context, from int64, yield func(chunk int64) bool) error
	// Read delivers whole chunks, in any order and from any goroutine.
	Read(ctx context.Context, chunks []int64, deliver func(chunk int64, data []byte) error) error
}

// Config describes a cache.
type Config struct {
	Dir       string
	Size      int64 // of the disk
	ChunkSize int64 // a power of two, at least 512
	Limit     int64 // bytes that the cache may take; 0 means most of what is free
	Base      Base
	// MaxUnsaved, if positive, is the bytes of changes at which writers wait for a snapshot.
	MaxUnsaved int64
	// NoSaving says that no snapshot will ever make room, so that a write
	// fails where it would otherwise wait.
	NoSaving bool
	// FirstRead, if set, hears of each chunk with data when it is first read.
	// It runs on the request path.
	FirstRead func(chunk int64)
}

// Cache is safe for concurrent use.
type Cache struct {
	config Config
	live   sparseFile
	shadow sparseFile // what a snapshot still needs of chunks written since
	base   atomic.Pointer[Base]

	stripes [stripeCount]stripe
	regions []atomic.Pointer[region]
	inUse   struct {
		sync.Mutex
		regions []*region // only grows
	}

	space   space
	demand  demand
	buffers sync.Pool // of *[]byte, one chunk each

	hits, misses, stalled, throttled, rewritten atomic.Int64
}

// New makes an empty cache in front of config.Base.
func New(config Config) (*Cache, error) {
	c := &Cache{config: config}
	var err error
	if c.live, err = newSparseFile(config.Dir, c.chunks()*config.ChunkSize); err != nil {
		return nil, err
	}
	if c.shadow, err = newSparseFile(config.Dir, c.chunks()*config.ChunkSize); err != nil {
		_ = c.live.Close()
		return nil, err
	}
	if err := c.initSpace(); err != nil {
		c.Close()
		return nil, err
	}
	c.base.Store(&config.Base)
	c.regions = make([]atomic.Pointer[region], (c.chunks()+regionChunks-1)/regionChunks)
	c.buffers.New = func() any {
		chunk := make([]byte, config.ChunkSize)
		return &chunk
	}
	return c, nil
}

// Close drops the cache and all that is unsaved in it. No call may be running.
func (c *Cache) Close() {
	_ = c.live.Close()
	_ = c.shadow.Close()
}

// Size is the disk's size in bytes.
func (c *Cache) Size() int64 { return c.config.Size }

func (c *Cache) chunks() int64 {
	return (c.config.Size + c.config.ChunkSize - 1) / c.config.ChunkSize
}

// Stats are a cache's counters.
type Stats struct {
	Hits, Misses int64         // read requests; a miss waited for a chunk of the Base
	Stalled      time.Duration // what read requests spent on the Base, added up
	Throttled    time.Duration // what write requests spent waiting, added up
	Used, Limit  int64         // bytes
	Unsaved      int64         // bytes in chunks that the Base lacks
	Rewritten    int64         // chunks written to after Stage had taken them
}

// Stats returns the counters as they stand.
func (c *Cache) Stats() Stats {
	return Stats{
		Hits: c.hits.Load(), Misses: c.misses.Load(),
		Stalled:   time.Duration(c.stalled.Load()),
		Throttled: time.Duration(c.throttled.Load()),
		Used:      c.space.used.Load() * c.config.ChunkSize,
		Limit:     c.space.limit.Load() * c.config.ChunkSize,
		Unsaved:   c.space.unsaved.Load() * c.config.ChunkSize,
		Rewritten: c.rewritten.Load(),
	}
}

// signal wakes everyone who waits for a change.
type signal struct {
	mutex   sync.Mutex
	changed chan struct{}
}

// next returns a channel that closes at the next change. Call it before
// looking at the condition, so that no change slips through.
func (s *signal) next() <-chan struct{} {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.changed == nil {
		s.changed = make(chan struct{})
	}
	return s.changed
}

func (s *signal) fire() {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

func await(ctx context.Context, changed <-chan struct{}) error {
	select {
	case <-changed:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
