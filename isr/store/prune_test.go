package store

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/transpart/transpart/isr/internal/backend"
)

// halfChanged returns data with every second chunk new, so that no pack dies whole.
func halfChanged(data []byte, seed uint64) []byte {
	data = slices.Clone(data)
	for offset := 0; offset < len(data); offset += 2 * chunkSize {
		copy(data[offset:], noise(seed<<32+uint64(offset), chunkSize))
	}
	return data
}

func pruneTo(t *testing.T, s *Store, options PruneOptions) PruneResult {
	t.Helper()
	result, err := s.Prune(t.Context(), options)
	check(t, err)
	wantSound(t, s)
	return result
}

func TestPruneFreesOnlyWhatNothingNeeds(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	s := open(t, dir)
	first := noise(1, 6<<20)
	second, third := halfChanged(first, 2), halfChanged(first, 3)
	for _, data := range [][]byte{first, second, third} {
		save(t, s, "p", data)
	}
	_, err := s.Clone(ctx, Ref{"p", 2}, "child")
	check(t, err)
	if result := pruneTo(t, s, PruneOptions{Keep: 1}); !slices.Equal(result.Removed, []Ref{{"p", 1}, {"p", 2}}) || result.Freed < 2900<<10 {
		t.Errorf("got %+v", result)
	}
	_, err = s.Version(ctx, Ref{"p", 1})
	wantError(t, err, ErrNotFound, "pruned")
	wantDisk(t, s, "p@3", third)

	check(t, s.Remove(ctx, Ref{Name: "p"}))
	pruneTo(t, s, PruneOptions{})
	wantDisk(t, open(t, dir), "child", second)
	if size := folderSize(t, dir); size > 6<<20+6<<20/40 {
		t.Errorf("one disk of 6 MiB takes %d bytes", size)
	}
}

func TestPruneAndWritersKeepApart(t *testing.T) {
	dir := t.TempDir()
	save(t, open(t, dir), "p", nil)
	w := lock(t, open(t, dir), "busy")
	_, err := open(t, dir).Prune(t.Context(), PruneOptions{Keep: 1})
	wantError(t, err, ErrLocked, "parcel busy")
	w.Close()
	pruneTo(t, open(t, dir), PruneOptions{Keep: 1})
}

// unseen is a reader on another machine: its pins do not reach the store.
type unseen struct{ backend.Backend }

func (unseen) Pin(uint32) {}

func TestReadersOutliveAPrune(t *testing.T) {
	first := noise(1, 5<<20)
	second := halfChanged(first, 2)
	far := testOptions("secret")
	far.Via = func(b backend.Backend) backend.Backend { return unseen{b} }
	start := func(t *testing.T, options Options, ref Ref) (admin, reader *Store, disk Image) {
		dir := t.TempDir()
		admin = open(t, dir)
		save(t, admin, "p", first)
		save(t, admin, "p", second)
		reader = openWith(t, dir, options)
		v, err := reader.Version(t.Context(), ref)
		check(t, err)
		return admin, reader, v.Disk
	}
	t.Run("of a version whose chunks move", func(t *testing.T) {
		admin, reader, disk := start(t, far, Ref{"p", 2})
		if result := pruneTo(t, admin, PruneOptions{Keep: 1}); result.Freed < 2<<20 {
			t.Fatalf("got %+v", result)
		}
		wantImage(t, reader, disk, second)
	})
	t.Run("of a removed version, on this machine", func(t *testing.T) {
		admin, reader, disk := start(t, testOptions("secret"), Ref{"p", 1})
		pruneTo(t, admin, PruneOptions{Keep: 1})
		wantImage(t, reader, disk, first)
		reader.Close()
		if result := pruneTo(t, admin, PruneOptions{}); result.Freed < 2<<20 || result.Retained != 0 {
			t.Errorf("after the reader has gone: %+v", result)
		}
	})
	t.Run("of a removed version, far away", func(t *testing.T) {
		admin, reader, disk := start(t, far, Ref{"p", 1})
		check(t, admin.AddKey(t.Context(), "kiosk", []byte("lab"), false))
		if result := pruneTo(t, admin, PruneOptions{Keep: 1}); time.Until(result.RetainedUntil) < 23*time.Hour {
			t.Errorf("got %+v", result)
		}
		wantImage(t, reader, disk, first)
		pruneTo(t, admin, PruneOptions{Grace: new(time.Duration)})
		_, err := load(t.Context(), reader, disk)
		wantError(t, err, ErrDamaged)
	})
}

func TestALongSessionsGarbageStaysBounded(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	s := open(t, dir)
	w := lock(t, s, "p")
	w.garbage.tolerated = 1 << 20
	// Each checkpoint rewrites a hot area and leaves one cold chunk in its pack.
	const rounds, hot = 100, 15
	model := make([]byte, (hot+rounds)*chunkSize)
	disk, random := Image{Size: int64(len(model))}, rand.New(rand.NewPCG(1, 1))
	for round := range rounds {
		for first, count := range map[int]int{0: hot, hot + round: 1} {
			data := noise(random.Uint64(), count*chunkSize)
			copy(model[first*chunkSize:], data)
			var err error
			disk, err = overwrite(ctx, w, disk, int64(first), data)
			check(t, err)
		}
		check(t, w.Checkpoint(ctx, State{Disk: disk}))
	}
	const carried = rounds * (hot + 1) * chunkSize
	if _, written := s.Traffic(); written > carried*12/10 {
		t.Errorf("wrote %d bytes to carry %d", written, carried)
	}
	if size := folderSize(t, dir); size > 2*int64(len(model)) {
		t.Errorf("a disk of %d bytes takes %d", len(model), size)
	}
	w.Close()
	if v := wantDisk(t, open(t, dir), "p", model); v.Number != 1 {
		t.Errorf("the checkpoints became %d versions", v.Number)
	}
}
