package store

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/iotest"

	"github.com/transpart/transpart/internal/testing/testenv"
)

func TestImagesOfAwkwardSizesComeBack(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	for _, size := range []int{0, 1, nodeSize, chunkSize - 1, chunkSize, chunkSize + 1, 64 * chunkSize, 64*chunkSize + 1, 9 << 20} {
		data := noise(uint64(size), size)
		clear(data[size/3 : size/2])
		save(t, s, "p", data)
		wantDisk(t, open(t, dir), "p", data)
	}
}

func TestChunksAreStoredOnceAndUnreadably(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	data := noise(1, 2<<20)
	v := save(t, s, "a-secret-name", slices.Concat(data, make([]byte, 8<<20), data))
	save(t, s, "other", data)
	if size := folderSize(t, dir); size > 2<<20+40<<10 {
		t.Errorf("2 MiB of distinct data take %d bytes", size)
	}
	first := s.Sum(data[:chunkSize])
	for path := range files(t, dir) {
		stored, err := os.ReadFile(path)
		check(t, err)
		for _, secret := range [][]byte{data[100:116], []byte(v.Name), first[:12], v.Disk.Root[:12]} {
			if bytes.Contains(append(stored, path...), secret) {
				t.Errorf("%s shows %x", path, secret)
			}
		}
	}
}

func TestDeadWritersCheckpointBecomesAVersion(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	data := noise(1, 1<<20)
	s := open(t, dir)
	base := save(t, s, "p", data)
	w := lock(t, s, "p")
	changed := slices.Concat(noise(2, chunkSize), data[chunkSize:])
	disk, err := overwrite(ctx, w, base.Disk, 0, changed[:chunkSize])
	check(t, err)
	wantImage(t, s, disk, changed) // before it is on the medium
	check(t, w.Checkpoint(ctx, State{Disk: disk}))

	reader := open(t, dir)
	wantDisk(t, reader, "p", data)
	_, err = reader.Lock(ctx, "p")
	wantError(t, err, ErrLocked, "parcel p", fmt.Sprint("pid ", os.Getpid()))

	w.Close()
	if v := wantDisk(t, reader, "p", changed); v.Cause != Recovered || v.Number != 2 {
		t.Errorf("got %+v, want version 2, recovered", v)
	}
	if v := save(t, reader, "p", data); v.Number != 3 {
		t.Errorf("the next version is %d, want 3", v.Number)
	}
	wantDisk(t, s, "p@2", changed)
}

func TestLeftoverLocksNeedNoDeleting(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	save(t, s, "p", nil)
	for _, name := range []string{s.parcelLock("p"), sweepLock} {
		path := filepath.Join(dir, name)
		for _, leave := range []func() error{
			func() error { return os.WriteFile(path, nil, 0o644) },
			func() error { return os.WriteFile(path, noise(1, 9000), 0o444) },
			func() error { return os.Mkdir(path, 0o755) },
			func() error { return os.Symlink("nowhere", path) },
		} {
			check(t, leave())
			save(t, s, "p", nil)
		}
	}
}

func TestWritersOfDifferentParcelsWorkAtOnce(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	open(t, dir)
	const rounds = 12
	var group sync.WaitGroup
	for i := range 3 {
		w := lock(t, open(t, dir), fmt.Sprint("p", i))
		group.Go(func() {
			// All write the same chunks, each at its own time, and collect their garbage.
			for round := range rounds {
				disk, err := overwrite(ctx, w, Image{Size: 8 * chunkSize}, 0, noise(uint64(round+i), 8*chunkSize))
				if err == nil {
					err = w.Checkpoint(ctx, State{Disk: disk})
				}
				if err != nil {
					t.Error(err)
				}
			}
			w.Close()
		})
	}
	testenv.Finish(t, group.Wait)
	for i := range 3 {
		wantDisk(t, open(t, dir), fmt.Sprint("p", i), noise(uint64(rounds-1+i), 8*chunkSize))
	}
}

func TestAStateWithAMissingChunkIsRefused(t *testing.T) {
	ctx := t.Context()
	s := open(t, t.TempDir())
	w := lock(t, s, "p")
	disk, err := w.Update(ctx, Image{Size: 1 << 30}, []Change{{3, s.Sum([]byte("never put"))}})
	check(t, err)
	wantError(t, w.Checkpoint(ctx, State{Disk: disk}), nil, fmt.Sprint("byte ", 3*chunkSize))
}

func TestResizeKeepsWhatFits(t *testing.T) {
	ctx := t.Context()
	s := open(t, t.TempDir())
	data := noise(1, 65*chunkSize+100)
	disk := save(t, s, "p", data).Disk
	w := lock(t, s, "p")
	for _, size := range []int{66 * chunkSize, 4100 * chunkSize, 64*chunkSize + 7, 2*chunkSize + 9, 70 * chunkSize, 0, 5} {
		before := disk
		var err error
		disk, err = w.Resize(ctx, disk, int64(size))
		check(t, err)
		data = append(data[:min(size, len(data))], make([]byte, max(0, size-len(data)))...)
		if direct, err := w.WriteImage(ctx, bytes.NewReader(data), int64(size)); err != nil || direct != disk {
			t.Fatalf("resized to %d: %v, but the same bytes make %v (%v)", size, disk, direct, err)
		}
		check(t, s.Diff(ctx, before, disk, func(chunk int64, _ Hash) bool {
			if chunk != int64(size/chunkSize) {
				t.Errorf("resizing to %d changed chunk %d", size, chunk)
			}
			return true
		}))
	}
}

func TestAStreamGivesTheSameImageAsAFile(t *testing.T) {
	s, ctx := open(t, t.TempDir()), t.Context()
	w := lock(t, s, "p")
	data := slices.Concat(noise(1, 3*chunkSize), make([]byte, 60*chunkSize), noise(2, 2*chunkSize))
	for _, size := range []int{0, 1, chunkSize, batchChunks * chunkSize, fanout * chunkSize, fanout*chunkSize + 1} {
		got, err := w.WriteStream(ctx, iotest.DataErrReader(bytes.NewReader(data[:size])))
		check(t, err)
		wantImage(t, s, got, data[:size])
		if want, err := w.WriteImage(ctx, bytes.NewReader(data), int64(size)); err != nil || got != want {
			t.Errorf("%d bytes: got %v, want %v, %v", size, got, want, err)
		}
	}
	_, err := w.WriteStream(ctx, io.MultiReader(bytes.NewReader(data), iotest.ErrReader(io.ErrUnexpectedEOF)))
	wantError(t, err, io.ErrUnexpectedEOF)
}
