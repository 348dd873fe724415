package parttable

import (
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

const (
	mbrSize        = 512
	mbrSignature   = 0xAA55
	typeProtective = 0xEE
	firstLogical   = 5
	maxLogical     = 256 // as many as Linux shows
)

// mbr is a master boot record, or a link in the chain of logical partitions.
type mbr struct {
	BootCode  [446]byte
	Entries   [4]mbrEntry
	Signature uint16
}

type mbrEntry struct {
	BootIndicator uint8
	StartingCHS   [3]byte
	OSType        uint8
	EndingCHS     [3]byte
	StartingLBA   uint32
	SizeInLBA     uint32
}

func decodeMBR(sector []byte) mbr { return volume.Decode[mbr](sector, binary.LittleEndian) }

func (e mbrEntry) extended() bool { return e.OSType == 0x05 || e.OSType == 0x0F || e.OSType == 0x85 }

// census counts the entries that announce a GPT, and the others. A
// filesystem's boot sector has the same signature, but no entries.
func (m mbr) census() (protective, others int) {
	if m.Signature != mbrSignature {
		return 0, 0
	}
	atStart := 0
	for _, e := range m.Entries {
		switch {
		case e.BootIndicator&0x7F != 0:
			return 0, 0
		case e.OSType == typeProtective:
			protective++
		case e.SizeInLBA != 0:
			others++
			if e.StartingLBA == 0 {
				atStart++
			}
		}
	}
	// Some FAT formatters describe a bare volume as its own only partition.
	if others == 1 && atStart == 1 && protective == 0 {
		return 0, 0
	}
	return protective, others
}

// disguisedMBR returns a table that census took for boot code, if one of its
// entries leads to a volume. Linux would ignore it, but not every system does.
func disguisedMBR(d *volume.Device, record mbr, sectorSize int64, recognised func(Partition) bool) *Table {
	if record.Signature != mbrSignature {
		return nil
	}
	t := inferMBR(d, record, sectorSize, recognised)
	if !slices.ContainsFunc(t.Partitions, func(p Partition) bool { return p.Offset > 0 && recognised(p) }) {
		return nil
	}
	t.Refusal = damaged("a boot flag is invalid")
	return t
}

// inferMBR reads the table with the sector size under which it holds the most volumes.
func inferMBR(d *volume.Device, record mbr, sectorSize int64, recognised func(Partition) bool) *Table {
	if sectorSize != 0 {
		return readMBR(d, record, sectorSize)
	}
	small, large := readMBR(d, record, 512), readMBR(d, record, 4096)
	score := func(t *Table) (volumes int) {
		for _, p := range t.Partitions {
			if recognised(p) {
				volumes++
			}
		}
		return volumes
	}
	smallScore, largeScore := score(small), score(large)
	if largeScore > smallScore {
		small, large = large, small
	}
	if min(smallScore, largeScore) > 0 {
		small.Rivals = large.Partitions
		fits := !slices.ContainsFunc(large.Partitions, func(p Partition) bool { return !d.Holds(p.Offset, p.Size) })
		if fits && smallScore == largeScore {
			small.Refusal = twoTables("the MBR fits sectors of both 512 and 4096 bytes")
		}
	}
	return small
}

func readMBR(d *volume.Device, record mbr, sectorSize int64) *Table {
	t := &Table{Type: "mbr"}
	reserved := []span{{0, sectorSize}}
	var logical []Partition
	var containers []span
	for i, e := range record.Entries {
		if e.SizeInLBA == 0 || e.OSType == typeProtective {
			continue
		}
		p := e.partition(i+1, 0, sectorSize)
		if !e.extended() {
			t.Partitions = append(t.Partitions, p)
			continue
		}
		if len(containers) > 0 {
			t.Refusal = damaged("it has two extended partitions")
		}
		containers = append(containers, span{p.Offset, p.Size})
		chain, links, err := readChain(d, p, sectorSize, firstLogical+len(logical))
		logical, reserved = append(logical, chain...), append(reserved, links...)
		t.Refusal = cmp.Or(t.Refusal, err)
	}
	for i, p := range t.Partitions {
		if p.overlapsAny(containers) {
			t.Partitions[i].Refusal = errOverlap
		}
	}
	t.Partitions = append(t.Partitions, logical...)
	t.checkPositions(d, reserved)
	return t
}

func (e mbrEntry) partition(number int, base, sectorSize int64) Partition {
	role := mbrRole(e.OSType)
	return Partition{
		Number: number, Offset: base + int64(e.StartingLBA)*sectorSize, Size: int64(e.SizeInLBA) * sectorSize,
		NotLinux: role.notLinux, Refusal: role.refusal,
	}
}

// readChain returns the logical partitions, and the sectors that link them.
func readChain(d *volume.Device, container Partition, sectorSize int64, number int) (logical []Partition, links []span, err error) {
	end := container.Offset + container.Size
	for at := container.Offset; ; {
		link := span{at, sectorSize}
		if slices.Contains(links, link) || len(links) == maxLogical {
			return logical, links, damaged("the chain of logical partitions loops")
		}
		if at >= end {
			return logical, links, damaged("the chain of logical partitions leaves its container")
		}
		links = append(links, link)
		sector, err := d.Read(at, mbrSize)
		if err != nil {
			return logical, links, err
		}
		record := decodeMBR(sector)
		if record.Signature != mbrSignature {
			if len(links) == 1 && volume.IsZero(sector) {
				return nil, links, nil // a container that was never filled
			}
			return logical, links, damaged("the chain of logical partitions is broken")
		}
		var next []int64
		for _, e := range record.Entries {
			switch {
			case e.SizeInLBA == 0:
			case e.extended():
				next = append(next, container.Offset+int64(e.StartingLBA)*sectorSize)
			default:
				p := e.partition(number+len(logical), at, sectorSize)
				if p.Offset+p.Size > end {
					p.Refusal = errOverlap
				}
				logical = append(logical, p)
			}
		}
		if len(next) > 1 {
			return logical, links, damaged("the chain of logical partitions forks")
		}
		if len(next) == 0 {
			return logical, links, nil
		}
		at = next[0]
	}
}
