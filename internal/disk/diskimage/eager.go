package diskimage

import (
	"errors"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// eagerFile starts the write-back of what it is given, so that the final sync has little left.
type eagerFile struct {
	*os.File
	direct  *os.File // the same file past the page cache, or nil
	written atomic.Int64
}

// openEagerly opens a file in which no place is written twice.
func openEagerly(path string) (*eagerFile, error) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	direct, _ := os.OpenFile(path, os.O_WRONLY|unix.O_DIRECT, 0) // not every filesystem can
	return &eagerFile{File: file, direct: direct}, nil
}

func (f *eagerFile) WriteAt(p []byte, offset int64) (int, error) {
	// Filling the page cache is a large part of an export's work. Only small writes,
	// each of which would wait for the drive, are worth it.
	const large, step = 1 << 20, 16 << 20
	if f.direct != nil && len(p) >= large {
		if n, err := f.direct.WriteAt(p, offset); !errors.Is(err, unix.EINVAL) { // which a ragged end gives
			return n, err
		}
	}
	if total := f.written.Add(int64(len(p))); total/step != (total-int64(len(p)))/step {
		_ = unix.SyncFileRange(int(f.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE)
	}
	return f.File.WriteAt(p, offset)
}

func (f *eagerFile) Close() error {
	if f.direct != nil {
		return errors.Join(f.direct.Close(), f.File.Close())
	}
	return f.File.Close()
}
