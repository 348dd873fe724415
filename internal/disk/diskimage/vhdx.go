package diskimage

import (
	"encoding/binary"
	"fmt"
	"io"
)

// The structures follow [MS-VHDX]. The GUIDs are in the order of their bytes in a file.
const (
	regionTableOffset = 192 << 10
	maxTableEntries   = 2047

	batRegion         = "\x66\x77\xc2\x2d\x23\xf6\x00\x42\x9d\x64\x11\x5e\x9b\xfd\x4a\x08"
	metadataRegion    = "\x06\xa2\x7c\x8b\x90\x47\x9a\x4b\xb8\xfe\x57\x5f\x05\x0f\x88\x6e"
	fileParameters    = "\x37\x67\xa1\xca\x36\xfa\x43\x4d\xb3\xb6\x33\xf0\xaa\x44\xe7\x6b"
	logicalSectorSize = "\x1d\xbf\x41\x81\x6f\xa9\x09\x47\xba\x47\xf2\x33\xa8\xfa\xab\x5f"

	hasParent = 1 << 1
)

type regionEntry struct {
	GUID             [16]byte
	FileOffset       int64
	Length, Required uint32
}

type regionTable struct {
	_          [8]byte
	EntryCount uint32
	_          [4]byte
	Entries    [maxTableEntries]regionEntry
}

type metadataTable struct {
	_          [10]byte
	EntryCount uint16
	_          [20]byte
	Entries    [maxTableEntries]struct {
		ItemID [16]byte
		Offset uint32
		_      [12]byte
	}
}

// vhdxLayout is as much as could be read. Damage is left for QEMU to find.
type vhdxLayout struct {
	bat, metadata regionEntry
	parameters    struct{ BlockSize, Flags uint32 }
	sectorSize    uint32
}

func readVHDX(file io.ReaderAt) (l vhdxLayout) {
	var regions regionTable
	_ = readAt(file, regionTableOffset, binary.LittleEndian, &regions)
	for _, region := range regions.Entries[:min(regions.EntryCount, maxTableEntries)] {
		switch string(region.GUID[:]) {
		case batRegion:
			l.bat = region
		case metadataRegion:
			l.metadata = region
		}
	}
	var items metadataTable
	_ = readAt(file, l.metadata.FileOffset, binary.LittleEndian, &items)
	for _, item := range items.Entries[:min(items.EntryCount, maxTableEntries)] {
		switch offset := l.metadata.FileOffset + int64(item.Offset); string(item.ItemID[:]) {
		case fileParameters:
			_ = readAt(file, offset, binary.LittleEndian, &l.parameters)
		case logicalSectorSize:
			_ = readAt(file, offset, binary.LittleEndian, &l.sectorSize)
		}
	}
	return l
}

func checkVHDX(file io.ReaderAt) error {
	switch l := readVHDX(file); {
	case l.parameters.Flags&hasParent != 0:
		return dependsOn("", mergeMicrosoft)
	case l.sectorSize > 512:
		return fmt.Errorf("it has %d-byte sectors, and a guest's disk has 512-byte sectors; %s", l.sectorSize, copyToSmallSectors)
	}
	return nil
}

// vhdxEnd returns how long the file of an image that QEMU has accepted may be.
func vhdxEnd(file io.ReaderAt) int64 {
	l := readVHDX(file)
	last := max(l.bat.FileOffset+int64(l.bat.Length), l.metadata.FileOffset+int64(l.metadata.Length))
	entries := make([]int64, 512)
	for bat := io.NewSectionReader(file, l.bat.FileOffset, int64(l.bat.Length)); binary.Read(bat, binary.LittleEndian, entries) == nil; {
		for _, entry := range entries {
			last = max(last, entry&^(1<<20-1)) // the low bits are the block's state
		}
	}
	return last + int64(l.parameters.BlockSize)
}
