package diskimage

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"strings"
	"unicode/utf16"

	"github.com/transpart/transpart/internal/base/partlist"
)

// The structures follow Microsoft's Virtual Hard Disk Image Format Specification 1.0.
const (
	vhdCookie  = "conectix"
	footerSize = 512

	vhdFixed        = 2
	vhdDifferencing = 4

	mergeMicrosoft = "merge the two with Hyper-V's `Convert-VHD` or `Merge-VHD`, or with `VBoxManage clonemedium`"
)

type vhdFooter struct {
	Cookie                    [8]byte
	_                         [8]byte
	DataOffset                int64
	_                         [4]byte
	CreatorApplication        [4]byte
	_                         [8]byte
	OriginalSize, CurrentSize int64
	Cylinders                 uint16
	Heads, SectorsPerTrack    uint8
	DiskType                  uint32
}

type vhdDynamicHeader struct {
	_                 [64]byte
	ParentUnicodeName [256]uint16
}

// readFooter returns the zero footer if there is none at the offset.
func readFooter(file io.ReaderAt, offset int64) *vhdFooter {
	var f vhdFooter
	if readAt(file, offset, binary.BigEndian, &f) != nil || string(f.Cookie[:]) != vhdCookie {
		return &vhdFooter{}
	}
	return &f
}

// checkVHD returns the footer that QEMU goes by. QEMU reads a differencing disk as if its parent were zeros.
func checkVHD(file io.ReaderAt, size int64) (*vhdFooter, error) {
	first, last := readFooter(file, 0), readFooter(file, size-footerSize)
	for _, f := range []*vhdFooter{first, last} {
		if f.DiskType == vhdDifferencing {
			var h vhdDynamicHeader
			_ = readAt(file, f.DataOffset, binary.BigEndian, &h) // the name is only a help
			parent, _, _ := strings.Cut(string(utf16.Decode(h.ParentUnicodeName[:])), "\x00")
			return nil, dependsOn(parent, mergeMicrosoft)
		}
	}
	switch {
	case first.DiskType != 0:
		return first, nil
	case last.DiskType == 0:
		return nil, errors.New("it has no VHD footer, so it may be cut off; copy it again")
	case last.CurrentSize > size-footerSize && last.DiskType == vhdFixed:
		return nil, errCutOff
	}
	return last, nil
}

// fills reports whether the footer is that of the whole file.
func (f *vhdFooter) fills(file io.ReaderAt, size int64) bool {
	spare := size - footerSize - f.CurrentSize
	return hasMagic(file, size-footerSize, vhdCookie) && (f.DiskType != vhdFixed || spare >= 0 && spare <= slack)
}

func (f *vhdFooter) geometrySize() int64 {
	return int64(f.Cylinders) * int64(f.Heads) * int64(f.SectorsPerTrack) * 512
}

// goesByGeometry reports whether the maker shows its guests only whole
// cylinders. Virtual PC does, and QEMU after it. All others show CurrentSize.
func (f *vhdFooter) goesByGeometry() bool {
	const largest = 65535 * 16 * 255 * 512 // stands for any larger disk
	creator := string(f.CreatorApplication[:])
	return (creator == "vpc " || creator == "qemu") && f.geometrySize() != largest
}

// meantSize returns the size that the guest saw. Other programs sign as Virtual
// PC, or use its disks, so the geometry counts only if nothing lies beyond it.
func (f *vhdFooter) meantSize(disk io.ReaderAt) int64 {
	const largestCylinder = 16 * 255 * 512
	size, geometry := f.CurrentSize&^511, f.geometrySize()
	if !f.goesByGeometry() || geometry >= size || size-geometry > largestCylinder {
		return size
	}
	table, rest := partlist.Read(disk), make([]byte, size-geometry)
	if n, _ := disk.ReadAt(rest, geometry); n < len(rest) || !allZeros(rest) || max(table.End(), table.BackupEnd) > geometry {
		return size
	}
	return geometry
}

func allZeros(p []byte) bool { return len(p) == 0 || p[0] == 0 && bytes.Equal(p[1:], p[:len(p)-1]) }
