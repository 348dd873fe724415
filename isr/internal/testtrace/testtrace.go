// Package testtrace records the disk requests of a real guest, and replays them.
package testtrace

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testguest"
	"github.com/transpart/transpart/internal/tools/debian"
	"github.com/transpart/transpart/isr/internal/nbd"
	"github.com/transpart/transpart/isr/internal/socket"
)

// Request is one read or write of a recorded guest.
type Request struct {
	At             time.Duration
	Write          bool
	Offset, Length int64
}

// Trace is a boot, and then the launch of each application.
type Trace struct{ Boot, Launches []Request }

// recorder is a disk that notes its requests.
type recorder struct {
	*os.File
	size  int64
	began time.Time

	mutex    sync.Mutex
	requests []Request
}

func (r *recorder) note(write bool, offset int64, length int) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	r.requests = append(r.requests, Request{time.Since(r.began), write, offset, int64(length)})
}

func (r *recorder) take() []Request {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	taken := r.requests
	r.requests = nil
	return taken
}

func (r *recorder) Size() int64                 { return r.size }
func (r *recorder) TryRead([]byte, int64) bool  { return false }
func (r *recorder) TryWrite([]byte, int64) bool { return false }
func (r *recorder) TryFlush() bool              { return true }
func (r *recorder) Flush(context.Context) error { return nil }

func (r *recorder) Read(_ context.Context, p []byte, offset int64) error {
	r.note(false, offset, len(p))
	_, err := r.ReadAt(p, offset)
	return err
}

func (r *recorder) Write(_ context.Context, p []byte, offset int64) error {
	r.note(true, offset, len(p))
	_, err := r.WriteAt(p, offset)
	return err
}

func (r *recorder) Zero(_ context.Context, offset, length int64) error {
	_, err := r.WriteAt(make([]byte, length), offset)
	return err
}

func (r *recorder) Extents(_ context.Context, _, length int64, yield func(int64, bool) bool) error {
	yield(length, false)
	return nil
}

// record boots a copy of the disk and launches the applications, beginning with the first-th.
func record(b *testing.B, image string, first int) (t Trace) {
	dir := b.TempDir()
	testenv.Run(b, "cp", "--sparse=always", image, filepath.Join(dir, "disk"))
	file, err := os.OpenFile(filepath.Join(dir, "disk"), os.O_RDWR, 0)
	must(b, err)
	defer file.Close()
	info, err := file.Stat()
	must(b, err)
	disk := &recorder{File: file, size: info.Size(), began: time.Now()}
	listener, err := socket.Listen(filepath.Join(dir, "nbd"))
	must(b, err)
	ctx, cancel := context.WithTimeout(b.Context(), 15*time.Minute)
	var served errgroup.Group
	served.Go(func() error { return nbd.Serve(ctx, listener, "", disk) })
	defer func() {
		cancel()
		must(b, served.Wait())
	}()

	guest, err := testguest.Boot(ctx, "nbd+unix:///?socket="+filepath.Join(dir, "nbd"), testguest.DebianMemory)
	must(b, err)
	defer guest.Close()
	must(b, guest.Login(ctx))
	t.Boot = disk.take()
	for i := range testguest.Applications {
		_, err := guest.Run(ctx, testguest.Applications[(first+i)%len(testguest.Applications)].Launch)
		must(b, err)
	}
	t.Launches = disk.take()
	return t
}

// Runs returns the guest's layers and three runs of it, each with the
// applications in another order. They are kept beside the guest's disks.
func Runs(b *testing.B) (layers []string, runs [3]Trace) {
	layers, err := testguest.DebianLayers(b.Context())
	must(b, err)
	image := layers[len(layers)-1]
	for i := range runs {
		dir := fmt.Sprintf("%s.trace%d", image, i)
		must(b, debian.Once(dir, func(dir string) error {
			data, _ := json.Marshal(record(b, image, i))
			return os.WriteFile(filepath.Join(dir, "trace.json"), data, 0o644)
		}))
		data, err := os.ReadFile(filepath.Join(dir, "trace.json"))
		must(b, err)
		must(b, json.Unmarshal(data, &runs[i]))
	}
	return layers, runs
}

// Disk is what a replay asks of a disk.
type Disk interface {
	Read(p []byte, offset int64) error
	Write(p []byte, offset int64) error
}

// Replay makes the requests one after another, with the guest's own work
// between them shrunk to fit into busy. It returns how long the reads took.
//
// The guest was recorded under emulation, and its own slow pace would give
// prefetch all the time in the world.
func Replay(disk Disk, requests []Request, busy time.Duration) (stalled time.Duration, err error) {
	longest := slices.MaxFunc(requests, func(a, b Request) int { return cmp.Compare(a.Length, b.Length) })
	buffer, start := make([]byte, longest.Length), requests[0].At
	scale := float64(busy) / float64(requests[len(requests)-1].At-start)
	began := time.Now()
	var waited time.Duration
	for _, r := range requests {
		if work := time.Until(began.Add(waited + time.Duration(float64(r.At-start)*scale))); work > 0 {
			time.Sleep(work)
		}
		asked := time.Now()
		if r.Write {
			err = disk.Write(buffer[:r.Length], r.Offset)
		} else {
			err = disk.Read(buffer[:r.Length], r.Offset)
			stalled += time.Since(asked)
		}
		if err != nil {
			return stalled, err
		}
		waited += time.Since(asked)
	}
	return stalled, nil
}

func must(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}
