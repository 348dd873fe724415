package machine

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/isr/store"
)

// fileInRAM returns a file that has no name, and so leaves nothing behind.
func fileInRAM(label string, content []byte) (*os.File, error) {
	fd, err := unix.MemfdCreate(label, unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	file := os.NewFile(uintptr(fd), label)
	if _, err := file.WriteAt(content, 0); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// loadImage returns an image as a file in RAM, in which chunks of zeros take no room.
func loadImage(ctx context.Context, s *store.Store, label string, image store.Image, progress store.Progress) (*os.File, error) {
	file, err := fileInRAM(label, nil)
	if err != nil {
		return nil, err
	}
	counted := &meter{file: file, report: progress}
	if progress != nil {
		err = s.Map(image).Walk(ctx, 0, func(int64, store.Hash) bool {
			counted.total += s.ChunkSize()
			return true
		})
	}
	if err = errors.Join(err, file.Truncate(image.Size)); err == nil {
		err = s.ReadImage(ctx, image, counted)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("loading the guest's %s: %w", label, err), file.Close())
	}
	return file, nil
}

// saveImage puts a file into the store, which keeps only the chunks that it does not have.
func saveImage(ctx context.Context, w *store.Writer, file *os.File, progress store.Progress) (store.Image, error) {
	var stat unix.Stat_t
	if err := unix.Fstat(int(file.Fd()), &stat); err != nil {
		return store.Image{}, os.NewSyscallError("fstat", err)
	}
	const blockSize = 512 // the unit of Stat_t.Blocks
	return w.WriteImage(ctx, &meter{file: file, report: progress, total: stat.Blocks * blockSize}, stat.Size)
}

// meter reports the bytes that pass to or from a file.
type meter struct {
	file   *os.File
	report store.Progress

	mu          sync.Mutex
	done, total int64
}

func (m *meter) WriteAt(data []byte, offset int64) (int, error) {
	n, err := m.file.WriteAt(data, offset)
	m.count(n)
	return n, err
}

func (m *meter) ReadAt(data []byte, offset int64) (int, error) {
	n, err := m.file.ReadAt(data, offset)
	m.count(n)
	return n, err
}

func (m *meter) NextData(offset int64) (start, end int64, err error) {
	return store.SparseFile{File: m.file}.NextData(offset)
}

func (m *meter) count(n int) {
	if m.report == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.done += int64(n)
	m.report(min(m.done, m.total), m.total)
}
