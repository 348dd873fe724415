package lvm

import (
	"bytes"
	"encoding/binary"
	"strings"
	"testing"

	"github.com/transpart/transpart/freeblocks/internal/placement"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

const seedText = `pc {
id = "group" seqno = 3 status = ["READ", "WRITE"] extent_size = 8 # a remark
physical_volumes {
pv0 { id = "a" pe_start = 16 pe_count = 12 }
pv1 { id = "b-b" pe_start = 16 pe_count = 12 }
}
logical_volumes {
home { status = ["WRITE", "VISIBLE"] segment_count = 2
segment1 { start_extent = 0 extent_count = 2 type = "striped" stripe_count = 1 stripes = ["pv0", 0] }
segment2 { start_extent = 2 extent_count = 4 type = "striped" stripe_count = 2 stripe_size = 4 stripes = ["pv0", 2, "pv1", 0] }
}
top { status = ["VISIBLE"] segment_count = 1 segment1 { start_extent = 0 extent_count = 1 type = "thin" pool = "a \"b\"" } }
}
}
version = 1
`

const (
	fuzzDiskSize = 64 << 10
	fuzzDataAt   = 16 * sectorSize
)

func FuzzAssemble(f *testing.F) {
	f.Add(seedText)
	f.Fuzz(func(t *testing.T, text string) {
		var physicals []Physical
		for n, id := range []string{"a", "bb"} {
			label := &Label{id: id, dataStart: fuzzDataAt, texts: []string{text}}
			physicals = append(physicals, Physical{label, placement.Disk(n, bytes.NewReader(make([]byte, fuzzDiskSize)), fuzzDiskSize)})
		}
		var taken [2]volume.Set
		var lent int64
		for _, g := range Assemble(physicals) {
			for _, l := range g.Volumes {
				head := make([]byte, min(l.Layout.Size(), fuzzDiskSize))
				err := l.Layout.Read(0, head, 0)
				if g.Refusal != nil || l.Refusal != nil {
					continue
				}
				left := l.Layout.Size()
				l.Layout.Map(0, left, func(p placement.Piece) {
					if left -= p.Length; p.Offset < fuzzDataAt || p.Offset+p.Length > fuzzDiskSize || !taken[p.Disk].Add(p.Offset, p.Length) {
						t.Fatalf("%+v is outside the extents, or used twice", p)
					}
				})
				if lent += l.Layout.Size(); err != nil || left != 0 {
					t.Fatalf("%s has %d bytes on no disk: %v", l.Name, left, err)
				}
			}
		}
		if text == seedText && lent != 6*8*sectorSize {
			t.Errorf("the seed has %d bytes in volumes that may lend", lent)
		}
	})
}

// FuzzReadLabel seals both headers, so that damage reaches the code behind their checksums.
func FuzzReadLabel(f *testing.F) {
	const areaAt, areaSize = 4096, 4096
	encode := func(values ...any) (raw []byte) {
		for _, v := range values {
			raw, _ = binary.Append(raw, le, v) // all have fixed sizes
		}
		return raw
	}
	label := encode(labelHeader{[8]byte([]byte("LABELONE")), 1, 0, 32, [8]byte([]byte("LVM2 001"))},
		[]byte(strings.Repeat("a", 40)), []diskLocn{{fuzzDataAt, 0}, {}, {areaAt, areaSize}})
	area := encode(mdaHeader{Magic: [16]byte([]byte(mdaMagic)), Version: 1, Start: areaAt, Size: areaSize,
		Committed: rawLocn{sectorSize, int64(len(seedText)), crc([]byte(seedText)), 0}})
	f.Add(label, area)
	f.Fuzz(func(t *testing.T, someLabel, someArea []byte) {
		disk := make([]byte, fuzzDiskSize)
		first, second := disk[sectorSize:][:sectorSize], disk[areaAt:][:sectorSize]
		copy(first, someLabel)
		copy(second, someArea)
		copy(disk[areaAt+sectorSize:], seedText)
		le.PutUint32(first[16:], crc(first[20:]))
		le.PutUint32(second, crc(second[4:]))
		l, err := ReadLabel(volume.NewDevice(t.Context(), bytes.NewReader(disk), fuzzDiskSize))
		if bytes.Equal(someLabel, label) && bytes.Equal(someArea, area) && (err != nil || l.trouble != nil || l.texts[0] != seedText) {
			t.Fatalf("the seed gives %+v, %v", l, err)
		}
	})
}
