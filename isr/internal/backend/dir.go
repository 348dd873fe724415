package backend

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"
)

// Dir is the operating system's FS. Apart from locks and pins it keeps no file
// open, so it follows a medium that is mounted anew at the same path.
type Dir struct {
	root string

	mu   sync.Mutex
	pins *os.File
}

// NewDir returns the FS under a folder, which need not exist yet.
func NewDir(root string) *Dir { return &Dir{root: root} }

func (d *Dir) path(name string) string { return filepath.Join(d.root, name) }

// WriteFile implements FS.
func (d *Dir) WriteFile(name string, data []byte) error {
	defer d.Share(name)
	err := os.WriteFile(d.path(name), data, 0o666)
	if errors.Is(err, fs.ErrPermission) && os.Remove(d.path(name)) == nil {
		return os.WriteFile(d.path(name), data, 0o666) // another user's leftover was in the way
	}
	return err
}

// Sync implements FS. Linux reports a failed write-back to the first
// descriptor that asks, even one opened afterwards.
func (d *Dir) Sync(name string) error { return syncPath(d.path(name)) }

func syncPath(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	err = file.Sync()
	if info, statErr := file.Stat(); errors.Is(err, unix.EINVAL) && statErr == nil && info.IsDir() {
		return nil // some network filesystems cannot sync a folder, and need not
	}
	return err
}

// Rename implements FS.
func (d *Dir) Rename(from, to string) error { return os.Rename(d.path(from), d.path(to)) }

// Remove implements FS.
func (d *Dir) Remove(name string) error { return os.Remove(d.path(name)) }

// Mkdir implements FS. Only the store's own folder is made with its parents.
func (d *Dir) Mkdir(name string) error {
	if name != "." {
		err := os.Mkdir(d.path(name), 0o777)
		if err == nil {
			d.Share(name)
		}
		return err
	}
	return mkdirDurably(filepath.Clean(d.root))
}

func mkdirDurably(folder string) error {
	parent := filepath.Dir(folder)
	if _, err := os.Stat(parent); errors.Is(err, fs.ErrNotExist) && parent != folder {
		if err := mkdirDurably(parent); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	if err := os.Mkdir(folder, 0o777); err != nil {
		return err
	}
	return syncPath(parent)
}

// ReadFile implements FS.
func (d *Dir) ReadFile(name string) ([]byte, error) {
	file, err := os.Open(d.path(name))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if info.Size() > MaxObjectSize {
		return nil, fmt.Errorf("%s is %w", file.Name(), ErrTooLarge)
	}
	if path.Dir(name) == Packs {
		// A whole pack is read to check it, which should test the medium and not the page cache.
		_ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED)
	}
	data := make([]byte, info.Size())
	if err := readFull(file, data, 0); err != nil {
		return nil, err
	}
	return data, nil
}

// ReadAt implements FS.
func (d *Dir) ReadAt(name string, p []byte, offset int64) error {
	// The kernel's read-ahead would put bytes that nobody wants in front of the next miss.
	return d.readAdvised(name, p, offset, unix.FADV_RANDOM)
}

func (d *Dir) readAdvised(name string, p []byte, offset int64, advice int) error {
	file, err := os.Open(d.path(name))
	if err != nil {
		return err
	}
	defer file.Close()
	_ = unix.Fadvise(int(file.Fd()), 0, 0, advice)
	return readFull(file, p, offset)
}

func readFull(file *os.File, p []byte, offset int64) error {
	_, err := file.ReadAt(p, offset)
	if errors.Is(err, io.EOF) {
		return fmt.Errorf("read %s: %w", file.Name(), io.ErrUnexpectedEOF)
	}
	return err
}

// ReadMedium implements FS. Where a filesystem has no direct I/O, the file's
// pages are dropped instead.
func (d *Dir) ReadMedium(name string, p []byte, offset int64) error {
	err := d.readDirect(name, p, offset)
	if errors.Is(err, unix.EINVAL) {
		return d.readAdvised(name, p, offset, unix.FADV_DONTNEED)
	}
	return err
}

func (d *Dir) readDirect(name string, p []byte, offset int64) error {
	const block = 4096
	file, err := os.OpenFile(d.path(name), os.O_RDONLY|unix.O_DIRECT, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	skip := int(offset % block)
	aligned, err := unix.Mmap(-1, 0, (skip+len(p))/block*block+block, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Munmap(aligned) }()
	n, err := file.ReadAt(aligned, offset-int64(skip))
	if n < skip+len(p) {
		return fmt.Errorf("reading back %s: %w", file.Name(), err)
	}
	copy(p, aligned[skip:])
	return nil
}

// List implements FS.
func (d *Dir) List(folder string) ([]Object, error) {
	entries, err := os.ReadDir(d.path(folder))
	if err != nil {
		return nil, err
	}
	objects := make([]Object, 0, len(entries))
	for _, entry := range entries {
		info, err := entry.Info()
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, err
		}
		objects = append(objects, Object{path.Join(folder, entry.Name()), info.Size()})
	}
	return objects, nil
}

// Free implements FS.
func (d *Dir) Free() (int64, bool) {
	var stat unix.Statfs_t
	if err := unix.Statfs(d.root, &stat); err != nil || stat.Blocks == 0 {
		return 0, false
	}
	return int64(stat.Bavail) * stat.Bsize, true
}

// Writable implements FS.
func (d *Dir) Writable() bool {
	err := unix.Access(d.root, unix.W_OK)
	return err == nil || errors.Is(err, fs.ErrNotExist)
}
