package cache

import (
	"iter"
	"math/bits"
	"sync"
	"sync/atomic"
)

const (
	regionChunks = 64
	stripeCount  = 256
	sectorSize   = 512
)

// chunkSet has one bit for each chunk of a region.
type chunkSet uint64

// between returns the set of the chunks first to last of a region.
func between(first, last int64) chunkSet {
	return ^chunkSet(0) << first & (^chunkSet(0) >> (regionChunks - 1 - last))
}

func bitOf(chunk int64) chunkSet { return 1 << (chunk % regionChunks) }

func (s chunkSet) count() int64 { return int64(bits.OnesCount64(uint64(s))) }

// region is the state of 64 neighbouring chunks. It exists from their first
// use, so a huge disk costs only what is touched.
type region struct {
	first int64 // its first chunk
	*stripe

	mapped   bool     // chunks that are zeros in the Base have been made present
	present  chunkSet // the live file has all of it, if only as a hole
	partial  chunkSet // the live file has the sectors in written, the Base has the rest
	charged  chunkSet // it takes room in the live file
	fetching chunkSet
	promised chunkSet // room in the Base is set aside for its next write
	written  map[int64]sectorSet

	dirty    chunkSet            // changed since the last snapshot began
	staged   chunkSet            // dirty, and unchanged since Stage took it
	pending  chunkSet            // part of the open snapshot
	frozen   chunkSet            // pending, and the snapshot has yet to read it from the live file
	weighs   chunkSet            // pending, and counted as unsaved
	shadowed map[int64]sectorSet // pending, and kept in the shadow file: these sectors, or all if nil

	// These two change under the read lock.
	recent  atomic.Uint64 // used since eviction last came by
	touched atomic.Uint64 // ever read
}

// stripe is the lock of every 256th region.
type stripe struct {
	sync.RWMutex
	fetched signal
	_       [24]byte // keeps stripes on cache lines of their own
}

func (c *Cache) lockAll() {
	for i := range c.stripes {
		c.stripes[i].Lock()
	}
}

func (c *Cache) unlockAll() {
	for i := range c.stripes {
		c.stripes[i].Unlock()
	}
}

// each yields the numbers of the set's chunks in order.
func (r *region) each(set chunkSet) iter.Seq[int64] {
	return func(yield func(int64) bool) {
		for ; set != 0; set &= set - 1 {
			if !yield(r.first + int64(bits.TrailingZeros64(uint64(set)))) {
				return
			}
		}
	}
}

// zeros is the chunks that are known to hold nothing.
func (r *region) zeros() chunkSet { return r.present &^ r.charged }

// heavy is the dirty chunks that will take room in the Base.
func (r *region) heavy() chunkSet { return r.dirty & r.charged }

// complete notes that the live file now has all of these chunks.
func (r *region) complete(set chunkSet) {
	r.forgetSectors(set)
	r.present |= set
}

func (r *region) forgetSectors(set chunkSet) {
	for chunk := range r.each(set & r.partial) {
		delete(r.written, chunk)
	}
	if r.partial &^= set; r.partial == 0 {
		r.written = nil
	}
}

// regionOf returns the region of a chunk, and makes it if need be.
func (c *Cache) regionOf(chunk int64) *region {
	index := chunk / regionChunks
	if r := c.regions[index].Load(); r != nil {
		return r
	}
	c.inUse.Lock()
	defer c.inUse.Unlock()
	r := c.regions[index].Load()
	if r == nil {
		r = &region{first: index * regionChunks, stripe: &c.stripes[index%stripeCount]}
		c.inUse.regions = append(c.inUse.regions, r)
		c.regions[index].Store(r)
	}
	return r
}

func (c *Cache) regionsInUse() []*region {
	c.inUse.Lock()
	defer c.inUse.Unlock()
	return c.inUse.regions
}

// span is a range of the disk in bytes.
type span struct{ start, end int64 }

func (s span) length() int64 { return s.end - s.start }

func (s span) within(other span) span {
	return span{max(s.start, other.start), min(s.end, other.end)}
}

// of returns the span's part of p, whose first byte is at offset.
func (s span) of(p []byte, offset int64) []byte { return p[s.start-offset : s.end-offset] }

// cut yields the parts of the span between multiples of size.
func (s span) cut(size int64) iter.Seq[span] {
	return func(yield func(span) bool) {
		for start := s.start; start < s.end; {
			end := min(s.end, (start/size+1)*size)
			if !yield(span{start, end}) {
				return
			}
			start = end
		}
	}
}

func (c *Cache) regionSize() int64 { return regionChunks * c.config.ChunkSize }

func (c *Cache) spanOf(chunk int64) span {
	return span{chunk * c.config.ChunkSize, (chunk + 1) * c.config.ChunkSize}
}

// locate returns the region of a span that lies within one, and the chunks that it touches.
func (c *Cache) locate(s span) (*region, chunkSet) {
	first, last := s.start/c.config.ChunkSize, (s.end-1)/c.config.ChunkSize
	return c.regionOf(first), between(first%regionChunks, last%regionChunks)
}

// sectorSet has one bit for each sector of a chunk.
type sectorSet []uint64

func (s sectorSet) has(sector int64) bool { return s[sector/64]&(1<<(sector%64)) != 0 }

func (s sectorSet) add(sector int64) { s[sector/64] |= 1 << (sector % 64) }

func (s sectorSet) count() (sectors int64) {
	for _, word := range s {
		sectors += int64(bits.OnesCount64(word))
	}
	return sectors
}

// runs yields the parts of a chunk, as bytes from its start, whose sectors are
// in the set or are not.
func (s sectorSet) runs(chunkSize int64, in bool) iter.Seq[span] {
	return func(yield func(span) bool) {
		sectors := chunkSize / sectorSize
		for start := int64(0); start < sectors; {
			end := start + 1
			for end < sectors && s.has(end) == s.has(start) {
				end++
			}
			if s.has(start) == in && !yield(span{start * sectorSize, end * sectorSize}) {
				return
			}
			start = end
		}
	}
}
