package cache

import (
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// sparseFile has no name, so a crash leaves no file behind.
type sparseFile struct {
	*os.File
	fd       int
	canProbe bool // the filesystem can refuse a read that would wait for the disk
}

func newSparseFile(dir string, size int64) (sparseFile, error) {
	err := os.MkdirAll(dir, 0o700)
	var file *os.File
	if err == nil {
		file, err = os.CreateTemp(dir, ".transpart-cache-")
	}
	if err != nil {
		return sparseFile{}, fmt.Errorf("cannot use %s as the cache: %w; give --cache a folder that you can write to", dir, err)
	}
	f := sparseFile{File: file, fd: int(file.Fd())}
	// Punching comes first: a filesystem without holes would fill up at the truncation.
	if err = os.Remove(file.Name()); err == nil {
		err = f.punch(span{0, sectorSize})
	}
	if err == nil {
		err = file.Truncate(size)
	}
	if err != nil {
		_ = file.Close()
		return sparseFile{}, fmt.Errorf("the filesystem of %s cannot hold a sparse file of the disk's size: %w; "+
			"give --cache a folder on ext4, XFS, Btrfs or tmpfs", dir, err)
	}
	_, err = unix.Preadv2(f.fd, [][]byte{make([]byte, 1)}, 0, unix.RWF_NOWAIT)
	f.canProbe = err == nil || errors.Is(err, unix.EAGAIN)
	return f, nil
}

func newFileInRAM(size int64) (sparseFile, error) {
	fd, err := unix.MemfdCreate("cache", unix.MFD_CLOEXEC)
	if err != nil {
		return sparseFile{}, os.NewSyscallError("memfd_create", err)
	}
	f := sparseFile{File: os.NewFile(uintptr(fd), "cache"), fd: fd}
	if err := f.Truncate(size); err != nil {
		return sparseFile{}, errors.Join(err, f.Close())
	}
	return f, nil
}

// punch turns a span into zeros that take no room.
func (f sparseFile) punch(s span) error {
	for {
		err := unix.Fallocate(f.fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, s.start, s.length())
		if !errors.Is(err, unix.EINTR) {
			return os.NewSyscallError("fallocate", err)
		}
	}
}

func (f sparseFile) read(p []byte, offset int64) error {
	_, err := f.ReadAt(p, offset)
	return err
}

func (f sparseFile) write(p []byte, offset int64) error {
	_, err := f.WriteAt(p, offset)
	return err
}

// tryRead reads only what the kernel has in memory.
func (f sparseFile) tryRead(p []byte, offset int64) bool {
	if !f.canProbe {
		return f.read(p, offset) == nil
	}
	n, err := unix.Preadv2(f.fd, [][]byte{p}, offset, unix.RWF_NOWAIT)
	return err == nil && n == len(p)
}

// copyTo copies all but the holes.
func (f sparseFile) copyTo(to sparseFile) error {
	for end := int64(0); ; {
		start, err := f.Seek(end, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			return nil
		} else if err == nil {
			end, err = f.Seek(start, unix.SEEK_HOLE)
		}
		if err == nil {
			_, err = io.Copy(io.NewOffsetWriter(to, start), io.NewSectionReader(f, start, end-start))
		}
		if err != nil {
			return err
		}
	}
}

// become makes f's descriptor stand for another file.
func (f sparseFile) become(other sparseFile) error {
	return os.NewSyscallError("dup3", unix.Dup3(other.fd, f.fd, unix.O_CLOEXEC))
}

func freeBytes(dir string) (int64, error) {
	var fs unix.Statfs_t
	if err := unix.Statfs(dir, &fs); err != nil {
		return 0, os.NewSyscallError("statfs", err)
	}
	return int64(fs.Bavail) * fs.Bsize, nil
}

func (f sparseFile) heldBytes() (int64, error) {
	var stat unix.Stat_t
	err := unix.Fstat(f.fd, &stat)
	return stat.Blocks * sectorSize, os.NewSyscallError("fstat", err)
}
