// Package freeblocks finds the space on a PC's disks that can be overwritten
// without harm to its owner.
//
// It sees disks only as [io.ReaderAt], and it is an allow-list: a volume lends
// only when its format is understood, it was shut down cleanly, and its record
// of free space agrees with everything that owns space. A sleeping system on
// any disk vetoes the whole host.
package freeblocks

import "io"

const (
	// Alignment divides the offset and the length of every extent.
	Alignment = 4096
	// DefaultMinExtent keeps seeks rare on a device made of extents.
	DefaultMinExtent = 4 << 20
	// DefaultMaxExtents keeps a device-mapper table to tens of megabytes.
	DefaultMaxExtents = 100_000
	// NoLimit as Options.MaxExtents keeps every extent.
	NoLimit = -1
)

// Disk is one disk of a host: partitioned, or a bare volume.
type Disk struct {
	// Name stands for the disk in the report, and must be unique.
	Name string
	Data io.ReaderAt
	Size int64
	// SectorSize is the logical sector size. With 0, as for an image file, it
	// is inferred from the partition table.
	SectorSize int
	Medium     Medium
	// Unavailable, if not empty, says why the disk may not lend, as a sentence
	// of cause and one of remedy. Its volumes are refused as InUse with that
	// message, and are still searched for a sleeping system.
	Unavailable string
}

// Medium is what a disk is made of.
type Medium int

// The known media, fastest first. An unknown one counts as the slowest.
const (
	UnknownMedium Medium = iota
	NVMe
	SSD
	Rotating
)

// Options choose among the free space. The zero value keeps the largest
// DefaultMaxExtents extents of at least DefaultMinExtent bytes.
type Options struct {
	MinExtent  int64
	MaxExtents int
	// Want, if positive, is all that the caller can use. Faster disks are then
	// used before slower ones, and the last extent taken is cut to fit, even
	// below MinExtent.
	Want int64
	// HibernateLocation is the text of systemd's EFI variable of that name, if
	// the firmware holds one. It can outlast the sleep, so the place that it names
	// is read. The host is vetoed unless that place is found and holds no image.
	HibernateLocation string
	// Unseen, if not empty, says why a disk of the host cannot be scanned, as a
	// sentence of cause and one of remedy. It vetoes the host, as sleep does.
	Unseen string
	// FirmwareHibernated reports that the firmware holds a HibernateLocation
	// whose text is not known. It vetoes the host.
	FirmwareHibernated bool
	// Keys, if not nil, unlock encrypted volumes. One that they do not open is refused.
	Keys *Keys
	// KeyMemory, if positive, is the most bytes that trying a key may take.
	// It never takes more than 1 GiB.
	KeyMemory int64
}
