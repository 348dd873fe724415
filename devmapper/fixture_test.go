package devmapper

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/freeblocks"
)

const (
	ownerMark    = "the owner's data"
	borrowerMark = "a private secret"
)

// fill makes each block of the buffer unlike any other: a mark and its number, repeated.
func fill(buffer []byte, mark string, offset int64) {
	for at := 0; at < len(buffer); at += blockSize {
		block := buffer[at : at+blockSize]
		n := len(binary.LittleEndian.AppendUint64(append(block[:0], mark...), uint64(offset)+uint64(at)))
		for n < blockSize {
			n += copy(block[n:], block[:n])
		}
	}
}

// inPieces calls do for the first MiB of each stride of a device, through a buffer that suits O_DIRECT.
func inPieces(t *testing.T, path string, flags int, size, stride int64, do func(file *os.File, piece []byte, offset int64) error) {
	t.Helper()
	file, err := os.OpenFile(path, flags, 0o600)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	buffer, err := unix.Mmap(-1, 0, mib, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = unix.Munmap(buffer) }()
	for offset := int64(0); offset < size; offset += stride {
		if err := do(file, buffer[:min(mib, size-offset)], offset); err != nil {
			t.Fatalf("%s at %d: %v", path, offset, err)
		}
	}
}

func writeMarked(t *testing.T, path string, flags int, size, stride int64, mark string) {
	t.Helper()
	inPieces(t, path, os.O_WRONLY|flags, size, stride, func(file *os.File, piece []byte, offset int64) error {
		fill(piece, mark, offset)
		_, err := file.WriteAt(piece, offset)
		return err
	})
}

func ownerImage(t *testing.T, size int64) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "owner.img")
	writeMarked(t, path, os.O_CREATE, size, mib, ownerMark)
	return path
}

// writeAndReadBack goes over the whole device, past the page cache.
func writeAndReadBack(t *testing.T, device *Device) {
	t.Helper()
	writeAndReadBackPieces(t, device, mib)
}

func writeAndReadBackPieces(t *testing.T, device *Device, stride int64) {
	t.Helper()
	writeMarked(t, device.Path, unix.O_DIRECT, device.Size, stride, borrowerMark)
	want := make([]byte, mib)
	inPieces(t, device.Path, os.O_RDONLY|unix.O_DIRECT, device.Size, stride, func(file *os.File, piece []byte, offset int64) error {
		fill(want[:len(piece)], borrowerMark, offset)
		if _, err := file.ReadAt(piece, offset); err != nil {
			return err
		}
		if !bytes.Equal(piece, want[:len(piece)]) {
			return errors.New("read back something else")
		}
		return nil
	})
}

// outcome counts the blocks inside the extents, after a loan.
type outcome struct{ unchanged, readable, zeroed int }

// inspect fails unless every byte outside the extents is still the owner's.
// The image is what the report calls disk.
func inspect(t *testing.T, image, disk string, extents []freeblocks.Extent) (inside outcome) {
	t.Helper()
	file, err := os.Open(image)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		t.Fatal(err)
	}
	lent := make([]bool, size/blockSize)
	mark := func(name string, offset, length int64) {
		for at := offset; name == disk && at < offset+length; at += blockSize {
			lent[at/blockSize] = true
		}
	}
	for _, extent := range extents {
		mark(extent.Disk, extent.Offset, extent.Length)
		for _, m := range extent.Mirrors {
			mark(m.Disk, m.Offset, extent.Length)
		}
	}
	got, was, zeros := make([]byte, blockSize), make([]byte, blockSize), make([]byte, blockSize)
	for block, isLent := range lent {
		offset := int64(block) * blockSize
		if _, err := file.ReadAt(got, offset); err != nil {
			t.Fatal(err)
		}
		fill(was, ownerMark, offset)
		switch same := bytes.Equal(got, was); {
		case !isLent && !same:
			t.Fatalf("the block at %d of %s is outside the extents, and was changed", offset, disk)
		case isLent && same:
			inside.unchanged++
		case isLent && bytes.Contains(got, []byte(borrowerMark)):
			inside.readable++
		case isLent && bytes.Equal(got, zeros):
			inside.zeroed++
		}
	}
	return inside
}

// lending reports the extents as free space of one volume that fills the disks.
func lending(size int64, extents []freeblocks.Extent, disks ...string) freeblocks.Report {
	volume := freeblocks.Volume{Verdict: freeblocks.Lend}
	for _, disk := range disks {
		volume.Spans = append(volume.Spans, freeblocks.Span{Disk: disk, Length: size})
	}
	return freeblocks.Report{Volumes: []freeblocks.Volume{volume}, Extents: extents}
}

func mustBorrow(t *testing.T, report freeblocks.Report, options Options) *Device {
	t.Helper()
	device, err := Borrow(t.Context(), report, options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := device.Release(); err != nil && !errors.Is(err, ErrNothingBorrowed) {
			t.Error(err)
		}
	})
	return device
}
