package devmapper

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/transpart/transpart/freeblocks"
)

// place is a range of bytes on one disk.
type place struct {
	disk           string
	offset, length int64
}

func (p place) end() int64 { return p.offset + p.length }

func (p place) String() string {
	return fmt.Sprintf("the %d bytes at %d on %s", p.length, p.offset, p.disk)
}

func inDiskOrder(a, b place) int {
	return cmp.Or(cmp.Compare(a.disk, b.disk), cmp.Compare(a.offset, b.offset))
}

// copies returns every place that a write to the extent reaches.
func copies(extent freeblocks.Extent) []place {
	places := []place{{extent.Disk, extent.Offset, extent.Length}}
	for _, m := range extent.Mirrors {
		places = append(places, place{m.Disk, m.Offset, extent.Length})
	}
	return places
}

// check is the last look at a report before it becomes a table. It shares no
// code with the scanner, whose mistakes it is here to catch.
func check(report freeblocks.Report) error {
	var places []place
	for _, extent := range report.Extents {
		places = append(places, copies(extent)...)
	}
	slices.SortFunc(places, inDiskOrder)
	if err := errors.Join(checkPlaces(places), checkVolumes(places, report.Volumes)); err != nil {
		return fmt.Errorf("the scan's result is not safe to use, so nothing was borrowed; please report this: %w", err)
	}
	return nil
}

func checkPlaces(places []place) error {
	for i, p := range places {
		switch {
		case p.offset < 0 || p.length <= 0 || p.end() < 0:
			return fmt.Errorf("%v are not on a disk", p)
		case p.offset%sectorSize != 0 || p.length%blockSize != 0:
			return fmt.Errorf("%v are not whole blocks", p)
		case i > 0 && places[i-1].disk == p.disk && places[i-1].end() > p.offset:
			return fmt.Errorf("%v overlap %v", p, places[i-1])
		}
	}
	return nil
}

// checkVolumes wants each place wholly inside one volume that lends.
func checkVolumes(places []place, volumes []freeblocks.Volume) error {
	inside := make([]bool, len(places))
	for _, volume := range volumes {
		if volume.Verdict != freeblocks.Lend {
			continue
		}
		for _, span := range joinedSpans(volume) {
			i, _ := slices.BinarySearchFunc(places, span, inDiskOrder)
			for ; i < len(places) && places[i].disk == span.disk && places[i].end() <= span.end(); i++ {
				inside[i] = true
			}
		}
	}
	if i := slices.Index(inside, false); i >= 0 {
		return fmt.Errorf("%v are not inside a volume that lends", places[i])
	}
	return nil
}

// joinedSpans merges those of a volume's spans that touch.
func joinedSpans(volume freeblocks.Volume) []place {
	var spans, joined []place
	for _, s := range volume.Spans {
		spans = append(spans, place{s.Disk, s.Offset, s.Length})
	}
	slices.SortFunc(spans, inDiskOrder)
	for _, s := range spans {
		if last := len(joined) - 1; last >= 0 && joined[last].disk == s.disk && joined[last].end() == s.offset {
			joined[last].length += s.length
		} else {
			joined = append(joined, s)
		}
	}
	return joined
}
