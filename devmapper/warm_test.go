package devmapper

import (
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/transpart/transpart/freeblocks"
)

func TestWarmSpaceIsTheEndOfTheFastestDisk(t *testing.T) {
	disks := []freeblocks.Disk{{Name: "a", Medium: freeblocks.SSD}, {Name: "b", Medium: freeblocks.Rotating}}
	report := freeblocks.Report{Extents: []freeblocks.Extent{
		{Disk: "a", Offset: mib, Length: 40 * mib},
		{Disk: "a", Offset: 50*mib + blockSize, Length: 5 * mib},
		{Disk: "a", Offset: 60 * mib, Length: 9 * mib, Mirrors: []freeblocks.Mirror{{Disk: "b"}}},
		{Disk: "b", Offset: 10 * mib, Length: 90 * mib},
	}}
	_, warm := SetWarmAside(report, disks, 10*mib, mib)
	want := []place{{"a", 35 * mib, 6 * mib}, {"a", 51 * mib, 4 * mib}}
	if !slices.EqualFunc(warm, want, func(e freeblocks.Extent, p place) bool { return slices.Equal(copies(e), []place{p}) }) {
		t.Fatalf("got %+v", warm)
	}
}

func TestBothPartsLieInFreeSpaceAndApart(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var report freeblocks.Report
		var end int64
		for range rapid.IntRange(1, 8).Draw(t, "extents") {
			e := freeblocks.Extent{Disk: "a", Offset: end + blockSize*rapid.Int64Range(1, 300).Draw(t, "gap"), Length: blockSize * rapid.Int64Range(1, 2000).Draw(t, "blocks")}
			// Each is a volume of its own, so that the last check sees whatever leaves it.
			report.Volumes = append(report.Volumes, freeblocks.Volume{Verdict: freeblocks.Lend, Spans: []freeblocks.Span{{Disk: "a", Offset: e.Offset, Length: e.Length}}})
			report.Extents, report.TotalBytes, end = append(report.Extents, e), report.TotalBytes+e.Length, e.Offset+e.Length
		}
		size := rapid.Int64Range(-mib, 30*mib).Draw(t, "size")
		rest, warm := SetWarmAside(report, []freeblocks.Disk{{Name: "a"}}, size, mib)
		if err := checkWarm(rest, warm); err != nil {
			t.Fatal(err)
		}
		for _, e := range warm {
			if size -= e.Length; e.Offset%mib != 0 || e.Length%mib != 0 || size < 0 {
				t.Fatalf("warm: %+v", warm)
			}
		}
		for _, e := range rest.Extents {
			rest.TotalBytes -= e.Length
		}
		if rest.TotalBytes != 0 {
			t.Fatalf("the total is off by %d", rest.TotalBytes)
		}
	})
}

func TestLastCheckCoversWarmExtents(t *testing.T) {
	for want, warm := range map[string]freeblocks.Extent{
		"overlap":    {Disk: "a", Offset: 8 * mib, Length: 2 * mib},
		"not inside": {Disk: "a", Offset: 110 * mib, Length: mib},
		"RAID1":      {Disk: "a", Offset: 20 * mib, Length: mib, Mirrors: []freeblocks.Mirror{{Disk: "b", Offset: 19 * mib}}},
	} {
		if _, err := Borrow(t.Context(), goodReport(), Options{Warm: []freeblocks.Extent{warm}}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
