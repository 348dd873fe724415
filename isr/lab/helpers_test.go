package lab_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/isr/store"
)

const (
	chunk = 64 << 10
	mib   = 1 << 20
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !condition(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until " + what)
		}
	}
}

// noise does not compress, so its size is also its size in a store.
func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func open(t testing.TB, location string) *store.Store {
	t.Helper()
	st, err := store.Open(t.Context(), location, store.Options{
		Passphrase: func(bool) ([]byte, error) { return []byte(testcli.Passphrase), nil }, Create: true, CheapKey: true,
	})
	must(t, err)
	t.Cleanup(func() { _ = st.Close() })
	return st
}

// newStore has a cheap key, since many PCs share this machine's cores.
func newStore(t testing.TB) testcli.Store {
	s := testcli.New(t, filepath.Join(t.TempDir(), "store"))
	must(t, open(t, s.Path).Close())
	return s
}

// workload is a disk, and the chunks that a start reads, in order.
type workload struct {
	disk   []byte
	chunks []int
}

// scattered reads about a third of a disk, in runs of one to eight chunks.
func scattered(seed byte, size int) workload {
	w, random := workload{disk: noise(seed, size)}, rand.New(rand.NewPCG(uint64(seed), 0))
	for _, run := range random.Perm(size / chunk / 12) {
		for i := range 1 + random.IntN(8) {
			w.chunks = append(w.chunks, 12*run+i)
		}
	}
	return w
}

func (w workload) bytes() int64 { return int64(len(w.chunks)) * chunk }

// part returns the i-th of n equal parts of the reads.
func (w workload) part(i, n int) workload {
	return workload{w.disk, w.chunks[i*len(w.chunks)/n : (i+1)*len(w.chunks)/n]}
}

// begin starts the reads on each PC once it serves. wait returns the first error or wrong byte.
func (w workload) begin(pcs ...*testcli.Attached) (wait func() error) {
	var group errgroup.Group
	for _, pc := range pcs {
		pc.Until("its socket exists", pc.Serves)
		client := pc.Dial()
		group.Go(func() error {
			got := make([]byte, chunk)
			for _, i := range w.chunks {
				if err := client.Read(got, int64(i)*chunk); err != nil {
					return fmt.Errorf("chunk %d: %w; attach said:\n%s", i, err, pc.Output())
				} else if !bytes.Equal(got, w.disk[i*chunk:][:chunk]) {
					return fmt.Errorf("chunk %d is wrong", i)
				}
			}
			return nil
		})
	}
	return group.Wait
}

func (w workload) read(t testing.TB, pcs ...*testcli.Attached) {
	t.Helper()
	must(t, w.begin(pcs...)())
}

// publish imports the disk, and runs it once so that it has a profile.
func (w workload) publish(t testing.TB, s testcli.Store, name string) {
	s.Import(name, w.disk)
	learning := s.Attach("--discard", "--prefetch=off", name)
	w.read(t, learning)
	learning.Stop()
}
