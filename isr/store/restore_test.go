package store

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func TestARepairTakesOnlyWhatIsLostFromABackup(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	s, backup := open(t, dir), openWith(t, t.TempDir(), testOptions("another"))
	data := noise(1, 70*chunkSize)
	disk := save(t, s, "p", data).Disk
	save(t, backup, "by another name", data)
	w := lock(t, s, "p") // its checkpoint shares the damage, and has a chunk that no backup has
	later, err := overwrite(ctx, w, disk, 0, noise(2, chunkSize))
	check(t, err)
	check(t, w.Checkpoint(ctx, State{Disk: later}))
	w.Close()
	root, err := s.node(ctx, disk.Root)
	check(t, err)
	for _, h := range []Hash{disk.Root, root[1], s.Sum(data[65*chunkSize:][:chunkSize]), s.Sum(data[chunkSize:][:chunkSize])} {
		spoil(t, s, dir, h)
	}

	read, _ := backup.Traffic()
	before, after, err := open(t, dir).RepairFrom(ctx, backup, nil)
	if err != nil || len(before.Damaged) != 2 || !after.OK() || after.Restored != 4 || after.Versions != 2 {
		t.Fatalf("before %+v, after %+v, %v", before, after, err)
	}
	if total, _ := backup.Traffic(); total-read > 2*chunkSize+8<<10 {
		t.Errorf("two chunks and two nodes took %d bytes", total-read)
	}
	s = open(t, dir)
	pruneTo(t, s, PruneOptions{})
	wantDisk(t, s, "p@1", data)
	wantDisk(t, s, "p@2", slices.Concat(noise(2, chunkSize), data[chunkSize:]))
	if s.view.Load().head.Incomplete {
		t.Error("the head still says that blobs are missing")
	}
}

func TestBackupsThatAreDamagedTooEachGiveWhatTheyHave(t *testing.T) {
	dir, firstDir, ctx := t.TempDir(), t.TempDir(), t.Context()
	s, first, second := open(t, dir), open(t, firstDir), open(t, t.TempDir())
	data := noise(1, 4*chunkSize)
	disk := save(t, s, "p", data).Disk
	save(t, first, "p", data)
	save(t, second, "part", data[:chunkSize])
	spoil(t, first, firstDir, s.Sum(data[:chunkSize]))
	at, _ := s.index.find(disk.Root.key(), nil)
	check(t, os.Remove(filepath.Join(dir, at.pack.name())))

	for i, c := range []struct {
		backup   *Store
		restored int
		damaged  []Damage
	}{
		{second, 0, []Damage{{Ref{"p", 1}, 4 * chunkSize, 0}}}, // without the map its chunk is of no use
		{first, 4, []Damage{{Ref{"p", 1}, chunkSize, 0}}},
		{second, 1, nil},
	} {
		_, after, err := open(t, dir).RepairFrom(ctx, c.backup, nil)
		if err != nil || len(after.Faults) > 0 || after.Restored != c.restored || !slices.Equal(after.Damaged, c.damaged) {
			t.Fatalf("repair %d: %+v, %v", i, after, err)
		}
	}
	wantDisk(t, open(t, dir), "p", data)
}
