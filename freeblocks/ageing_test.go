package freeblocks

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/testing/testenv"
)

// driver changes and reads a filesystem with other people's code.
type driver interface {
	// change removes some files, then copies a folder's tree in.
	change(t testing.TB, i image, remove []string, from string)
	// browse calls use with a folder that shows the files.
	browse(t testing.TB, i image, use func(folder string))
}

// mounter is the command line that mounts a filesystem.
type mounter string

const (
	kernel    mounter = "mount"
	ntfs3g    mounter = "ntfs-3g -o streams_interface=xattr"
	exfatFUSE mounter = "mount.exfat-fuse"
)

func (m mounter) change(t testing.TB, i image, remove []string, from string) {
	i.mounted(t, string(m), func(folder string) {
		for _, name := range remove {
			must(t, os.Remove(filepath.Join(folder, name)))
		}
		must(t, os.CopyFS(folder, os.DirFS(from)))
	})
}

func (m mounter) browse(t testing.TB, i image, use func(string)) { i.mounted(t, string(m), use) }

type mtools struct{}

func (mtools) change(t testing.TB, i image, remove []string, from string) {
	if len(remove) > 0 {
		args := []string{"-i", string(i)}
		for _, name := range remove {
			args = append(args, "::"+name)
		}
		testenv.Run(t, "mdel", args...)
	}
	tops, err := filepath.Glob(from + "/*")
	must(t, err)
	testenv.Run(t, "mcopy", slices.Concat([]string{"-s", "-o", "-i", string(i)}, tops, []string{"::"})...)
}

func (mtools) browse(t testing.TB, i image, use func(string)) {
	folder := t.TempDir()
	testenv.Run(t, "mcopy", "-s", "-i", string(i), "::*", folder)
	use(folder)
}

// debugfs serves the kinds of ext that the kernel may be unable to mount.
type debugfs struct{}

func (debugfs) change(t testing.TB, i image, remove []string, from string) {
	var script strings.Builder
	for _, name := range remove {
		fmt.Fprintf(&script, "rm %s\n", name)
	}
	must(t, fs.WalkDir(os.DirFS(from), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && name != "." {
			fmt.Fprintf(&script, "mkdir %s\n", name)
		} else if err == nil && !entry.IsDir() {
			fmt.Fprintf(&script, "write %s %s\n", filepath.Join(from, name), name)
		}
		return err
	}))
	i.feed(t, "debugfs -w -f -", script.String())
}

func (debugfs) browse(t testing.TB, i image, use func(string)) {
	folder := t.TempDir()
	i.run(t, "debugfs -R", "rdump / "+folder)
	use(folder)
}

// age creates and deletes files in rounds, up to about a fifth of the volume,
// and returns the hashes of those that remain.
func age(t *testing.T, i image, d driver, files int) map[string][sha256.Size]byte {
	source := rand.NewChaCha8(sha256.Sum256([]byte(t.Name())))
	random, alive := rand.New(source), map[string][sha256.Size]byte{}
	const rounds = 3
	largest := int(min(i.size(t), 128*mib)) / files
	for round := range rounds {
		var remove []string
		for _, name := range slices.Sorted(maps.Keys(alive)) {
			if random.IntN(2) == 0 {
				remove = append(remove, name)
				delete(alive, name)
			}
		}
		added := map[string][]byte{}
		for n := range files {
			name := fmt.Sprintf("round%d/%sa-document-of-the-owner-%d", round, strings.Repeat("deeper/", n%7/3), n)
			added[name] = make([]byte, random.IntN(1+largest>>(2*random.IntN(8))))
			_, _ = source.Read(added[name]) // never fails
			alive[name] = sha256.Sum256(added[name])
		}
		d.change(t, i, remove, folderWith(t, added))
	}
	return alive
}

// complicate adds what owns blocks in unusual ways: files in so many pieces
// that their maps need blocks of their own, attributes, links and clones.
func complicate(t testing.TB, folder string) {
	path := func(name string) string { return filepath.Join(folder, name) }
	file, err := os.Create(path("scattered"))
	must(t, err)
	defer file.Close()
	for n := range int64(500) {
		_, err := file.WriteAt(fmt.Appendf(nil, "piece %d", n), n*12*kib)
		must(t, err)
	}
	must(t, file.Sync())
	for n := range 4 {
		name := path(fmt.Sprint("tagged", n))
		must(t, os.WriteFile(name, nil, 0o644))
		must(t, unix.Setxattr(name, "user.note", filler(800), 0))
	}
	must(t, os.Symlink(strings.Repeat("far/", 100), path("long-link")))
	must(t, os.Symlink("near", path("short-link")))
	must(t, os.Link(path("scattered"), path("second-name")))
	must(t, unix.Mkfifo(path("pipe"), 0o644))
	must(t, unix.Mknod(path("device"), unix.S_IFCHR|0o600, int(unix.Mkdev(200, 200))))
	clone, err := os.Create(path("clone"))
	must(t, err)
	defer clone.Close()
	_ = unix.IoctlFileClone(int(clone.Fd()), int(file.Fd())) // only XFS with reflink can
}

// hashes covers each file's contents, and apart from them its attribute or link.
func hashes(t testing.TB, i image, d driver) map[string][sha256.Size]byte {
	all := map[string][sha256.Size]byte{}
	d.browse(t, i, func(folder string) {
		must(t, fs.WalkDir(os.DirFS(folder), ".", func(name string, entry fs.DirEntry, err error) error {
			switch path := filepath.Join(folder, name); {
			case err != nil:
			case entry.Type() == fs.ModeSymlink:
				var target string
				target, err = os.Readlink(path)
				all[name] = sha256.Sum256([]byte(target))
			case entry.Type().IsRegular():
				var content []byte
				content, err = os.ReadFile(path)
				all[name] = sha256.Sum256(content)
				note := make([]byte, kib)
				if _, err := unix.Getxattr(path, "user.note", note); err == nil {
					all[name+":note"] = sha256.Sum256(note)
				}
			}
			return err
		}))
	})
	return all
}
