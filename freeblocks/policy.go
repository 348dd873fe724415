package freeblocks

import (
	"cmp"
	"container/heap"
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/placement"
)

// candidate is an aligned piece of free space that may become an extent.
type candidate struct {
	placement.Piece
	volume int
}

func inDiskOrder(a, b candidate) int {
	return cmp.Or(cmp.Compare(a.Disk, b.Disk), cmp.Compare(a.Offset, b.Offset))
}

func largestFirst(a, b candidate) int {
	return cmp.Or(cmp.Compare(b.Length, a.Length), inDiskOrder(a, b))
}

// largest keeps the largest pieces that it is offered. Once full, it is a heap
// with the smallest on top.
type largest struct {
	options Options
	kept    []candidate
}

func (l *largest) offer(p placement.Piece) {
	skip := -p.Offset & (Alignment - 1)
	p.Offset, p.Length = p.Offset+skip, (p.Length-skip)&^(Alignment-1)
	if p.Length < l.options.MinExtent {
		return
	}
	for i := range p.Mirrors {
		p.Mirrors[i].Offset += skip
	}
	switch c := (candidate{Piece: p}); {
	case len(l.kept) != l.options.MaxExtents:
		if len(l.kept) == cap(l.kept) { // append alone would copy a long list five times over
			l.kept = slices.Grow(l.kept, len(l.kept))
		}
		if l.kept = append(l.kept, c); len(l.kept) == l.options.MaxExtents {
			heap.Init(l)
		}
	case largestFirst(c, l.kept[0]) < 0:
		l.kept[0] = c
		heap.Fix(l, 0)
	}
}

func (l *largest) Len() int           { return len(l.kept) }
func (l *largest) Less(i, j int) bool { return largestFirst(l.kept[i], l.kept[j]) > 0 }
func (l *largest) Swap(i, j int)      { l.kept[i], l.kept[j] = l.kept[j], l.kept[i] }
func (l *largest) Push(any)           { panic("the heap has a fixed size") }
func (l *largest) Pop() any           { panic("the heap has a fixed size") }

// choose applies the allocation policy, and returns its choice in disk order.
func choose(candidates []candidate, disks []Disk, options Options) []candidate {
	if options.Want == 0 && (options.MaxExtents == NoLimit || len(candidates) <= options.MaxExtents) {
		slices.SortFunc(candidates, inDiskOrder)
		return candidates
	}
	slices.SortFunc(candidates, largestFirst)
	chosen, total := take(candidates, options)
	if options.Want > 0 {
		slices.SortStableFunc(candidates, func(a, b candidate) int { return cmp.Compare(slowness(a, disks), slowness(b, disks)) })
		// Speed gives way only where small extents on a fast disk would fill the table too soon.
		if fast, fastTotal := take(candidates, options); fastTotal >= total {
			chosen = fast
		}
	}
	slices.SortFunc(chosen, inDiskOrder)
	return chosen
}

// take takes candidates from the front until a limit is reached.
func take(candidates []candidate, options Options) (taken []candidate, total int64) {
	for _, c := range candidates {
		if options.Want > 0 {
			c.Length = min(c.Length, (options.Want-total)&^(Alignment-1))
		}
		if len(taken) == options.MaxExtents || c.Length == 0 {
			break
		}
		taken, total = append(taken, c), total+c.Length
	}
	return taken, total
}

// slowness ranks a piece by the slowest disk that a write to it must reach.
func slowness(c candidate, disks []Disk) Medium {
	rank := func(place placement.Place) Medium { return cmp.Or(disks[place.Disk].Medium, Rotating+1) }
	slowest := rank(c.Place)
	for _, mirror := range c.Mirrors {
		slowest = max(slowest, rank(mirror))
	}
	return slowest
}
