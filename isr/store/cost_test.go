package store

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/testing/testenv"
)

func openFile(b *testing.B, path string) *os.File {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	check(b, err)
	b.Cleanup(func() { file.Close() })
	return file
}

// BenchmarkChunkSize gives what a disk of programs takes at each size of chunk.
func BenchmarkChunkSize(b *testing.B) {
	s := open(b, b.TempDir())
	disk, err := os.ReadFile(programDisk(b, b.TempDir()))
	check(b, err)
	for _, size := range []int{16 << 10, 64 << 10, 256 << 10} {
		seen, stored := map[Hash]bool{{}: true}, 0
		for chunk := range slices.Chunk(disk, size) {
			if h := sum(chunk); !seen[h] {
				seen[h] = true
				stored += len(s.sealBlob(nil, chunk)) + 2*entrySize + len(h)
			}
		}
		b.ReportMetric(float64(stored)/(1<<20), fmt.Sprintf("MiB/%dK", size>>10))
	}
	b.ReportMetric(0, "ns/op")
}

// BenchmarkDerivedParcel sets what a derived parcel adds to the store, and what
// loading it over its parent writes, against the 4 KiB blocks that changed.
func BenchmarkDerivedParcel(b *testing.B) {
	const size = 256 << 20
	dir := b.TempDir()
	base, large := filepath.Join(dir, "base"), filepath.Join(dir, "large")
	testenv.Run(b, "mkfs.ext4", "-q", "-b", "4096", "-d", "/usr/libexec", base, fmt.Sprint(size>>10, "k"))
	check(b, os.WriteFile(large, noise(1, 16<<20), 0o644))
	programs, _ := filepath.Glob("/usr/sbin/*")
	programs = slices.DeleteFunc(programs, func(path string) bool {
		info, err := os.Lstat(path)
		return err != nil || !info.Mode().IsRegular()
	})
	add := func(files ...string) func(*testing.B, *os.File) {
		return func(b *testing.B, disk *os.File) {
			var script strings.Builder
			for i, file := range files {
				fmt.Fprintf(&script, "write %s added%d\n", file, i)
			}
			check(b, os.WriteFile(disk.Name()+".script", []byte(script.String()), 0o644))
			testenv.Run(b, "debugfs", "-w", "-f", disk.Name()+".script", disk.Name())
		}
	}
	scatter := func(length int) func(*testing.B, *os.File) {
		return func(b *testing.B, disk *os.File) {
			for _, chunk := range rand.New(rand.NewPCG(1, 1)).Perm(size / 4 / chunkSize)[:100] {
				_, err := disk.WriteAt(noise(uint64(chunk), length), int64(chunk)*chunkSize)
				check(b, err)
			}
		}
	}
	for _, c := range []struct {
		name   string
		change func(*testing.B, *os.File)
	}{{"programs", add(programs...)}, {"random file", add(large)}, {"scattered 64K", scatter(64 << 10)}, {"scattered 4K", scatter(4 << 10)}} {
		b.Run(c.name, func(b *testing.B) {
			folder, work := b.TempDir(), b.TempDir()
			testenv.Run(b, "cp", base, filepath.Join(work, "parent"))
			testenv.Run(b, "cp", base, filepath.Join(work, "derived"))
			parent, derived := openFile(b, filepath.Join(work, "parent")), openFile(b, filepath.Join(work, "derived"))
			c.change(b, derived)
			old, err := io.ReadAll(parent)
			check(b, err)
			data, err := io.ReadAll(derived)
			check(b, err)
			var changed float64
			for offset := 0; offset < size; offset += 4096 {
				if !bytes.Equal(old[offset:][:4096], data[offset:][:4096]) {
					changed += 4096
				}
			}
			s := open(b, folder)
			save(b, s, "parent", old)
			before := folderSize(b, folder)
			written, err := s.LoadDifferences(b.Context(), save(b, s, "derived", data).Disk, parent, nil)
			check(b, err)
			testenv.Run(b, "cmp", parent.Name(), derived.Name())
			b.ReportMetric(changed/(1<<20), "MiB/changed")
			b.ReportMetric(float64(folderSize(b, folder)-before)/changed, "x-stored")
			b.ReportMetric(float64(written)/changed, "x-written")
			b.ReportMetric(0, "ns/op")
		})
	}
}
