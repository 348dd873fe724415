// Package speed holds the benchmarks of a disk in use. Each runs the real
// command beside its peers; docs/performance.md has the method and the figures.
package speed

import (
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
)

const (
	mib = int64(bytesize.MiB)
	gib = int64(bytesize.GiB)
)

func must(b testing.TB, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

// row reports one line of a table. A benchmark's own time means nothing here.
func row(b *testing.B, name string, measure func(b *testing.B)) {
	b.Run(name, func(b *testing.B) {
		measure(b)
		b.ReportMetric(0, "ns/op")
	})
}

// peer starts another NBD server, and returns its socket and how to stop it.
func peer(b *testing.B, server, image string) (socket string, stop func()) {
	socket = filepath.Join(b.TempDir(), "nbd")
	args := []string{"--persistent", "--shared=8", "--format=raw", "--discard=unmap", "--socket", socket, image}
	if server == "nbdkit" {
		args = []string{"--foreground", "--unix", socket, "file", image}
	}
	cmd := testenv.Command(b, server, args...)
	must(b, cmd.Start())
	stop = func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}
	b.Cleanup(stop)
	for began := time.Now(); ; time.Sleep(5 * time.Millisecond) {
		if _, err := os.Stat(socket); err == nil || time.Since(began) > time.Minute {
			must(b, err)
			return socket, stop
		}
	}
}

// programs returns the contents of this system's own programs and libraries, in a row.
func programs(b *testing.B, size int64) []byte {
	data, filled := make([]byte, size), 0
	must(b, filepath.WalkDir("/usr", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer file.Close()
		n, _ := io.ReadFull(file, data[filled:])
		if filled += n; filled == len(data) {
			return fs.SkipAll
		}
		return nil
	}))
	if filled < len(data) {
		b.Fatalf("/usr has only %d bytes", filled)
	}
	return data
}

// peakMemory returns the most memory that a running command has had, in MiB.
func peakMemory(b *testing.B, a *testcli.Attached) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", a.Process.Pid))
	must(b, err)
	kib, err := strconv.ParseFloat(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]), 64)
	must(b, err)
	return kib / 1024
}
