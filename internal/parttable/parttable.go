// Package parttable lists the partitions of a stick or of a guest's disk, to
// find something in them. It does not judge a table, so it is not for host disks.
package parttable

import (
	"encoding/binary"
	"io"
)

// Partition is a range of a disk, in bytes.
type Partition struct {
	Offset, Size int64
	// Type is the type GUID as it is stored, which reads as text for some.
	Type [16]byte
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

const maxEntries = 1024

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
				partitions = append(partitions, Partition{entry.StartingLBA * sector, (entry.EndingLBA - entry.StartingLBA + 1) * sector, entry.PartitionTypeGUID})
			}
		}
		return partitions
	}
	return nil
}
