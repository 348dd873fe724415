package store

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/keyring"
)

func TestFlippedBitsAreFoundAndNoneGivesWrongData(t *testing.T) { flipBits(t, 7) }

func TestLongFlippedBitInEveryByte(t *testing.T) {
	testenv.Long(t)
	flipBits(t, 1)
}

// flipBits spoils one bit at a time, in each byte of every header and in every nth after it.
func flipBits(t *testing.T, nth int64) {
	dir, ctx := t.TempDir(), t.Context()
	s := open(t, dir)
	data := make([]byte, 3*chunkSize)
	copy(data, noise(1, 40))
	copy(data[2*chunkSize:], noise(2, 40))
	disk := save(t, s, "p", data).Disk
	check(t, s.UpdateProfile(ctx, "p", "boot", func([]byte) []byte { return []byte("order") }))
	random := rand.New(rand.NewPCG(1, 1))
	for path, size := range files(t, dir) {
		for offset := range size {
			if offset >= keyring.HeaderSize && (size-1-offset)%nth != 0 {
				continue
			}
			bit := random.UintN(8)
			flipBit(t, path, offset, bit)
			s, err := Open(ctx, dir, testOptions("secret"))
			if err != nil {
				t.Fatalf("%s, byte %d: one bit keeps the store shut: %v", path, offset, err)
			}
			report, err := s.Verify(ctx, nil)
			if err != nil || len(report.Faults) != 1 || filepath.Join(dir, report.Faults[0].Object) != path {
				t.Fatalf("%s, byte %d: %+v, %v", path, offset, report, err)
			}
			got, err := load(ctx, s, disk)
			if lost := len(report.Damaged) > 0; lost != errors.Is(err, ErrDamaged) || !lost && !bytes.Equal(got, data) {
				t.Fatalf("%s, byte %d: verify says %+v, but reading gives %v", path, offset, report.Damaged, err)
			}
			s.Close()
			flipBit(t, path, offset, bit)
		}
	}
}

func TestDamageNamesItsVersionsAndTheRestIsSalvaged(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	s := open(t, dir)
	data := noise(1, 130*chunkSize)
	save(t, s, "p", data[:chunkSize])
	disk := save(t, s, "p", data).Disk
	save(t, s, "q", data[5*chunkSize:6*chunkSize])
	root, err := s.node(ctx, disk.Root)
	check(t, err)
	spoil(t, s, dir, s.Sum(data[5*chunkSize:6*chunkSize]))
	spoil(t, s, dir, root[2])

	s = open(t, dir)
	wantDamage := []Damage{{Ref{"p", 2}, 3 * chunkSize, 0}, {Ref{"q", 1}, chunkSize, 0}}
	if report, err := s.Verify(ctx, nil); err != nil || !slices.Equal(report.Damaged, wantDamage) {
		t.Fatalf("got %+v, %v; want %v", report, err, wantDamage)
	}
	got, want := make([]byte, len(data)), slices.Clone(data)
	clear(want[5*chunkSize : 6*chunkSize])
	clear(want[128*chunkSize:])
	lost, err := s.Salvage(ctx, disk, memory(got))
	if err != nil || !slices.Equal(lost, []Range{{5 * chunkSize, chunkSize}, {128 * chunkSize, 2 * chunkSize}}) || !bytes.Equal(got, want) {
		t.Fatalf("salvage lost %v, %v", lost, err)
	}
	_, err = s.Prune(ctx, PruneOptions{})
	wantError(t, err, ErrDamaged, "p@2")

	_, after, err := s.Repair(ctx, nil)
	if err != nil || len(after.Faults) > 0 || !slices.Equal(after.Damaged, wantDamage) {
		t.Fatalf("after the repair: %+v, %v", after, err)
	}
	save(t, s, "p", data)
	wantSound(t, open(t, dir))
}

func TestRepairRestoresWhatHasATwinOrACopy(t *testing.T) {
	for _, lose := range []string{"index/*", "head", "head.copy", "keys", "keys.copy", "profiles/*"} {
		t.Run(lose, func(t *testing.T) {
			dir, ctx := t.TempDir(), t.Context()
			s := open(t, dir)
			data := noise(1, 5<<20)
			base := save(t, s, "p", data)
			check(t, s.UpdateProfile(ctx, "p", "boot", func([]byte) []byte { return []byte("order") }))
			w := lock(t, s, "p")
			changed := slices.Concat(noise(2, chunkSize), data[chunkSize:])
			disk, err := overwrite(ctx, w, base.Disk, 0, changed[:chunkSize])
			check(t, err)
			check(t, w.Checkpoint(ctx, State{Disk: disk}))
			w.Close()
			paths, _ := filepath.Glob(filepath.Join(dir, lose))
			for _, path := range paths {
				check(t, os.Remove(path))
			}

			s = open(t, dir)
			wantDisk(t, s, "p", changed)
			before, after, err := s.Repair(ctx, nil)
			if err != nil || len(before.Faults) != len(paths) || len(before.Damaged) > 0 || !after.OK() {
				t.Fatalf("before %+v, after %+v, %v", before, after, err)
			}
			s = open(t, dir)
			_, err = s.Prune(ctx, PruneOptions{})
			check(t, err)
			wantSound(t, s)
			wantDisk(t, s, "p@1", data)
			wantDisk(t, s, "p@2", changed)
		})
	}
}

func TestWritingWithALostIndexDeletesNothing(t *testing.T) {
	dir := t.TempDir()
	data := noise(1, 1<<20)
	save(t, open(t, dir), "p", data)
	check(t, os.RemoveAll(filepath.Join(dir, backend.Index)))
	s := open(t, dir)
	save(t, s, "q", noise(2, 1<<20))
	_, err := s.Prune(t.Context(), PruneOptions{})
	wantError(t, err, ErrDamaged, "verify --repair")
	wantDisk(t, open(t, dir), "p", data)
}

func TestACutOffPackCostsOnlyItsEnd(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	data := noise(1, 80*chunkSize)
	disk := save(t, s, "p", data).Disk
	at, _ := s.index.find(s.Sum(data[60*chunkSize:61*chunkSize]).key(), nil)
	check(t, os.Truncate(filepath.Join(dir, at.pack.name()), at.end-1))
	lost, err := s.Salvage(t.Context(), disk, make(memory, len(data)))
	if want := (Range{60 * chunkSize, int64(len(at.pack.entries)-60) * chunkSize}); err != nil || len(lost) != 1 || lost[0] != want {
		t.Fatalf("lost %v, %v; want %v", lost, err, want)
	}
}

func TestStoresThatCannotBeOpenedSayWhy(t *testing.T) {
	for _, c := range []struct {
		file string
		bit  uint
		at   int64
		kind error
		says string
	}{
		{"keys", 0, 6, ErrNewerFormat, "format 3"},
		{"head", 0, 6, ErrNewerFormat, "format 3"},
		{"keys", 0, 200, ErrDamaged, "backup"},
		{"head", 0, 50, ErrDamaged, "backup"},
	} {
		dir := t.TempDir()
		save(t, open(t, dir), "p", noise(1, 100))
		flipBit(t, filepath.Join(dir, c.file), c.at, c.bit)
		flipBit(t, filepath.Join(dir, c.file+backend.CopySuffix), c.at, c.bit)
		_, err := Open(t.Context(), dir, testOptions("secret"))
		wantError(t, err, c.kind, c.says)
	}
	dir := t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, "letter.txt"), nil, 0o644))
	_, err := Open(t.Context(), dir, testOptions("secret"))
	wantError(t, err, ErrNoStore, "letter.txt")
}
