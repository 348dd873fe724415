package store

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/testenv"
)

const programDiskSize = 2 << 30

// programDisk makes a 2 GiB ext4 with 1.1 GiB of this machine's programs and libraries.
func programDisk(b *testing.B, dir string) string {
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
	testenv.Run(b, "mkfs.ext4", "-q", "-d", root, disk, fmt.Sprint(programDiskSize>>10, "k"))
	check(b, os.RemoveAll(root))
	return disk
}

type peer struct {
	name    string
	prepare []string
	in, out []string
	result  string
}

// BenchmarkImportExport runs the real commands, key derivation included, and
// gives the median of three rounds. Our export ends with an fsync; the others' do not.
func BenchmarkImportExport(b *testing.B) {
	dir, us := b.TempDir(), testenv.Binary(b)
	disk := programDisk(b, dir)
	b.Setenv("TRANSPART_PASSPHRASE", "secret")
	b.Setenv("RESTIC_PASSWORD", "secret")
	restic := func(args ...string) []string { return append([]string{"restic", "--no-cache", "-r", "kept"}, args...) }
	peers := []peer{
		{"transpart", nil, []string{us, "import", "--store", "kept", "p", disk}, []string{us, "export", "--store", "kept", "p", "out"}, "out"},
		{"restic", restic("init"), restic("backup", disk), restic("restore", "latest", "--target", "out"), filepath.Join("out", disk)},
		{"qcow2", nil, []string{"qemu-img", "convert", "-c", "-f", "raw", "-O", "qcow2", "-o", "compression_type=zstd", disk, "kept"},
			[]string{"qemu-img", "convert", "-f", "qcow2", "-O", "raw", "kept", "out"}, "out"},
		{"casync", []string{"mkdir", "kept"}, []string{"casync", "make", "--store=kept/chunks", "kept/disk.caibx", disk},
			[]string{"casync", "extract", "--store=kept/chunks", "kept/disk.caibx", "out"}, "out"},
	}
	const rounds = 3
	in, out, sizes := map[string][]float64{}, map[string][]float64{}, map[string]int64{}
	for round := range rounds {
		for _, p := range peers {
			if p.name == "casync" && round > 0 {
				continue // far behind, and slow to repeat
			}
			work := filepath.Join(dir, "work")
			check(b, os.Mkdir(work, 0o755))
			if p.prepare != nil {
				timeCommand(b, work, p.prepare)
			}
			in[p.name] = append(in[p.name], timeCommand(b, work, p.in))
			out[p.name] = append(out[p.name], timeCommand(b, work, p.out))
			sizes[p.name] = folderSize(b, filepath.Join(work, "kept"))
			testenv.Run(b, "cmp", disk, filepath.Join(work, p.result))
			check(b, os.RemoveAll(work))
		}
	}
	median := func(times []float64) float64 { return slices.Sorted(slices.Values(times))[len(times)/2] }
	for _, p := range peers {
		b.Logf("%-9s in %5.2f s, out %5.2f s, %3d MiB   (in %.2f, out %.2f)", p.name, median(in[p.name]), median(out[p.name]), sizes[p.name]>>20, in[p.name], out[p.name])
	}
	b.ReportMetric(median(in["restic"])/median(in["transpart"]), "x-restic-in")
	b.ReportMetric(median(out["restic"])/median(out["transpart"]), "x-restic-out")
	b.ReportMetric(float64(sizes["transpart"])/float64(sizes["restic"]), "x-restic-size")
	b.ReportMetric(0, "ns/op")
}

func timeCommand(b *testing.B, dir string, args []string) float64 {
	cmd := exec.Command(testenv.Tool(b, args[0]), args[1:]...)
	cmd.Dir = dir
	unix.Sync()
	start := time.Now()
	if output, err := cmd.CombinedOutput(); err != nil {
		b.Fatalf("%s: %v\n%s", cmd, err, output)
	}
	return time.Since(start).Seconds()
}
