package store

import (
	"bytes"
	"context"
	"slices"
	"sync/atomic"
	"testing"
)

// effort counts the looks for a cancellation, of which a walk takes one at each node.
type effort struct {
	context.Context
	looks atomic.Int64
}

func (e *effort) Err() error {
	e.looks.Add(1)
	return e.Context.Err()
}

const (
	historyVersions = 1000
	historyLeaves   = 200 // nodes of level 1 in each disk
	historyNodes    = historyLeaves + 3*historyVersions
)

func numbered(n int) []byte { return noise(uint64(n), 16) }

// longHistory makes the parcel p. Its disk has a chunk under each leaf, of
// which each version replaces one, but never the first.
func longHistory(t *testing.T, s *Store) {
	w, ctx := lock(t, s, "p"), t.Context()
	defer w.Close()
	disk := Image{Size: historyLeaves * fanout * chunkSize}
	var disks []Image
	for n := range historyLeaves + historyVersions - 1 {
		leaf := n
		if n >= historyLeaves {
			leaf = 1 + n%(historyLeaves-1)
		}
		var err error
		disk, err = overwrite(ctx, w, disk, int64(leaf)*fanout, numbered(n))
		check(t, err)
		disks = append(disks, disk)
	}
	_, err := w.packer.flush(ctx)
	check(t, err)
	check(t, w.edit(ctx, func(v *view, p *parcel) error { // one head for all, to be quick
		for _, disk := range disks[historyLeaves-1:] {
			p.add(Version{Name: "p", State: State{Disk: disk}})
		}
		return w.share(ctx, v, p, w.packer.packs(), nil)
	}))
}

func TestVerifyVisitsASharedNodeOnce(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	longHistory(t, s)
	verify := func() Report {
		work := &effort{Context: t.Context()}
		report, err := open(t, dir).Verify(work, nil)
		check(t, err)
		if looks := work.looks.Load(); looks < historyVersions || looks > 2*historyNodes {
			t.Errorf("%d steps for %d nodes, with %d versions damaged", looks, historyNodes, len(report.Damaged))
		}
		return report
	}
	if report := verify(); !report.OK() || report.Versions != historyVersions {
		t.Fatalf("got %+v", report)
	}
	spoil(t, s, dir, s.Sum(numbered(0)))
	var want []Damage
	for n := range historyVersions {
		want = append(want, Damage{Ref{"p", n + 1}, chunkSize, 0})
	}
	if got := verify().Damaged; !slices.Equal(got, want) {
		t.Errorf("%d versions are named, first %v", len(got), got[:min(len(got), 3)])
	}
}

func TestASharedLossCountsInEachPlaceAndAsFarAsTheImageGoes(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	leaf := slices.Concat(numbered(1), make([]byte, fanout*chunkSize-16))
	data := bytes.Repeat(leaf, 3)
	save(t, s, "p", data)
	save(t, s, "p", data[:2*len(leaf)+100]) // the same tree
	spoil(t, s, dir, s.Sum(numbered(1)))
	want := []Damage{{Ref{"p", 1}, 3 * chunkSize, 0}, {Ref{"p", 2}, 2*chunkSize + 100, 0}}
	if report, err := s.Verify(t.Context(), nil); err != nil || !slices.Equal(report.Damaged, want) {
		t.Errorf("got %+v, %v; want %v", report, err, want)
	}
}
