package store

import (
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/testing/testenv"
)

// programDisk makes a 2 GiB ext4 with 1.1 GiB of this machine's programs and libraries,
// unless TRANSPART_BENCH_DISK names a raw image to use instead.
func programDisk(b *testing.B, dir string) string {
	if own := os.Getenv("TRANSPART_BENCH_DISK"); own != "" {
		return own
	}
	root, disk := filepath.Join(dir, "root"), filepath.Join(dir, "disk.raw")
	room := int64(1100 << 20)
	for _, folder := range []string{"/usr/bin", "/usr/sbin", "/usr/libexec", "/usr/lib", "/usr/share"} {
		check(b, filepath.Walk(folder, func(path string, info fs.FileInfo, err error) error {
			if err != nil || !info.Mode().IsRegular() || info.Size() > room {
				return err
			}
			data, err := os.ReadFile(path)
			if err != nil {
				return err
			}
			if room -= (info.Size() + 4095) &^ 4095; room <= 0 {
				return filepath.SkipAll
			}
			check(b, os.MkdirAll(filepath.Join(root, filepath.Dir(path)), 0o755))
			return os.WriteFile(filepath.Join(root, path), data, 0o644)
		}))
	}
	testenv.Run(b, "mkfs.ext4", "-q", "-d", root, disk, "2G")
	check(b, os.RemoveAll(root))
	return disk
}

type peer struct {
	name    string
	prepare []string
	in, out []string
	result  string
}

// BenchmarkImportExport runs the real commands, key derivation included.
// Our export ends with an fsync; the others' do not.
func BenchmarkImportExport(b *testing.B) {
	dir, us := b.TempDir(), testenv.Binary(b)
	disk := programDisk(b, dir)
	b.Setenv("TRANSPART_PASSPHRASE", "secret")
	b.Setenv("RESTIC_PASSWORD", "secret")
	restic := func(args ...string) []string { return append([]string{"restic", "--no-cache", "-r", "kept"}, args...) }
	peers := []peer{
		{"restic", restic("init"), restic("backup", disk), restic("restore", "latest", "--target", "out"), filepath.Join("out", disk)},
		{"transpart", nil, []string{us, "import", "--store", "kept", "p", disk}, []string{us, "export", "--store", "kept", "p", "out"}, "out"},
		{"qcow2", nil, []string{"qemu-img", "convert", "-c", "-f", "raw", "-O", "qcow2", "-o", "compression_type=zstd", disk, "kept"},
			[]string{"qemu-img", "convert", "-f", "qcow2", "-O", "raw", "kept", "out"}, "out"},
		{"casync", []string{"mkdir", "kept"}, []string{"casync", "make", "--store=kept/chunks", "kept/disk.caibx", disk},
			[]string{"casync", "extract", "--store=kept/chunks", "kept/disk.caibx", "out"}, "out"},
	}
	var first figures // restic's
	for _, p := range peers {
		b.Run(p.name, func(b *testing.B) {
			got := p.measure(b, disk)
			if p.name == "restic" {
				first = got
			}
			if first.size > 0 {
				b.ReportMetric(first.in/got.in, "x-restic-in")
				b.ReportMetric(first.out/got.out, "x-restic-out")
				b.ReportMetric(got.size/first.size, "x-restic-size")
			}
		})
	}
}

type figures struct{ in, out, size float64 }

func (p peer) measure(b *testing.B, disk string) (got figures) {
	work := b.TempDir()
	if p.prepare != nil {
		runTimed(b, work, p.prepare)
	}
	var cpuIn, cpuOut float64
	got.in, cpuIn = runTimed(b, work, p.in)
	got.out, cpuOut = runTimed(b, work, p.out)
	got.size = float64(folderSize(b, filepath.Join(work, "kept"))) / (1 << 20)
	testenv.Run(b, "cmp", disk, filepath.Join(work, p.result))
	b.ReportMetric(got.in, "s/in")
	b.ReportMetric(got.out, "s/out")
	b.ReportMetric(cpuIn, "cpu-s/in")
	b.ReportMetric(cpuOut, "cpu-s/out")
	b.ReportMetric(got.size, "MiB")
	b.ReportMetric(0, "ns/op")
	return got
}

func runTimed(b *testing.B, dir string, args []string) (seconds, cpuSeconds float64) {
	cmd := testenv.Command(b, args[0], args[1:]...)
	cmd.Dir = dir
	unix.Sync()
	start := time.Now()
	if output, err := cmd.CombinedOutput(); err != nil {
		b.Fatalf("%s: %v\n%s", cmd, err, output)
	}
	return time.Since(start).Seconds(), (cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds()
}
