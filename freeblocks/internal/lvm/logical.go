package lvm

import (
	"cmp"
	"math"
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/placement"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

var (
	errMissing  = volume.Refuse(volume.Truncated, "Part of this LVM volume is on a disk that is missing. Connect all of the PC's disks, or use another volume.")
	errSegments = volume.Damaged("the LVM segments do not add up")
	errStacked  = volume.Refuse(volume.Layered, "This LVM volume is part of a snapshot, cache, pool or mirror, or is being moved. Use another volume or PC.")
)

// maxBytes is more than any volume has, and leaves room to add sizes.
const maxBytes = math.MaxInt64 / 4

// area is the extents of a physical volume.
type area struct {
	extents placement.Layout
	count   int64
	refusal error
	taken   [][2]int64 // first extent and count
}

// mapper lays out the logical volumes of one group.
type mapper struct {
	extentSize int64
	areas      map[string]*area
	// stacked are the names that a segment refers to, other than physical volumes.
	stacked map[string]bool
}

func (m *mapper) newArea(pv *section, found *Physical) *area {
	start, count := pv.number("pe_start")*sectorSize, pv.number("pe_count")
	if start < 0 || count < 0 || count > maxBytes/m.extentSize {
		return &area{extents: placement.Missing(0), refusal: errSegments}
	}
	size := count * m.extentSize
	a := &area{extents: placement.Missing(size), count: count, refusal: errMissing}
	if found == nil {
		return a
	}
	present := placement.Slice(found.Device, start, size)
	a.extents = placement.Concat([]placement.Layout{present, placement.Missing(size - present.Size())})
	switch flags := pv.texts("status", "flags"); {
	case slices.Contains(flags, "MISSING"):
	case start != found.dataStart || slices.ContainsFunc(found.reserved, func(r diskLocn) bool { return r.Offset < start+size && start < r.Offset+r.Size }):
		a.refusal = volume.Damaged("the LVM extents are not where the label says")
	case present.Size() < size:
		a.refusal = volume.ErrTruncated
	default:
		a.refusal = checkFlags(append(flags, "WRITE"), "ALLOCATABLE", "EXPORTED")
	}
	return a
}

// noteStacking finds the origins, stores, images and logs that other volumes
// are made of. Any name in a segment counts, so that new kinds are covered.
func (m *mapper) noteStacking(lv *section) {
	for _, segment := range lv.children {
		for key, values := range segment.settings {
			for _, v := range values {
				if key != "type" && key != "tags" && !v.isNumber && (key != "stripes" || m.areas[v.text] == nil) {
					m.stacked[v.text] = true
				}
			}
		}
	}
}

func (m *mapper) logical(lv *section) Logical {
	flags := lv.texts("status", "flags")
	l := Logical{Internal: !slices.Contains(flags, "VISIBLE")}
	var parts []placement.Layout
	var next int64
	for _, segment := range lv.children {
		count := segment.number("extent_count")
		if segment.number("start_extent") != next || count <= 0 || count > maxBytes/m.extentSize-next {
			l.Refusal = errSegments
			break
		}
		part, err := m.segment(segment, count)
		if part == nil {
			part = placement.Missing(count * m.extentSize)
		}
		parts, next, l.Refusal = append(parts, part), next+count, cmp.Or(l.Refusal, err)
	}
	if lv.number("segment_count") != int64(len(parts)) {
		l.Refusal = cmp.Or(l.Refusal, errSegments)
	}
	if l.Internal || m.stacked[lv.name] {
		l.Refusal = errStacked
	}
	l.Layout = placement.Concat(parts)
	l.Refusal = cmp.Or(l.Refusal, checkFlags(flags, "VISIBLE", "FIXED_MINOR", "ACTIVATION_SKIP", "NOAUTOACTIVATE"))
	return l
}

// segment may return a layout together with a refusal.
func (m *mapper) segment(segment *section, count int64) (whole placement.Layout, refusal error) {
	if kind := segment.text("type"); kind != "striped" {
		return nil, volume.Refuse(volume.Layered, "This LVM volume is of the kind %q, whose free space cannot be written directly. Use another volume or PC.", kind)
	}
	stripes, width := segment.settings["stripes"], segment.number("stripe_count")
	if width < 1 || int64(len(stripes)) != 2*width || count%width != 0 {
		return nil, errSegments
	}
	var parts []placement.Layout
	for pair := range slices.Chunk(stripes, 2) {
		a, first, length := m.areas[pair[0].text], pair[1].number, count/width
		if a == nil {
			return nil, errStacked
		}
		if !pair[1].isNumber || first < 0 || first > a.count-length {
			return nil, errSegments
		}
		a.taken, refusal = append(a.taken, [2]int64{first, length}), cmp.Or(refusal, a.refusal)
		parts = append(parts, placement.Slice(a.extents, first*m.extentSize, length*m.extentSize))
	}
	if width == 1 {
		return parts[0], refusal
	}
	chunk := segment.number("stripe_size") * sectorSize
	if chunk <= 0 || parts[0].Size()%chunk != 0 {
		return nil, errSegments
	}
	return placement.Stripe(parts, chunk), refusal
}

// overlap refuses a group in which two segments share an extent.
func (m *mapper) overlap() error {
	for _, a := range m.areas {
		slices.SortFunc(a.taken, func(x, y [2]int64) int { return cmp.Compare(x[0], y[0]) })
		for i := 1; i < len(a.taken); i++ {
			if a.taken[i-1][0]+a.taken[i-1][1] > a.taken[i][0] {
				return volume.Damaged("two LVM volumes share an extent")
			}
		}
	}
	return nil
}
