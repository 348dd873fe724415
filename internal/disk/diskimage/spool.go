package diskimage

import (
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/isr/store"
)

// spoolFolder avoids /tmp, which is often in RAM.
func spoolFolder() string {
	const usual = "/var/tmp"
	if os.Getenv("TMPDIR") == "" && unix.Access(usual, unix.W_OK) == nil {
		return usual
	}
	return os.TempDir()
}

// spoolRoom limits a file in RAM, which would meet the OOM killer before it met ENOSPC.
func spoolRoom(file *os.File) int64 {
	var filesystem unix.Statfs_t
	var system unix.Sysinfo_t
	if unix.Fstatfs(int(file.Fd()), &filesystem) != nil || unix.Sysinfo(&system) != nil ||
		filesystem.Type != unix.TMPFS_MAGIC && filesystem.Type != unix.RAMFS_MAGIC {
		return math.MaxInt64
	}
	return int64(system.Totalram) * int64(system.Unit) / 3
}

// spool copies the rest of a stream to a sparse file. That loses its name while
// it is still empty, so it ends with the process, however that ends.
func (s *Source) spool(st *stream, progress store.Progress) (input, error) {
	const block = 64 << 10
	folder := spoolFolder()
	cannot := func(err error) error {
		return fmt.Errorf("cannot unpack %s in %s (%w): set TMPDIR to a folder on a drive with room for it, or unpack it first", st.in.label, folder, err)
	}
	self, err := os.Readlink("/proc/self")
	if err != nil {
		return input{}, err
	}
	file, err := os.CreateTemp(folder, ".transpart-import-")
	if err != nil {
		return input{}, cannot(errors.Unwrap(err))
	}
	s.closers = append(s.closers, file)
	if err := os.Remove(file.Name()); err != nil {
		return input{}, cannot(errors.Unwrap(err))
	}
	in := input{file: file, path: fmt.Sprintf("/proc/%s/fd/%d", self, file.Fd()), name: st.name, label: st.in.label, alone: true}
	room, written, buffer := spoolRoom(file), int64(0), make([]byte, bufferSize)
	for end := error(nil); end == nil; st.report(progress) {
		var n int
		if n, end = fill(st, buffer); end != nil && !errors.Is(end, io.EOF) {
			return input{}, end
		}
		for data := range slices.Chunk(buffer[:n], block) {
			if in.size += int64(len(data)); allZeros(data) {
				continue
			}
			if written += int64(len(data)); written > room {
				return input{}, cannot(fmt.Errorf("that is in memory, and it needs more than %s", bytesize.Size(room)))
			}
			if _, err := file.WriteAt(data, in.size-int64(len(data))); err != nil {
				return input{}, cannot(errors.Unwrap(err))
			}
		}
	}
	if err := file.Truncate(in.size); err != nil {
		return input{}, cannot(errors.Unwrap(err))
	}
	return in, nil
}
