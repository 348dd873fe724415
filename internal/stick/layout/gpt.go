package layout

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"unicode/utf16"

	"github.com/transpart/transpart/internal/base/bytesize"
)

// The table is written here and not by a library because growing it must
// survive a power cut, which takes control over each sector's turn.

// SectorSize is the only logical sector size that a stick may have.
const SectorSize = 512

const (
	entryCount   = 128
	entrySize    = 128
	entrySectors = entryCount * entrySize / SectorSize
	headerSize   = 92

	headerLBA  = 1
	entriesLBA = 2
	// spareLBA holds a second copy of the entries while the first is replaced.
	spareLBA = entriesLBA + entrySectors

	signature = 0x5452415020494645 // "EFI PART"
)

// ErrNotAStick says that a drive's partitions are not those of a stick.
var ErrNotAStick = errors.New("not a TransPart stick")

// GUID is an identifier in the byte order of a GPT.
type GUID [16]byte

var partitionTypes = [StorePartition]GUID{
	{0x48, 0x61, 0x68, 0x21, 0x49, 0x64, 0x6f, 0x6e, 0x74, 0x4e, 0x65, 0x65, 0x64, 0x45, 0x46, 0x49}, // BIOS boot
	{0x28, 0x73, 0x2a, 0xc1, 0x1f, 0xf8, 0xd2, 0x11, 0xba, 0x4b, 0x00, 0xa0, 0xc9, 0x3e, 0xc9, 0x3b}, // EFI system
	{0xaf, 0x3d, 0xc6, 0x0f, 0x83, 0x84, 0x72, 0x47, 0x8e, 0x79, 0x3d, 0x69, 0xd8, 0x47, 0x7d, 0xe4}, // Linux filesystem
}

func newGUID() (g GUID) {
	rand.Read(g[:])
	g[7] = g[7]&0x0f | 0x40
	g[8] = g[8]&0x3f | 0x80
	return g
}

// String is the form that GRUB and blkid print.
func (g GUID) String() string {
	le := binary.LittleEndian
	return fmt.Sprintf("%08x-%04x-%04x-%x-%x", le.Uint32(g[:]), le.Uint16(g[4:]), le.Uint16(g[6:]), g[8:10], g[10:])
}

type header struct {
	Signature                uint64
	Revision                 uint32
	HeaderSize               uint32
	HeaderCRC32              uint32
	Reserved                 uint32
	MyLBA                    int64
	AlternateLBA             int64
	FirstUsableLBA           int64
	LastUsableLBA            int64
	DiskGUID                 GUID
	PartitionEntryLBA        int64
	NumberOfPartitionEntries uint32
	SizeOfPartitionEntry     uint32
	PartitionEntryArrayCRC32 uint32
}

type entry struct {
	PartitionTypeGUID   GUID
	UniquePartitionGUID GUID
	StartingLBA         int64
	EndingLBA           int64
	Attributes          uint64
	PartitionName       [36]uint16
}

type protectiveRecord struct {
	BootIndicator uint8
	StartingCHS   [3]byte
	OSType        uint8
	EndingCHS     [3]byte
	StartingLBA   uint32
	SizeInLBA     uint32
}

// Table is a stick's partition table.
type Table struct {
	disk    GUID
	lastLBA int64
	entries [entryCount]entry
}

// Drive is a stick or its image, open for writing.
type Drive interface {
	io.ReaderAt
	io.WriterAt
	Sync() error
}

// NewTable lays out a stick of the given size, with an identity of its own.
func NewTable(size int64) *Table {
	t := &Table{disk: newGUID(), lastLBA: size/SectorSize - 1}
	storeEnd := (t.lastLBA - entrySectors) * SectorSize &^ (bytesize.MiB - 1)
	for i, part := range []struct {
		name       string
		start, end int64
	}{
		{"BIOS boot", BIOSOffset, BIOSOffset + BIOSSize},
		{BootLabel, BootOffset, BootOffset + BootSize},
		{StoreLabel, StoreOffset, storeEnd},
	} {
		t.entries[i] = entry{
			PartitionTypeGUID: partitionTypes[i], UniquePartitionGUID: newGUID(),
			StartingLBA: part.start / SectorSize, EndingLBA: part.end/SectorSize - 1,
		}
		copy(t.entries[i].PartitionName[:], utf16.Encode([]rune(part.name)))
	}
	return t
}

