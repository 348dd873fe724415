package signature

import "github.com/transpart/transpart/freeblocks/internal/volume"

// Range is a run of bytes on a device.
type Range struct{ Offset, Length int64 }

// Fills reports whether a partition has marks of the format that a whole disk
// of that format would not have left there. It is false for the formats whose
// marks in a partition cannot be taken for the disk's.
func (f Format) Fills(partition *volume.Device) bool {
	return f.fills != nil && f.fills(&probe{dev: partition})
}

// ShowsOutside reports whether a mark of the format may lie outside the ranges.
func (f Format) ShowsOutside(d *volume.Device, ranges []Range) bool {
	p := &probe{dev: d, blank: ranges}
	return f.present(p) || p.err != nil
}
