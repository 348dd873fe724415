package shelf

import (
	"bytes"
	"crypto/subtle"
	"encoding/binary"

	"github.com/transpart/transpart/isr/internal/sealed"
)

// SegmentSize is the unit in which a shelf is written, found and given up. A
// segment says nothing about its own position, so it may be found at another.
const SegmentSize = 1 << 20

// A segment is a header and then blobs, one after another. The header is the
// magic, a sequence number, the number of blobs, the tag and length of each,
// zeros, and last the tag of all that. Numbers are little-endian.
const (
	headerSize = 4096
	magic      = "TPSHELF1"
	tagSize    = len(sealed.Tag{})
	entriesAt  = len(magic) + 8 + 4
	entrySize  = tagSize + 4
	signedSize = headerSize - tagSize
	maxEntries = (signedSize - entriesAt) / entrySize
	bodySize   = SegmentSize - headerSize
)

type entry struct {
	tag  sealed.Tag
	size int
}

// segment is what a slot of the medium holds. One with no entries is free.
type segment struct {
	used    uint64 // the shelf's clock when it was last written or read
	entries []entry
	filled  int // of the body
}

func (g *segment) hasRoom(size int) bool {
	return len(g.entries) < maxEntries && g.filled+size <= bodySize
}

func (g *segment) marshal(tag func([]byte) sealed.Tag) []byte {
	header := append(make([]byte, 0, headerSize), magic...)
	header = binary.LittleEndian.AppendUint64(header, g.used)
	header = binary.LittleEndian.AppendUint32(header, uint32(len(g.entries)))
	for _, e := range g.entries {
		header = binary.LittleEndian.AppendUint32(append(header, e.tag[:]...), uint32(e.size))
	}
	signature := tag(header[:signedSize])
	return append(header[:signedSize], signature[:]...)
}

// parseSegment returns a free segment for anything but a header of this store.
func parseSegment(header []byte, tag func([]byte) sealed.Tag) segment {
	if !bytes.HasPrefix(header, []byte(magic)) {
		return segment{}
	}
	count := binary.LittleEndian.Uint32(header[entriesAt-4:])
	if want := tag(header[:signedSize]); subtle.ConstantTimeCompare(want[:], header[signedSize:]) != 1 || count > uint32(maxEntries) {
		return segment{}
	}
	g := segment{used: binary.LittleEndian.Uint64(header[len(magic):])}
	for i := range int(count) {
		raw := header[entriesAt+i*entrySize:]
		size := binary.LittleEndian.Uint32(raw[tagSize:])
		if size > uint32(bodySize-g.filled) {
			return segment{}
		}
		g.entries, g.filled = append(g.entries, entry{sealed.Tag(raw), int(size)}), g.filled+int(size)
	}
	return g
}
