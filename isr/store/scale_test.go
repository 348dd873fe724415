package store

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/isr/internal/keyring"
)

// makeHuge saves a parcel of 1 TiB whose chunks are spread evenly. Its map and
// index are real. The chunks are not: the index places them in packs that do not exist.
func makeHuge(t testing.TB, s *Store, data int64) Image {
	const perPack, compressed = 180, 23_000
	ctx, chunks, random := t.Context(), data/chunkSize, rand.NewChaCha8([32]byte{})
	w := lock(t, s, "huge")
	defer w.Close()
	stride := 1 << 40 / chunkSize / chunks
	changes := make([]Change, chunks)
	var packs []*pack
	for i := range chunks {
		// Runs of 64 MiB, as files lie on a disk.
		changes[i].Chunk = i/1024*1024*stride + i%1024
		_, _ = random.Read(changes[i].Hash[:])
		if i%perPack == 0 {
			packs = append(packs, &pack{id: changes[i].Hash})
		}
		last := packs[len(packs)-1]
		last.entries = append(last.entries, entry{changes[i].Hash.key(), uint32(keyring.HeaderSize + (i%perPack+1)*compressed)})
	}
	check(t, s.update(ctx, func(v *view) (err error) {
		v.head.Index, err = s.reindex(ctx, v, v.head.Index, packs, nil)
		return err
	}))
	disk, err := w.Update(ctx, Image{Size: 1 << 40}, changes)
	check(t, err)
	_, err = w.Commit(ctx, State{Disk: disk}, Imported)
	check(t, err)
	return disk
}

// worstCheckpoint returns the most that any of many checkpoints of one chunk writes.
func worstCheckpoint(t testing.TB, s *Store, disk Image, count int) (worst int64) {
	w, random := lock(t, s, "huge"), rand.New(rand.NewPCG(1, 1))
	defer w.Close()
	for range count {
		_, before := s.Traffic()
		var err error
		disk, err = overwrite(t.Context(), w, disk, random.Int64N(disk.Size/chunkSize), noise(random.Uint64(), chunkSize))
		check(t, err)
		check(t, w.Checkpoint(t.Context(), State{Disk: disk}))
		_, after := s.Traffic()
		worst = max(worst, after-before)
	}
	return worst
}

func TestACheckpointOfOneChunkIsSmallOnAHugeDisk(t *testing.T) {
	s := open(t, t.TempDir())
	if worst := worstCheckpoint(t, s, makeHuge(t, s, 4<<30), 70); worst >= 128<<10 {
		t.Errorf("a checkpoint wrote %d bytes", worst)
	}
}

func dropFromPageCache(t testing.TB, dir string) {
	for path := range files(t, dir) {
		file, err := os.Open(path)
		check(t, err)
		check(t, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
		file.Close()
	}
}

// BenchmarkOpenHuge times the real `attach` from its start until its socket is
// there, on 1 TiB with 100 GiB of data and a cold page cache. The key derivation is the cheap one.
func BenchmarkOpenHuge(b *testing.B) {
	dir, binary := b.TempDir(), testenv.Binary(b)
	s := open(b, dir)
	b.ReportMetric(float64(worstCheckpoint(b, s, makeHuge(b, s, 100<<30), 300))/1024, "KiB/checkpoint")
	s.Close()
	dropFromPageCache(b, dir)
	socket := filepath.Join(b.TempDir(), "nbd")
	attach := testenv.Command(b, binary, "attach", "--store", dir, "--cache", b.TempDir(), "--socket", socket, "huge")
	attach.Env = append(os.Environ(), "TRANSPART_PASSPHRASE=secret")
	start := time.Now()
	check(b, attach.Start())
	defer func() {
		_ = attach.Process.Kill()
		_ = attach.Wait()
	}()
	for _, err := os.Stat(socket); err != nil; _, err = os.Stat(socket) {
		if time.Sleep(time.Millisecond); time.Since(start) > time.Minute {
			b.Fatal("attach did not get ready")
		}
	}
	b.ReportMetric(time.Since(start).Seconds(), "s/open")
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", attach.Process.Pid))
	check(b, err)
	var peak float64
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(rest, &peak)
	check(b, err)
	b.ReportMetric(peak/1024, "MiB/peak")
	b.ReportMetric(float64(folderSize(b, filepath.Join(dir, "index")))/(1<<20), "MiB/index")
	b.ReportMetric(0, "ns/op")
}
