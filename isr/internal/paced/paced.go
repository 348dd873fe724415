// Package paced gives benchmarks a slow USB stick: a real ext4 on a loop
// device, whose requests take their turn at a set rate. It needs root.
package paced

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/isr/internal/nbd"
	"github.com/transpart/transpart/isr/internal/socket"
)

// Rate is a stick's speed in MB/s. The zero Rate is no limit.
type Rate struct{ Read, Write int64 }

func (r Rate) String() string { return fmt.Sprintf("%d-%d", r.Read, r.Write) }

// Rates are the three sticks of the TransPart paper, and a modern one.
var Rates = []Rate{{31, 7}, {16, 12}, {13, 12}, {150, 30}}

// Stick is a mounted stick. It starts without a limit, so that it fills quickly.
type Stick struct {
	Dir    string
	t      testing.TB
	loop   string
	medium *medium
}

// New makes a stick, which goes away with the test.
func New(t testing.TB, size int64) *Stick {
	t.Helper()
	testenv.Needs(t, testenv.Superuser)
	work := t.TempDir()
	s := &Stick{Dir: filepath.Join(work, "stick"), t: t}
	var err error
	s.medium, err = newMedium(size)
	s.must(err)
	t.Cleanup(func() { _ = s.medium.file.Close() })
	s.serve(filepath.Join(work, "nbd"))
	file := s.fuse(filepath.Join(work, "nbd"), filepath.Join(work, "fuse"))

	s.loop = strings.TrimSpace(testenv.Run(t, "losetup", "--find", "--show", "--direct-io=on", file))
	t.Cleanup(func() { testenv.Run(t, "losetup", "--detach", s.loop) })
	testenv.Run(t, "mke2fs", "-q", "-F", "-t", "ext4", "-m", "0", "-T", "largefile", "-E", "lazy_itable_init=0,lazy_journal_init=0", s.loop)
	s.must(os.Mkdir(s.Dir, 0o755))
	s.mount()
	t.Cleanup(func() {
		s.medium.rate.Store(&Rate{})
		s.must(unix.Unmount(s.Dir, 0))
	})
	return s
}

func (s *Stick) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal("the paced stick: ", err)
	}
}

func (s *Stick) serve(path string) {
	listener, err := socket.Listen(path)
	s.must(err)
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- nbd.Serve(ctx, listener, "", s.medium) }()
	s.t.Cleanup(func() {
		cancel()
		s.must(<-served)
	})
}

// fuse shows the NBD export as a file.
func (s *Stick) fuse(path, dir string) string {
	s.must(os.Mkdir(dir, 0o700))
	file := filepath.Join(dir, "disk")
	cmd := exec.Command(testenv.Tool(s.t, "nbdfuse"), "--connections", "1", file, "--unix", path)
	s.must(cmd.Start())
	s.t.Cleanup(func() {
		s.must(unix.Unmount(dir, unix.MNT_DETACH))
		_ = cmd.Wait()
	})
	for began := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		if _, err := os.Stat(file); err == nil || time.Since(began) > time.Minute {
			s.must(err)
			return file
		}
	}
}

func (s *Stick) mount() { s.must(unix.Mount(s.loop, s.Dir, "ext4", unix.MS_NOATIME, "")) }

// Replug empties the kernel's caches of the stick, zeroes its counters and
// sets its speed. Nothing may have a file open on it.
func (s *Stick) Replug(rate Rate) {
	s.t.Helper()
	s.medium.rate.Store(&Rate{})
	s.must(unix.Unmount(s.Dir, 0))
	testenv.Run(s.t, "blockdev", "--flushbufs", s.loop)
	s.mount()
	s.medium.read.Store(0)
	s.medium.written.Store(0)
	s.medium.rate.Store(&rate)
}

// Traffic returns the bytes that the device has read and written since Replug.
func (s *Stick) Traffic() (read, written int64) { return s.medium.read.Load(), s.medium.written.Load() }
