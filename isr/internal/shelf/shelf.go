// Package shelf keeps a store's sealed blobs on a medium that anyone may have
// changed since: a file in a cache folder, or the free blocks of a PC.
//
// Nothing is ever flushed or ordered. A blob is checked whenever it is used, so
// whatever a crash or another system did to the medium costs only a fetch.
package shelf

import (
	"context"
	"errors"
	"io"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/transpart/transpart/isr/internal/sealed"
)

// scanners is how many headers are read at once.
const scanners = 8

// ErrFull means that there is no free segment.
var ErrFull = errors.New("the shelf is full")

// Medium is a file or a device.
type Medium interface {
	io.ReaderAt
	io.WriterAt
}

// Keeping says what becomes of the blobs that the store fetches elsewhere.
type Keeping bool

const (
	// KeepNone leaves the shelf as it is.
	KeepNone Keeping = false
	// KeepRecent adds them, in place of the segments that were used longest ago.
	KeepRecent Keeping = true
)

// Shelf is a sealed.Shelf. Its methods may be called concurrently.
type Shelf struct {
	medium  Medium
	store   sealed.Store
	keeping Keeping

	mu       sync.Mutex
	segments []segment
	places   map[sealed.Tag]place
	open     int // the segment that is being filled, or noSegment
	clock    uint64
}

const noSegment = -1

type place struct{ segment, offset, size int32 }

func (p place) position() int64 { return int64(p.segment)*SegmentSize + headerSize + int64(p.offset) }

// Open finds the segments of a store among the first size bytes of a medium.
func Open(ctx context.Context, medium Medium, size int64, store sealed.Store, keeping Keeping) (*Shelf, error) {
	s := &Shelf{
		medium: medium, store: store, keeping: keeping,
		segments: make([]segment, size/SegmentSize), places: map[sealed.Tag]place{}, open: noSegment,
	}
	var group errgroup.Group
	for first := range scanners {
		group.Go(func() error {
			header := make([]byte, headerSize)
			for i := first; i < len(s.segments) && ctx.Err() == nil; i += scanners {
				if n, _ := medium.ReadAt(header, int64(i)*SegmentSize); n == headerSize {
					s.segments[i] = parseSegment(header, store.Tag)
				}
			}
			return context.Cause(ctx)
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	for i, g := range s.segments {
		s.clock = max(s.clock, g.used)
		for tag, at := range s.placesIn(i) {
			// The later copy was made because the earlier one was bad.
			if other, twice := s.places[tag]; !twice || s.segments[other.segment].used <= g.used {
				s.places[tag] = at
			}
		}
	}
	return s, nil
}

// placesIn yields what a segment's header lists.
func (s *Shelf) placesIn(i int) func(func(sealed.Tag, place) bool) {
	return func(yield func(sealed.Tag, place) bool) {
		at := place{segment: int32(i)}
		for _, e := range s.segments[i].entries {
			if at.size = int32(e.size); !yield(e.tag, at) {
				return
			}
			at.offset += at.size
		}
	}
}

// Bytes is the size of all the blobs that are thought to be there.
func (s *Shelf) Bytes() (bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, at := range s.places {
		bytes += int64(at.size)
	}
	return bytes
}

// Has implements sealed.Shelf.
func (s *Shelf) Has(key sealed.Key) bool {
	tag := s.store.Tag(key[:])
	s.mu.Lock()
	defer s.mu.Unlock()
	_, found := s.places[tag]
	return found
}

func (s *Shelf) use(tag sealed.Tag) (place, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	at, found := s.places[tag]
	if found {
		s.touch(int(at.segment))
	}
	return at, found
}

func (s *Shelf) touch(i int) {
	s.clock++
	s.segments[i].used = s.clock
}

func (s *Shelf) read(at place) []byte {
	blob := make([]byte, at.size)
	n, _ := s.medium.ReadAt(blob, at.position()) // what is cut short fails its check
	return blob[:n]
}

// Fetch implements sealed.Source. A blob that is not good is forgotten.
func (s *Shelf) Fetch(_ context.Context, keys []sealed.Key, offer func(int, []byte) (bool, error)) error {
	for i, key := range keys {
		tag := s.store.Tag(key[:])
		at, found := s.use(tag)
		if !found {
			continue
		}
		if good, err := offer(i, s.read(at)); err != nil {
			return err
		} else if !good {
			s.mu.Lock()
			s.forget(tag, at)
			s.mu.Unlock()
		}
	}
	return nil
}

func (s *Shelf) forget(tag sealed.Tag, at place) {
	if s.places[tag] == at {
		delete(s.places, tag)
	}
}

// Keep implements sealed.Shelf.
func (s *Shelf) Keep(key sealed.Key, blob []byte) {
	if s.keeping == KeepRecent {
		_ = s.Add(key, blob) // it will be fetched again
	}
}

// Add writes a blob, unless it is there. It can be found again at once, also after a power cut
// if the medium has got round to writing it.
func (s *Shelf) Add(key sealed.Key, blob []byte) error {
	tag := s.store.Tag(key[:])
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, found := s.places[tag]; found || len(blob) > bodySize {
		return nil
	}
	if s.open == noSegment || !s.segments[s.open].hasRoom(len(blob)) {
		if s.open = s.vacate(); s.open == noSegment {
			return ErrFull
		}
	}
	g := &s.segments[s.open]
	at := place{int32(s.open), int32(g.filled), int32(len(blob))}
	if _, err := s.medium.WriteAt(blob, at.position()); err != nil {
		return err
	}
	g.entries, g.filled = append(g.entries, entry{tag, len(blob)}), g.filled+len(blob)
	s.places[tag] = at
	s.touch(s.open)
	return s.writeHeader(s.open)
}

func (s *Shelf) writeHeader(i int) error {
	_, err := s.medium.WriteAt(s.segments[i].marshal(s.store.Tag), int64(i)*SegmentSize)
	return err
}

// vacate returns an empty segment, or noSegment.
func (s *Shelf) vacate() int {
	oldest := noSegment
	for step := range s.segments {
		i := (s.open + 1 + step) % len(s.segments) // the next is usually free
		if len(s.segments[i].entries) == 0 {
			return i
		} else if oldest == noSegment || s.segments[i].used < s.segments[oldest].used {
			oldest = i
		}
	}
	if s.keeping != KeepRecent || oldest == noSegment {
		return noSegment
	}
	s.clear(oldest)
	return oldest
}

func (s *Shelf) clear(i int) {
	for tag, at := range s.placesIn(i) {
		s.forget(tag, at)
	}
	s.segments[i] = segment{}
}
