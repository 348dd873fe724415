package freeblocks

import (
	"slices"
	"sort"

	"github.com/transpart/transpart/freeblocks/internal/placement"
)

// Trim applies Options.Want to a finished report on the given disks, for a
// caller that learns what it can use only after the scan.
func (report *Report) Trim(disks []Disk, want int64) Report {
	r := *report
	index := func(name string) int { return slices.IndexFunc(disks, func(d Disk) bool { return d.Name == name }) }
	var lenders []lender
	r.Volumes = slices.Clone(r.Volumes)
	for i, v := range r.Volumes {
		if v.LentBytes > 0 {
			for _, span := range v.Spans {
				lenders = append(lenders, lender{placement.Place{Disk: index(span.Disk), Offset: span.Offset}, i})
			}
		}
		r.Volumes[i].LentBytes = 0
	}
	slices.SortFunc(lenders, func(a, b lender) int { return inDiskOrder(a.start(), b.start()) })

	var candidates []candidate
	for _, extent := range r.Extents {
		c := candidate{Piece: placement.Piece{Place: placement.Place{Disk: index(extent.Disk), Offset: extent.Offset}, Length: extent.Length}}
		for _, mirror := range extent.Mirrors {
			c.Mirrors = append(c.Mirrors, placement.Place{Disk: index(mirror.Disk), Offset: mirror.Offset})
		}
		// The volumes that lend do not overlap, so the last span to start holds the extent.
		c.volume = lenders[sort.Search(len(lenders), func(i int) bool { return inDiskOrder(lenders[i].start(), c) > 0 })-1].volume
		candidates = append(candidates, c)
	}
	r.Extents, r.TotalBytes = []Extent{}, 0
	r.add(choose(candidates, disks, Options{Want: want, MaxExtents: NoLimit}), disks)
	return r
}

// lender is the start of a span of a volume that lends.
type lender struct {
	placement.Place
	volume int
}

func (l lender) start() candidate { return candidate{Piece: placement.Piece{Place: l.Place}} }
