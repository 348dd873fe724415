package freeblocks

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/testing/testenv"
)

// largestImage is as near to 16 TiB as a file on ext4, and NTFS with 4 KiB clusters, can come.
const largestImage = 16<<40 - mib

// benchVolume is a large filesystem with files, and the tool that does the nearest job to a scan.
type benchVolume struct {
	kind  string
	size  int64
	files int
	peer  string
}

// BenchmarkScan runs the whole command and its peer in turns.
func BenchmarkScan(b *testing.B) {
	const e2fsck, ntfsresize = "e2fsck -fn", "ntfsresize --info --force --no-progress-bar"
	for _, v := range []benchVolume{
		{"ext4", 500 * gib, 300_000, e2fsck},
		{"ext4", 5000 * gib, 3_000_000, e2fsck},
		{"ext4", largestImage, 300_000, ""},
		{"ntfs", 50 * gib, 30_000, ntfsresize},
		{"ntfs", 500 * gib, 300_000, ntfsresize},
		{"ntfs", largestImage, 300_000, ""},
	} {
		b.Run(v.name(), v.measure)
	}
}

func (v benchVolume) name() string {
	return fmt.Sprintf("%s-%dGiB-%dfiles", v.kind, (v.size+gib/2)/gib, v.files)
}

func (v benchVolume) measure(b *testing.B) {
	const rounds = 3
	i, scan := v.image(b), []string{testenv.Binary(b), "scan", "--json"}
	var ours, theirs []time.Duration // the first of each finds nothing in the page cache
	var last cost
	for round := range 1 + rounds {
		if v.peer != "" {
			theirs = append(theirs, costOf(b, i, round == 0, strings.Fields(v.peer)).time)
		}
		last = costOf(b, i, round == 0, scan)
		ours = append(ours, last.time)
	}
	var report Report
	if must(b, json.Unmarshal(last.output, &report)); report.TotalBytes < v.size/4 {
		b.Fatalf("only %d bytes are lent: %+v", report.TotalBytes, report.Volumes)
	}
	warm := slices.Min(ours[1:])
	b.ReportMetric(float64(warm), "ns/op")
	b.ReportMetric(ours[0].Seconds(), "cold-s")
	b.ReportMetric(float64(last.read)/mib, "MiB-read")
	b.ReportMetric(float64(last.memory)/mib, "MiB-memory")
	if v.peer != "" {
		b.ReportMetric(slices.Min(theirs[1:]).Seconds(), "peer-s")
		b.ReportMetric(theirs[0].Seconds(), "peer-cold-s")
		b.ReportMetric(float64(slices.Min(theirs[1:]))/float64(warm), "x-peer")
	}
}

type cost struct {
	time time.Duration
	// memory is the peak of the resident set. Linux counts in that of this process at the fork.
	read, memory int64
	output       []byte
}

func costOf(b *testing.B, i image, cold bool, command []string) cost {
	if cold {
		file := i.open(b)
		must(b, errors.Join(file.Sync(), unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED), file.Close()))
	}
	bytesRead := func() int64 { // by this process and its finished children
		counts, err := os.ReadFile("/proc/self/io")
		must(b, err)
		return number(b, string(counts), `rchar: (\d+)`)
	}
	cmd := testenv.Command(b, command[0], slices.Concat(command[1:], []string{string(i)})...)
	before, start := bytesRead(), time.Now()
	output, err := cmd.Output()
	if err != nil {
		b.Fatalf("%s: %v\n%.2000s", cmd, err, output)
	}
	return cost{time.Since(start), bytesRead() - before - int64(len(output)), cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss * kib, output}
}

// image is kept under build/, since filling it takes minutes.
func (v benchVolume) image(b *testing.B) image {
	path := filepath.Join(testenv.Root(), "build", "bench", v.name()+".img")
	if _, err := os.Stat(path); err == nil {
		return image(path)
	}
	i := image(path + ".part")
	must(b, errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(string(i), nil, 0o600), os.Truncate(string(i), v.size)))
	// Files of up to 8 MiB, most of them small, take no room in the image while they are unwritten.
	mkfs, mount, fill := mkext+"ext4 -E lazy_journal_init", kernel+" -o noinit_itable", func(file *os.File, random *rand.Rand) error {
		return unix.Fallocate(int(file.Fd()), 0, 0, 1+random.Int64N(8*mib>>random.IntN(12)))
	}
	if v.kind == "ntfs" { // ntfs-3g cannot allocate without writing
		content := filler(2 * kib)
		mkfs, mount, fill = mkntfs+"-c 4096", ntfs3g, func(file *os.File, _ *rand.Rand) error {
			_, err := file.Write(content)
			return err
		}
	}
	i.run(b, mkfs)
	i.mounted(b, string(mount), func(folder string) { must(b, populate(folder, v.files, fill)) })
	must(b, os.Rename(string(i), path))
	return image(path)
}

// populate makes files in folders of 100, from several writers at once.
func populate(root string, files int, fill func(*os.File, *rand.Rand) error) error {
	const perFolder, writers = 100, 4
	var group sync.WaitGroup
	var failures [writers]error
	for writer := range writers {
		group.Go(func() {
			random := rand.New(rand.NewPCG(1, uint64(writer)))
			for n := writer; n < files/perFolder && failures[writer] == nil; n += writers {
				folder := filepath.Join(root, fmt.Sprint("user", n/100, "/folder", n))
				err := os.MkdirAll(folder, 0o755)
				for k := 0; k < perFolder && err == nil; k++ {
					var file *os.File
					if file, err = os.Create(fmt.Sprint(folder, "/document-", k, ".dat")); err == nil {
						err = errors.Join(fill(file, random), file.Close())
					}
				}
				failures[writer] = err
			}
		})
	}
	group.Wait()
	return errors.Join(failures[:]...)
}
