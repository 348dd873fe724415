package freeblocks

import (
	"cmp"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/transpart/transpart/freeblocks/internal/placement"
)

func TestTheHeapKeepsTheLargest(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	options := Options{MinExtent: DefaultMinExtent, MaxExtents: DefaultMaxExtents}
	keep := largest{options: options}
	var want []candidate
	for n := range int64(2 * DefaultMaxExtents) {
		length := random.Int64N(4096) * Alignment
		// Each is offered with a ragged start and end.
		keep.offer(placement.Piece{Place: placement.Place{Offset: (n+1)*gib - 512}, Length: length + 1024})
		if length >= DefaultMinExtent {
			want = append(want, candidate{Piece: placement.Piece{Place: placement.Place{Offset: (n + 1) * gib}, Length: length}})
		}
	}
	slices.SortStableFunc(want, func(a, b candidate) int { return cmp.Compare(b.Length, a.Length) })
	want = want[:DefaultMaxExtents]
	slices.SortFunc(want, func(a, b candidate) int { return cmp.Compare(a.Offset, b.Offset) })
	if len(keep.kept) != DefaultMaxExtents || !reflect.DeepEqual(choose(keep.kept, []Disk{{}}, options), want) {
		t.Errorf("kept %d extents, which are not the largest", len(keep.kept))
	}
}

func TestMirrorsMoveWithTheAlignment(t *testing.T) {
	keep := largest{options: everything}
	keep.offer(placement.Piece{Place: placement.Place{Offset: 512}, Length: 3 * Alignment, Mirrors: []placement.Place{{Disk: 1, Offset: 1024}}})
	want := placement.Piece{Place: placement.Place{Offset: Alignment}, Length: 2 * Alignment, Mirrors: []placement.Place{{Disk: 1, Offset: Alignment + 512}}}
	if !reflect.DeepEqual(keep.kept[0].Piece, want) {
		t.Errorf("got %+v", keep.kept[0])
	}
}

func TestFastDisksFirstAndNoMoreThanWanted(t *testing.T) {
	const rotating, ssd, nvme, unknown = 0, 1, 2, 3
	disks := []Disk{{Medium: Rotating}, {Medium: SSD}, {Medium: NVMe}, {}}
	piece := func(disk int, length int64, mirrors ...placement.Place) candidate {
		return candidate{Piece: placement.Piece{Place: placement.Place{Disk: disk, Offset: length * gib}, Length: length * mib, Mirrors: mirrors}}
	}
	offered := []candidate{
		piece(rotating, 100), piece(ssd, 20), piece(nvme, 5), piece(nvme, 10), piece(unknown, 200),
		piece(nvme, 50, placement.Place{Disk: rotating}),
	}
	for _, c := range []struct {
		options Options
		want    [4]int64
	}{
		{Options{MaxExtents: 2}, [4]int64{rotating: 100, unknown: 200}},
		{Options{MaxExtents: 9, Want: 12 * mib}, [4]int64{nvme: 12}},
		{Options{MaxExtents: 9, Want: 30*mib + 100}, [4]int64{nvme: 15, ssd: 15}},
		{Options{MaxExtents: 9, Want: 140 * mib}, [4]int64{nvme: 20, ssd: 20, rotating: 100}},
		{Options{MaxExtents: 9, Want: gib}, [4]int64{100, 20, 65, 200}},
		{Options{MaxExtents: 2, Want: 250 * mib}, [4]int64{rotating: 50, unknown: 200}},
	} {
		var got [4]int64
		for _, taken := range choose(slices.Clone(offered), disks, c.options) {
			got[taken.Disk] += taken.Length / mib
		}
		if got != c.want {
			t.Errorf("%+v takes %v MiB, want %v", c.options, got, c.want)
		}
	}
}
