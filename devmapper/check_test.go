package devmapper

import (
	"errors"
	"math"
	"strings"
	"testing"

	"github.com/transpart/transpart/freeblocks"
)

const mib = 1 << 20

// goodReport has a volume on disk a from 1 to 101 MiB, mirrored on b, and a
// refused one after it.
func goodReport() freeblocks.Report {
	return freeblocks.Report{
		Volumes: []freeblocks.Volume{
			{Verdict: freeblocks.Lend, Spans: []freeblocks.Span{
				{Disk: "a", Offset: mib, Length: 50 * mib}, {Disk: "a", Offset: 51 * mib, Length: 50 * mib}, {Disk: "b", Length: 100 * mib},
			}},
			{Verdict: freeblocks.Refuse, Spans: []freeblocks.Span{{Disk: "a", Offset: 101 * mib, Length: 100 * mib}}},
		},
		Extents: []freeblocks.Extent{
			{Disk: "a", Offset: mib, Length: 8 * mib},
			{Disk: "a", Offset: 41 * mib, Length: 60 * mib, Mirrors: []freeblocks.Mirror{{Disk: "b", Offset: 40 * mib}}},
		},
	}
}

func TestLastCheckRefusesUnsafeTables(t *testing.T) {
	if size, err := usableSize(goodReport(), 68*mib); err != nil || size != 68*mib {
		t.Fatalf("the good report gives %d, %v", size, err)
	}
	for name, c := range map[string]struct {
		spoil func(first, second *freeblocks.Extent)
		want  string
	}{
		"overlap":            {func(a, _ *freeblocks.Extent) { a.Length = 40*mib + 4096 }, "overlap"},
		"twice":              {func(a, b *freeblocks.Extent) { *a = *b }, "overlap"},
		"before its volume":  {func(a, _ *freeblocks.Extent) { a.Offset -= 4096 }, "not inside"},
		"past its volume":    {func(_, b *freeblocks.Extent) { b.Offset += 4096 }, "not inside"},
		"in a refused one":   {func(a, _ *freeblocks.Extent) { a.Offset = 110 * mib }, "not inside"},
		"on an unknown disk": {func(a, _ *freeblocks.Extent) { a.Disk = "c" }, "not inside"},
		"mirror past":        {func(_, b *freeblocks.Extent) { b.Mirrors[0].Offset += 512 }, "not inside"},
		"mirror overlaps":    {func(_, b *freeblocks.Extent) { b.Mirrors[0] = freeblocks.Mirror{Disk: "a", Offset: mib} }, "overlap"},
		"part of a block":    {func(a, _ *freeblocks.Extent) { a.Length -= 512 }, "whole blocks"},
		"empty":              {func(a, _ *freeblocks.Extent) { a.Length = 0 }, "not on a disk"},
		"wraps around":       {func(a, _ *freeblocks.Extent) { a.Length = math.MaxInt64 &^ 4095 }, "not on a disk"},
	} {
		report := goodReport()
		c.spoil(&report.Extents[0], &report.Extents[1])
		if _, err := Borrow(t.Context(), report, Options{}); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}

func TestVetoOutweighsExtents(t *testing.T) {
	report := goodReport()
	report.Veto = &freeblocks.Veto{Reason: freeblocks.Hibernated, Message: "Linux is asleep."}
	if _, err := Borrow(t.Context(), report, Options{}); err == nil || !strings.Contains(err.Error(), "Linux is asleep.") {
		t.Fatalf("got %v", err)
	}
}

func TestTooSmallNamesBothSizes(t *testing.T) {
	for minSize, want := range map[int64]string{
		1 << 30:    "found 68 MiB, need 1 GiB",
		68*mib + 1: "found 71303168 bytes, need 71303169 bytes",
	} {
		_, err := Borrow(t.Context(), goodReport(), Options{MinSize: minSize})
		if !errors.As(err, new(*TooSmallError)) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
