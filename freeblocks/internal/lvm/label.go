// Package lvm reads LVM2's labels and metadata text, and works out where each
// logical volume's bytes are. Names follow lvm2's lib/format_text/layout.h.
package lvm

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"hash/crc32"
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

var le = binary.LittleEndian

const (
	sectorSize   = 512
	labelSectors = 4
	mdaMagic     = " LVM2 x[5A%r0N*>"
	maxTextSize  = 16 << 20
)

type labelHeader struct {
	ID     [8]byte
	Sector uint64
	CRC    uint32
	Offset uint32
	Type   [8]byte
}

type diskLocn struct{ Offset, Size int64 }

type rawLocn struct {
	Offset, Size    int64
	Checksum, Flags uint32
}

type mdaHeader struct {
	Checksum                uint32
	Magic                   [16]byte
	Version                 uint32
	Start, Size             int64
	Committed, Precommitted rawLocn
}

// Label is what a physical volume says of itself.
type Label struct {
	id        string
	dataStart int64
	// reserved are the label's own sectors and the metadata areas.
	reserved []diskLocn
	// texts are the copies of the group's metadata. There may be none.
	texts []string
	// trouble is why the group cannot lend.
	trouble error
}

func crc(data []byte) uint32 {
	const initial = 0xF597A6CF
	return ^crc32.Update(^uint32(initial), crc32.IEEETable, data)
}

// ReadLabel reads a physical volume's label and metadata areas.
func ReadLabel(d *volume.Device) (*Label, error) {
	const headerSize, crcStart, idSize, locnSize = 32, 20, 32, 16
	head, err := d.Read(0, labelSectors*sectorSize)
	if err != nil {
		return nil, err
	}
	sectors := slices.Collect(slices.Chunk(head, sectorSize))
	isLabel := func(sector []byte) bool { return bytes.HasPrefix(sector, []byte("LABELONE")) }
	number := slices.IndexFunc(sectors, isLabel)
	if number < 0 || slices.ContainsFunc(sectors[number+1:], isLabel) {
		return nil, volume.Damaged("there is not exactly one LVM label")
	}
	sector := sectors[number]
	h := volume.Decode[labelHeader](sector, le)
	if h.Sector != uint64(number) || h.CRC != crc(sector[crcStart:]) || string(h.Type[:]) != "LVM2 001" ||
		h.Offset < headerSize || h.Offset > sectorSize-idSize-8 {
		return nil, volume.Damaged("the LVM label fails its checks")
	}
	var lists [2][]diskLocn // data areas, then metadata areas
	rest := sector[h.Offset+idSize+8:]
	for list := 0; list < len(lists); rest = rest[locnSize:] {
		if len(rest) < locnSize {
			return nil, volume.Damaged("the LVM label's lists do not end")
		}
		if area := volume.Decode[diskLocn](rest, le); area.Offset != 0 {
			lists[list] = append(lists[list], area)
		} else {
			list++
		}
	}
	if len(lists[0]) != 1 || len(lists[1]) > 2 {
		return nil, volume.Damaged("the LVM label has too many or too few areas")
	}
	l := &Label{id: string(sector[h.Offset:][:idSize]), dataStart: lists[0][0].Offset, reserved: []diskLocn{{0, int64(len(head))}}}
	for _, area := range lists[1] {
		l.trouble = cmp.Or(l.trouble, l.readArea(d, area))
	}
	return l, nil
}

// Equal reports whether two mirrors of a physical volume say the same.
func (l *Label) Equal(other *Label) bool {
	return l.id == other.id && l.dataStart == other.dataStart && slices.Equal(l.texts, other.texts)
}

func (l *Label) readArea(d *volume.Device, area diskLocn) error {
	const ignored = 0x1
	if !d.Holds(area.Offset, area.Size) {
		return volume.ErrTruncated
	}
	l.reserved = append(l.reserved, area)
	sector, err := d.Read(area.Offset, sectorSize)
	if err != nil {
		return err
	}
	h := volume.Decode[mdaHeader](sector, le)
	if h.Checksum != crc(sector[4:]) || string(h.Magic[:]) != mdaMagic || h.Version != 1 || h.Start != area.Offset || h.Size != area.Size {
		return volume.Damaged("an LVM metadata area fails its checks")
	}
	at := h.Committed
	if at.Offset == 0 || at.Flags&ignored != 0 {
		return nil
	}
	if at.Offset < sectorSize || at.Offset >= area.Size || at.Size <= 0 || at.Size > min(area.Size-sectorSize, maxTextSize) {
		return volume.Damaged("the LVM metadata lies outside its area")
	}
	// The area is a ring after its header.
	text := make([]byte, at.Size)
	first := min(at.Size, area.Size-at.Offset)
	if err := cmp.Or(d.Fill(text[:first], area.Offset+at.Offset), d.Fill(text[first:], area.Offset+sectorSize)); err != nil {
		return err
	}
	if crc(text) != at.Checksum {
		return volume.Damaged("the LVM metadata fails its checksum")
	}
	l.texts = append(l.texts, string(text))
	if h.Precommitted.Offset != 0 && h.Precommitted != at {
		return volume.NotShutDown("a change to its LVM volumes was cut short")
	}
	return nil
}
