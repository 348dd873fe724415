package parttable

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

const (
	gptSignature  = "EFI PART"
	gptRevision   = 0x00010000
	gptHeaderSize = 92
	gptEntrySize  = 128
	maxGPTEntries = 4096
)

// gptHeader and gptEntry have the field names of the UEFI specification.
type gptHeader struct {
	Signature                [8]byte
	Revision                 uint32
	HeaderSize               uint32
	HeaderCRC32              uint32
	Reserved                 uint32
	MyLBA                    uint64
	AlternateLBA             uint64
	FirstUsableLBA           uint64
	LastUsableLBA            uint64
	DiskGUID                 guid
	PartitionEntryLBA        uint64
	NumberOfPartitionEntries uint32
	SizeOfPartitionEntry     uint32
	PartitionEntryArrayCRC32 uint32
}

type gptEntry struct {
	PartitionTypeGUID   guid
	UniquePartitionGUID guid
	StartingLBA         uint64
	EndingLBA           uint64
	Attributes          uint64
}

type guid [16]byte

func (g guid) String() string {
	le := binary.LittleEndian
	return fmt.Sprintf("%08X-%04X-%04X-%X-%X", le.Uint32(g[0:]), le.Uint16(g[4:]), le.Uint16(g[6:]), g[8:10], g[10:])
}

// gptCopy is a header and its entries, with good checksums.
type gptCopy struct {
	gptHeader
	entries    []byte
	sectorSize int64
}

// findGPT returns nil if there is no trace of a GPT.
func findGPT(d *volume.Device, sectorSize int64) (*Table, error) {
	var found *Table
	for _, size := range []int64{512, 1024, 2048, 4096} {
		t, err := readGPT(d, size)
		switch {
		case err != nil:
			return nil, err
		case t == nil:
		case found != nil:
			found.Refusal = twoTables("there are GPTs for two sector sizes")
			found.Rivals = slices.Concat(found.Rivals, t.Partitions, t.Rivals)
		default:
			found = t
			if sectorSize != 0 && size != sectorSize {
				t.Refusal = twoTables("the GPT was made for another sector size")
			}
		}
	}
	return found, nil
}

func readGPT(d *volume.Device, sectorSize int64) (*Table, error) {
	last := uint64(d.Size/sectorSize) - 1
	if d.Size < 3*sectorSize {
		return nil, nil
	}
	primary, primarySeen, err := readGPTCopy(d, 1, sectorSize)
	if err != nil {
		return nil, err
	}
	// A disk that has grown keeps its backup where the primary says.
	backupLBA := last
	if primary != nil {
		backupLBA = primary.AlternateLBA
	}
	backup, backupSeen, err := readGPTCopy(d, backupLBA, sectorSize)
	if primary == nil && backup == nil {
		if primarySeen || backupSeen {
			return &Table{Type: "gpt", Refusal: damaged("neither copy of the GPT passes its checks")}, nil
		}
		return nil, err
	}
	if primary == nil {
		return backup.table(d), nil
	}
	t := primary.table(d)
	if err != nil {
		t.Refusal = err
	}
	if backup != nil && !primary.agrees(backup) {
		t.Refusal, t.Rivals = twoTables("the GPT differs from its backup"), backup.table(d).Partitions
	}
	return t, nil
}

// readGPTCopy returns the copy at lba if it is good, and whether there is one at all.
func readGPTCopy(d *volume.Device, lba uint64, sectorSize int64) (c *gptCopy, seen bool, err error) {
	offset := bytesOf(lba, sectorSize)
	if !d.Holds(offset, sectorSize) {
		return nil, false, nil
	}
	sector, err := d.Read(offset, sectorSize)
	if err != nil || !bytes.HasPrefix(sector, []byte(gptSignature)) {
		return nil, false, err
	}
	h := volume.Decode[gptHeader](sector, binary.LittleEndian)
	// A header that is not at its own address belongs to something nested.
	if h.MyLBA != lba {
		return nil, false, nil
	}
	if h.Revision != gptRevision || h.HeaderSize < gptHeaderSize || int64(h.HeaderSize) > sectorSize {
		return nil, true, nil
	}
	clear(sector[16:20]) // HeaderCRC32 counts as zero
	if crc32.ChecksumIEEE(sector[:h.HeaderSize]) != h.HeaderCRC32 ||
		h.SizeOfPartitionEntry != gptEntrySize || h.NumberOfPartitionEntries > maxGPTEntries {
		return nil, true, nil
	}
	c = &gptCopy{gptHeader: h, sectorSize: sectorSize}
	array := c.array()
	if !d.Holds(array.offset, array.size) {
		return nil, true, nil
	}
	if c.entries, err = d.Read(array.offset, array.size); err != nil || crc32.ChecksumIEEE(c.entries) != h.PartitionEntryArrayCRC32 {
		return nil, true, err
	}
	return c, true, nil
}

func (c *gptCopy) array() span {
	return span{bytesOf(c.PartitionEntryLBA, c.sectorSize), int64(c.NumberOfPartitionEntries) * gptEntrySize}
}

func (c *gptCopy) agrees(other *gptCopy) bool {
	return c.DiskGUID == other.DiskGUID && bytes.Equal(c.entries, other.entries)
}

func (c *gptCopy) table(d *volume.Device) *Table {
	t := &Table{Type: "gpt"}
	for i := range int(c.NumberOfPartitionEntries) {
		e := volume.Decode[gptEntry](c.entries[i*gptEntrySize:], binary.LittleEndian)
		if e.PartitionTypeGUID == (guid{}) {
			continue
		}
		if e.EndingLBA < e.StartingLBA {
			t.Refusal = damaged("a partition ends before it starts")
			continue
		}
		role := gptRole(e)
		p := Partition{
			Number: i + 1, Offset: bytesOf(e.StartingLBA, c.sectorSize),
			Size:     bytesOf(e.EndingLBA-e.StartingLBA, c.sectorSize) + c.sectorSize,
			NotLinux: role.notLinux, Refusal: role.refusal,
		}
		if e.StartingLBA < c.FirstUsableLBA || e.EndingLBA > c.LastUsableLBA {
			p.Refusal = errOverlap
		}
		t.Partitions = append(t.Partitions, p)
	}
	t.checkPositions(d, []span{
		{0, 2 * c.sectorSize}, c.array(),
		{bytesOf(max(c.MyLBA, c.AlternateLBA), c.sectorSize), c.sectorSize},
	})
	return t
}
