// Package partlist lists the partitions of a stick or of a guest's disk, to
// find something in them. It does not judge a table, so it is not for host disks.
package partlist

import (
	"encoding/binary"
	"io"
	"slices"
)

// Partition is a range of a disk, in bytes.
type Partition struct {
	Offset, Size int64
	// EFI marks an EFI system partition.
	EFI bool
}

type gptHeader struct {
	Signature                [8]byte
	_                        [24]byte
	AlternateLBA             int64
	_                        [32]byte
	PartitionEntryLBA        int64
	NumberOfPartitionEntries uint32
	SizeOfPartitionEntry     uint32
}

type gptEntry struct {
	PartitionTypeGUID      [16]byte
	UniquePartitionGUID    [16]byte
	StartingLBA, EndingLBA int64
}

const (
	maxEntries    = 1024
	efiSystemGUID = "\x28\x73\x2a\xc1\x1f\xf8\xd2\x11\xba\x4b\x00\xa0\xc9\x3e\xc9\x3b"
)

type mbr struct {
	_       [446]byte
	Records [4]struct {
		BootIndicator          uint8
		_                      [3]byte
		OSType                 uint8
		_                      [3]byte
		StartingLBA, SizeInLBA uint32
	}
	Signature uint16
}

// Table is what a disk's partition table says.
type Table struct {
	Partitions []Partition
	// SectorSize is the unit that the table counts in, or 0 if there is no table.
	SectorSize int64
	// BackupEnd is where a GPT expects its second copy, and so the disk, to end.
	BackupEnd int64
}

// End is where the last partition ends.
func (t Table) End() (end int64) {
	for _, p := range t.Partitions {
		end = max(end, p.Offset+p.Size)
	}
	return end
}

// Read returns a disk's GPT, or else the primary partitions of its MBR.
func Read(disk io.ReaderAt) Table {
	gpt := readGPT(disk)
	if gpt.Partitions != nil {
		return gpt
	}
	small, large := readMBR(disk, 512), readMBR(disk, 4096)
	startsVolume := func(p Partition) bool { return StartsVolume(disk, p.Offset) }
	switch {
	case small.Partitions == nil:
		return gpt
	// An MBR does not state its unit, so only the place of its volumes can tell.
	case !slices.ContainsFunc(small.Partitions, startsVolume) && slices.ContainsFunc(large.Partitions, startsVolume):
		return large
	}
	return small
}

func readMBR(disk io.ReaderAt, sector int64) Table {
	var records mbr
	if binary.Read(io.NewSectionReader(disk, 0, 512), binary.LittleEndian, &records) != nil || records.Signature != 0xaa55 {
		return Table{}
	}
	const protective, efiSystem = 0xee, 0xef
	table := Table{SectorSize: sector}
	for _, r := range records.Records {
		if r.BootIndicator&0x7f != 0 {
			return Table{} // the boot sector of a bare volume
		}
		if r.OSType != 0 && r.OSType != protective {
			table.Partitions = append(table.Partitions, Partition{int64(r.StartingLBA) * sector, int64(r.SizeInLBA) * sector, r.OSType == efiSystem})
		}
	}
	return table
}

// GPT returns the partitions in a disk's primary GPT, or none.
func GPT(disk io.ReaderAt) []Partition { return readGPT(disk).Partitions }

func readGPT(disk io.ReaderAt) Table {
	for _, sector := range []int64{512, 4096} {
		var header gptHeader
		if binary.Read(io.NewSectionReader(disk, sector, sector), binary.LittleEndian, &header) != nil || string(header.Signature[:]) != "EFI PART" {
			continue
		}
		table := Table{SectorSize: sector, BackupEnd: (header.AlternateLBA + 1) * sector}
		for i := range int64(min(header.NumberOfPartitionEntries, maxEntries)) {
			var entry gptEntry
			offset := header.PartitionEntryLBA*sector + i*int64(header.SizeOfPartitionEntry)
			if offset < 0 || binary.Read(io.NewSectionReader(disk, offset, 128), binary.LittleEndian, &entry) != nil {
				break
			}
			if entry.PartitionTypeGUID != [16]byte{} && entry.StartingLBA > 0 && entry.EndingLBA >= entry.StartingLBA {
				table.Partitions = append(table.Partitions, Partition{entry.StartingLBA * sector, (entry.EndingLBA - entry.StartingLBA + 1) * sector, string(entry.PartitionTypeGUID[:]) == efiSystemGUID})
			}
		}
		return table
	}
	return Table{}
}
