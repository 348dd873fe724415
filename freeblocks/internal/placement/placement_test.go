package placement

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
)

// Each byte of the disks is different, so what a range reads shows where it is.
func TestMapCoversExactlyWhatIsRead(t *testing.T) {
	const diskSize = 60
	var contents [4][]byte
	var disks []Layout
	for n := range contents {
		for at := range diskSize {
			contents[n] = append(contents[n], byte(n*diskSize+at))
		}
		disks = append(disks, Disk(n, bytes.NewReader(contents[n]), diskSize))
	}
	mirrored, ok := Mirror([]Layout{Slice(disks[2], 3, 50), Slice(disks[3], 7, 99)})
	if _, nested := Mirror([]Layout{mirrored, disks[0]}); !ok || nested {
		t.Fatalf("mirrors of plain ranges are accepted: %v, and of mirrors: %v", ok, nested)
	}
	inner := Stripe([]Layout{Slice(disks[0], 1, 40), Slice(disks[1], 0, 45)}, 4)
	whole := Concat([]Layout{Stripe([]Layout{inner, mirrored}, 7), Slice(disks[0], 50, 0), Slice(disks[1], 45, 15)})
	random := rand.New(rand.NewPCG(7, 8))
	for range 2000 {
		offset := random.Int64N(whole.Size())
		length := 1 + random.Int64N(whole.Size()-offset)
		for copy := range whole.Copies() {
			read := make([]byte, length)
			if err := whole.Read(copy, read, offset); err != nil {
				t.Fatal(err)
			}
			var mapped []byte
			whole.Map(offset, length, func(p Piece) {
				if copy > 0 && len(p.Mirrors) > 0 {
					p.Place = p.Mirrors[0]
				}
				mapped = append(mapped, contents[p.Disk][p.Offset:][:p.Length]...)
			})
			slices.Sort(read)
			if slices.Sort(mapped); !bytes.Equal(read, mapped) {
				t.Fatalf("%d bytes at %d read %v, but map to %v", length, offset, read, mapped)
			}
		}
	}
}