// ReadTable reads a stick's table. Any other drive gives ErrNotAStick.
func ReadTable(drive io.ReaderAt) (*Table, error) {
	var h header
	if _, err := readAt(drive, headerLBA, &h); err != nil {
		return nil, err
	}
	if h.Signature != signature || h.HeaderCRC32 != h.checksum() || h.NumberOfPartitionEntries != entryCount ||
		h.SizeOfPartitionEntry != entrySize || (h.PartitionEntryLBA != entriesLBA && h.PartitionEntryLBA != spareLBA) {
		return nil, ErrNotAStick
	}
	t := &Table{disk: h.DiskGUID, lastLBA: h.AlternateLBA}
	raw, err := readAt(drive, h.PartitionEntryLBA, &t.entries)
	if err != nil {
		return nil, err
	}
	if crc32.ChecksumIEEE(raw) != h.PartitionEntryArrayCRC32 {
		return nil, ErrNotAStick
	}
	for i, offset := range []int64{BIOSOffset, BootOffset, StoreOffset} {
		if t.entries[i].PartitionTypeGUID != partitionTypes[i] || t.entries[i].StartingLBA != offset/SectorSize {
			return nil, ErrNotAStick
		}
	}
	return t, nil
}

func readAt[T header | [entryCount]entry](drive io.ReaderAt, lba int64, into *T) ([]byte, error) {
	raw := make([]byte, binary.Size(into))
	if _, err := drive.ReadAt(raw, lba*SectorSize); errors.Is(err, io.EOF) {
		return nil, ErrNotAStick
	} else if err != nil {
		return nil, err
	}
	_, err := binary.Decode(raw, binary.LittleEndian, into)
	return raw, err
}

// Identity tells this stick from all others. It is the boot partition's GUID,
// which the boot loader can read too.
func (t *Table) Identity() GUID { return t.entries[BootPartition-1].UniquePartitionGUID }

// StoreSize is the size of the store's partition in bytes.
func (t *Table) StoreSize() int64 {
	return (t.entries[StorePartition-1].EndingLBA+1)*SectorSize - StoreOffset
}

// Grown returns the table for this stick on a drive of the given size, or nil
// if there is no room to gain or somebody has added a partition. It has a new
// identity, so that sticks written from one image can be told apart.
func (t *Table) Grown(size int64) *Table {
	for _, added := range t.entries[StorePartition:] {
		if added.PartitionTypeGUID != (GUID{}) {
			return nil
		}
	}
	if grown := NewTable(size); grown.StoreSize() > t.StoreSize() {
		return grown
	}
	return nil
}

// Write replaces the drive's table. Whenever the power fails, the primary
// table is the whole old one or the whole new one: the header is one sector,
// and never points to entries that are being written.
func (t *Table) Write(drive Drive) error {
	entries := encode(t.entries)
	var old header
	if _, err := readAt(drive, headerLBA, &old); err != nil {
		return err
	}
	type step struct {
		offset int64
		data   []byte
	}
	backupLBA := t.lastLBA - entrySectors
	steps := []step{{backupLBA * SectorSize, append(bytes.Clone(entries), t.header(t.lastLBA, headerLBA, backupLBA)...)}}
	// After an interrupted Write the spare is in use, and the usual place is free.
	if old.PartitionEntryLBA != spareLBA {
		steps = append(steps, step{spareLBA * SectorSize, entries}, step{headerLBA * SectorSize, t.header(headerLBA, t.lastLBA, spareLBA)})
	}
	const recordsOffset = 446
	steps = append(steps, step{entriesLBA * SectorSize, entries}, step{headerLBA * SectorSize, t.header(headerLBA, t.lastLBA, entriesLBA)},
		step{recordsOffset, t.protectiveRecords()})
	for _, s := range steps {
		if _, err := drive.WriteAt(s.data, s.offset); err != nil {
			return err
		}
		if err := drive.Sync(); err != nil {
			return err
		}
	}
	return nil
}

func (t *Table) header(at, alternate, entries int64) []byte {
	h := header{
		Signature: signature, Revision: 0x10000, HeaderSize: headerSize, MyLBA: at, AlternateLBA: alternate,
		FirstUsableLBA: BIOSOffset / SectorSize, LastUsableLBA: t.lastLBA - entrySectors - 1, DiskGUID: t.disk,
		PartitionEntryLBA: entries, NumberOfPartitionEntries: entryCount, SizeOfPartitionEntry: entrySize,
		PartitionEntryArrayCRC32: crc32.ChecksumIEEE(encode(t.entries)),
	}
	h.HeaderCRC32 = h.checksum()
	return append(encode(h), make([]byte, SectorSize-headerSize)...)
}

func (h header) checksum() uint32 {
	h.HeaderCRC32 = 0
	return crc32.ChecksumIEEE(encode(h))
}

// protectiveRecords is the end of the MBR, after the boot code.
func (t *Table) protectiveRecords() []byte {
	return append(encode([4]protectiveRecord{{
		StartingCHS: [3]byte{0, 2, 0}, OSType: 0xee, EndingCHS: [3]byte{0xff, 0xff, 0xff},
		StartingLBA: headerLBA, SizeInLBA: uint32(min(t.lastLBA, 0xffffffff)),
	}}), 0x55, 0xaa)
}

func encode[T header | [entryCount]entry | [4]protectiveRecord](value T) []byte {
	raw, _ := binary.Append(nil, binary.LittleEndian, value) // these types have fixed sizes
	return raw
}
