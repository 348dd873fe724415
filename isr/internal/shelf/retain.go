package shelf

import (
	"context"

	"github.com/transpart/transpart/isr/internal/sealed"
)

// wellFilled is the part of a body below which its blobs are moved to join others.
const wellFilled = bodySize / 8 * 7

// Room is about what a shelf of a given size holds: each segment ends with a gap
// too short for the next blob.
func Room(size int64) int64 { return size / SegmentSize * (bodySize - 64<<10) }

// Cost is how much of Room a blob takes. A header lists only so many.
func Cost(size int) int64 { return int64(max(size, bodySize/maxEntries)) }

// Retain drops every blob but the wanted ones that pass their check, and closes
// the gaps. Nothing else may use the Shelf meanwhile.
func (s *Shelf) Retain(ctx context.Context, wanted []sealed.Key) error {
	keys := make(map[sealed.Tag]sealed.Key, len(wanted))
	for _, key := range wanted {
		keys[s.store.Tag(key[:])] = key
	}
	var listed []int
	for i, g := range s.segments {
		if len(g.entries) > 0 {
			listed = append(listed, i)
		}
	}
	s.open = noSegment
	for _, i := range listed {
		if err := context.Cause(ctx); err != nil {
			return err
		}
		if err := s.sift(i, keys); err != nil {
			return err
		}
	}
	return nil
}

func (s *Shelf) sift(i int, keys map[sealed.Tag]sealed.Key) error {
	type survivor struct {
		key  sealed.Key
		blob []byte
	}
	var good []survivor
	for tag, at := range s.placesIn(i) {
		if key, wanted := keys[tag]; wanted && s.places[tag] == at {
			if blob := s.read(at); s.store.Check(key, blob) {
				good = append(good, survivor{key, blob})
			}
		}
	}
	if g := s.segments[i]; len(good) == len(g.entries) && (g.filled >= wellFilled || len(good) == maxEntries) {
		return nil
	}
	s.clear(i)
	if err := s.writeHeader(i); err != nil {
		return err
	}
	for _, kept := range good {
		if err := s.Add(kept.key, kept.blob); err != nil {
			return err
		}
	}
	return nil
}
