// Package partlist lists the partitions of a stick or of a guest's disk, to
// find something in them. It does not judge a table, so it is not for host disks.
package partlist

import (
	"encoding/binary"
	"io"
)

// Partition is a range of a disk, in bytes.
type Partition struct {
	Offset, Size int64
	// EFI marks an EFI system partition.
	EFI bool
}

type gptHeader struct {
	Signature                [8]byte
	_                        [64]byte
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

// Read returns the partitions of a disk's GPT, or else the primary ones of its MBR.
func Read(disk io.ReaderAt) []Partition {
	if partitions := GPT(disk); partitions != nil {
		return partitions
	}
	var table mbr
	if binary.Read(io.NewSectionReader(disk, 0, 512), binary.LittleEndian, &table) != nil || table.Signature != 0xaa55 {
		return nil
	}
	const protective, efiSystem = 0xee, 0xef
	var partitions []Partition
	for _, r := range table.Records {
		if r.BootIndicator&0x7f != 0 {
			return nil // the boot sector of a bare volume
		}
		if r.OSType != 0 && r.OSType != protective {
			partitions = append(partitions, Partition{int64(r.StartingLBA) * 512, int64(r.SizeInLBA) * 512, r.OSType == efiSystem})
		}
	}
	return partitions
}

// GPT returns the partitions in a disk's primary GPT, or none.
func GPT(disk io.ReaderAt) []Partition {
	for _, sector := range []int64{512, 4096} {
		var header gptHeader
		if binary.Read(io.NewSectionReader(disk, sector, sector), binary.LittleEndian, &header) != nil || string(header.Signature[:]) != "EFI PART" {
			continue
		}
		var partitions []Partition
		for i := range int64(min(header.NumberOfPartitionEntries, maxEntries)) {
			var entry gptEntry
			offset := header.PartitionEntryLBA*sector + i*int64(header.SizeOfPartitionEntry)
			if offset < 0 || binary.Read(io.NewSectionReader(disk, offset, 128), binary.LittleEndian, &entry) != nil {
				break
			}
			if entry.PartitionTypeGUID != [16]byte{} && entry.StartingLBA > 0 && entry.EndingLBA >= entry.StartingLBA {
				partitions = append(partitions, Partition{entry.StartingLBA * sector, (entry.EndingLBA - entry.StartingLBA + 1) * sector, string(entry.PartitionTypeGUID[:]) == efiSystemGUID})
			}
		}
		return partitions
	}
	return nil
}
