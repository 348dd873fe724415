package store

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/transpart/transpart/isr/internal/crashfs"
)

// send returns also the bytes that the target was written.
func send(t *testing.T, from, to *Store, ref Ref) (TransferResult, int64) {
	t.Helper()
	_, before := to.Traffic()
	result, err := from.Transfer(t.Context(), ref, to, TransferOptions{})
	check(t, err)
	_, after := to.Traffic()
	wantSound(t, to)
	return result, after - before
}

func TestATransferMovesOnlyWhatIsMissing(t *testing.T) {
	ctx, p := t.Context(), Ref{Name: "p"}
	stick, backup := open(t, t.TempDir()), openWith(t, t.TempDir(), testOptions("another"))
	first := noise(1, 4<<20)
	second := slices.Concat(noise(2, chunkSize), first[chunkSize:])
	save(t, stick, "p", first)
	check(t, stick.UpdateProfile(ctx, "p", "boot", func([]byte) []byte { return []byte("order") }))
	send(t, stick, backup, p)
	if profile, err := backup.Profile(ctx, "p", "boot"); string(profile) != "order" {
		t.Errorf("the profile is %q, %v", profile, err)
	}

	// The next version is still a dead writer's checkpoint, with memory.
	w := lock(t, stick, "p")
	disk, err := w.WriteImage(ctx, bytes.NewReader(second), int64(len(second)))
	check(t, err)
	ram, err := w.WriteImage(ctx, bytes.NewReader(noise(3, chunkSize)), chunkSize)
	check(t, err)
	check(t, w.Checkpoint(ctx, State{Disk: disk, Suspended: &Suspended{Memory: ram}}))
	w.Close()
	if result, written := send(t, stick, backup, p); !slices.Equal(result.Added, []int{2}) || written > 2*chunkSize+16<<10 {
		t.Errorf("two new chunks: %+v, %d bytes", result, written)
	}
	wantDisk(t, backup, "p@1", first)
	wantImage(t, backup, wantDisk(t, backup, "p@2", second).Suspended.Memory, noise(3, chunkSize))

	pruneTo(t, stick, PruneOptions{Keep: 1})
	for _, way := range [][2]*Store{{stick, backup}, {backup, stick}} {
		if result, written := send(t, way[0], way[1], p); len(result.Added) > 0 || result.Diverged || written > 0 {
			t.Errorf("with nothing new: %+v, %d bytes", result, written)
		}
	}
	send(t, backup, stick, Ref{"p", 1})
	wantDisk(t, stick, "p@1", first)
	wantDisk(t, stick, "p", second)

	save(t, backup, "p", first)
	if result, _ := send(t, stick, backup, p); result.Ahead != 1 || result.Diverged {
		t.Errorf("to a store that is ahead: %+v", result)
	}
}

func TestDivergedHistoriesAreBothKept(t *testing.T) {
	p := Ref{Name: "p"}
	here, there := open(t, t.TempDir()), open(t, t.TempDir())
	save(t, here, "p", noise(1, 100))
	send(t, here, there, p)
	save(t, here, "p", noise(2, 100))
	save(t, there, "p", noise(3, 100))
	pruneTo(t, there, PruneOptions{Keep: 1})

	fork, _ := send(t, here, there, p)
	if !fork.Diverged || fork.Common != 1 || !strings.HasPrefix(fork.Name, "p.diverged-") {
		t.Fatalf("got %+v", fork)
	}
	save(t, here, "p", noise(4, 100))
	if again, _ := send(t, here, there, p); again.Name != fork.Name || !slices.Equal(again.Added, []int{3}) {
		t.Errorf("the second time: %+v", again)
	}
	wantDisk(t, there, "p", noise(3, 100))
	wantDisk(t, there, fork.Name+"@2", noise(2, 100))
	wantDisk(t, there, fork.Name, noise(4, 100))
}

func TestAKilledTransferGoesOn(t *testing.T) {
	from, drive := open(t, t.TempDir()), crashfs.New()
	data := noise(1, 24<<20)
	save(t, from, "p", data)
	mount := drive.Mount()
	var packs atomic.Int64
	drive.Before(func(call, name string) error {
		if call == "Rename" && strings.HasPrefix(name, "packs/") && packs.Add(1) == 7 {
			mount.Kill()
		}
		return nil
	})
	_, err := from.Transfer(t.Context(), Ref{Name: "p"}, openWith(t, "drive", onDrive(mount)), TransferOptions{})
	wantError(t, err, nil, "killed")

	to := openWith(t, "drive", onDrive(drive.Crash(rand.New(rand.NewPCG(1, 1))).Mount()))
	_, err = to.Log(t.Context(), "p")
	wantError(t, err, ErrNotFound)
	if _, written := send(t, from, to, Ref{Name: "p"}); written > 9<<20 {
		t.Errorf("the second try wrote %d bytes", written)
	}
	wantDisk(t, to, "p", data)
}

func TestABackupMendsARepairedStore(t *testing.T) {
	dir := t.TempDir()
	stick, backup := open(t, dir), open(t, t.TempDir())
	data := noise(1, 1<<20)
	save(t, stick, "p", data)
	send(t, stick, backup, Ref{Name: "p"})
	spoil(t, stick, dir, stick.Sum(data[:chunkSize]))
	_, _, err := stick.Repair(t.Context(), nil)
	check(t, err)
	if result, _ := send(t, backup, stick, Ref{Name: "p"}); result.Chunks != 1 {
		t.Errorf("got %+v", result)
	}
	wantDisk(t, stick, "p", data)
}

func TestANearStoreServesWhatItHas(t *testing.T) {
	nearDir := t.TempDir()
	far, near := open(t, t.TempDir()), openWith(t, nearDir, testOptions("another"))
	data := noise(1, 4<<20)
	disk := save(t, far, "p", data).Disk
	save(t, near, "unrelated", data[:3<<20])
	spoil(t, near, nearDir, near.Sum(data[:chunkSize]))
	far.Prefer(near)
	before, _ := far.Traffic()
	wantImage(t, far, disk, data)
	if after, _ := far.Traffic(); after-before > 1<<20+chunkSize+16<<10 {
		t.Errorf("%d bytes came from afar", after-before)
	}
}

func TestSimilarityCountsAllocatedChunksInPlace(t *testing.T) {
	s, ctx := open(t, t.TempDir()), t.Context()
	disk := func(seeds ...uint64) (data []byte) {
		for _, seed := range seeds {
			if data = append(data, noise(seed, chunkSize)...); seed == 0 {
				clear(data[len(data)-chunkSize:])
			}
		}
		return data
	}
	a := save(t, s, "a", disk(1, 2, 3, 4))
	save(t, s, "closer", disk(1, 9, 2))
	b := save(t, s, "b", disk(1, 0, 2, 4, 5)) // same, freed, moved, same, beyond the end
	if got, err := s.Compare(ctx, a, b); got != (Similarity{a.Ref(), 4, 2, 0.5}) {
		t.Errorf("got %+v, %v", got, err)
	}
	save(t, s, "closer", disk(1, 9, 2, 4))
	if got, err := s.BestBase(ctx, b); err != nil || *got != (Similarity{Ref{"closer", 2}, 4, 1, 0.25}) {
		t.Errorf("got %+v, %v", got, err)
	}
}
