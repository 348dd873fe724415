// Package parttable reads MBR and GPT partition tables.
package parttable

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// Table is all that a disk's partition tables say.
type Table struct {
	// Type is "mbr" or "gpt".
	Type       string
	Partitions []Partition
	// Rivals are the partitions of other readings of the disk. They never
	// lend, but a sleeping system may be in one.
	Rivals []Partition
	// Refusal, if set, holds for every partition.
	Refusal error
}

// Partition is a range of a disk, in bytes. It may pass the disk's end.
type Partition struct {
	Number       int
	Offset, Size int64
	// NotLinux is set where the type rules out a Linux filesystem.
	NotLinux bool
	// Refusal is set where the type or the position forbids lending.
	Refusal error
}

// span is a range of bytes that a table itself occupies.
type span struct{ offset, size int64 }

var errOverlap = volume.Refuse(volume.Ambiguous, "This partition overlaps another, or the partition table itself. Ask the PC's owner to back up the disk and repair its partition table.")

func damaged(detail string) error {
	return volume.Refuse(volume.Inconsistent, "This disk's partition table is damaged (%s). Ask the PC's owner to back up the disk and repair the table.", detail)
}

func twoTables(detail string) error {
	return volume.Refuse(volume.Ambiguous, "This disk has partition tables that disagree (%s). Ask the PC's owner to check them with gdisk, or use another disk.", detail)
}

// Read returns the disk's table, or nil if it has none. With a sectorSize of
// 0 it is inferred, for an MBR from the places where recognised finds a volume.
func Read(d *volume.Device, sectorSize int64, recognised func(Partition) bool) (*Table, error) {
	if d.Size < 2*mbrSize {
		return nil, nil
	}
	sector, err := d.Read(0, mbrSize)
	if err != nil {
		return nil, err
	}
	record := decodeMBR(sector)
	gpt, err := findGPT(d, sectorSize)
	if err != nil {
		return nil, err
	}
	protective, others := record.census()
	if others == 0 {
		switch {
		case gpt != nil && protective == 0:
			gpt.Refusal = twoTables("a GPT is there, but the first sector does not announce it")
		case gpt == nil && protective > 0:
			gpt = &Table{Type: "gpt", Refusal: damaged("both copies of the GPT are missing")}
		case gpt == nil:
			return disguisedMBR(d, record, sectorSize, recognised), nil
		}
		return gpt, nil
	}
	mbr := inferMBR(d, record, sectorSize, recognised)
	switch {
	case gpt != nil && protective > 0:
		gpt.Refusal = twoTables("a hybrid of MBR and GPT")
		gpt.Rivals = slices.Concat(gpt.Rivals, mbr.Partitions, mbr.Rivals)
		return gpt, nil
	case gpt != nil:
		mbr.Refusal = twoTables("an old GPT lies under the MBR")
		mbr.Rivals = slices.Concat(mbr.Rivals, gpt.Partitions, gpt.Rivals)
	case protective > 0:
		mbr.Refusal = twoTables("the MBR announces a GPT that is missing")
	}
	return mbr, nil
}

// checkPositions refuses the partitions that pass the disk's end, or overlap
// each other or a reserved span.
func (t *Table) checkPositions(d *volume.Device, reserved []span) {
	for i := range t.Partitions {
		p := &t.Partitions[i]
		if p.overlapsAny(reserved) {
			p.Refusal = errOverlap
		}
		for j, other := range t.Partitions {
			if i != j && p.overlaps(span{other.Offset, other.Size}) {
				p.Refusal = errOverlap
			}
		}
		if !d.Holds(p.Offset, p.Size) {
			p.Refusal = volume.ErrTruncated
		}
		// A pool of ZFS keeps to its partition. The other layers reach into the rest of the disk.
		if volume.ReasonOf(p.Refusal) == volume.Layered && !errors.Is(p.Refusal, zfs.refusal) {
			t.Refusal = cmp.Or(t.Refusal, p.Refusal)
		}
	}
}

func (p Partition) overlaps(s span) bool {
	return p.Offset < s.offset+s.size && s.offset < p.Offset+p.Size
}

func (p Partition) overlapsAny(spans []span) bool { return slices.ContainsFunc(spans, p.overlaps) }

// bytesOf converts sectors. An absurd count becomes one that no disk holds,
// and that can still be added to another.
func bytesOf(sectors uint64, sectorSize int64) int64 {
	return int64(min(sectors, uint64(math.MaxInt64/4/sectorSize))) * sectorSize
}
