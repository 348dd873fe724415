package stickfs

import (
	"bytes"
	"encoding/binary"
	"io"

	"github.com/transpart/transpart/internal/base/partlist"
)

const label = "TRANSPART"

type partition struct{ offset, size int64 }

// findPartition looks for the store's ext4 on a whole stick, or on its partition alone.
func findPartition(medium io.ReaderAt) (partition, bool) {
	if hasLabel(medium, 0) {
		return partition{}, true
	}
	for _, p := range partlist.GPT(medium) {
		if hasLabel(medium, p.Offset) {
			return partition{p.Offset, p.Size}, true
		}
	}
	return partition{}, false
}

// superblock is the start of ext4's, 1024 bytes into the volume.
type superblock struct {
	_          [0x38]byte
	Magic      uint16
	_          [0x3e]byte
	VolumeName [16]byte
}

func hasLabel(medium io.ReaderAt, offset int64) bool {
	var s superblock
	return binary.Read(io.NewSectionReader(medium, offset+1024, 1024), binary.LittleEndian, &s) == nil &&
		s.Magic == 0xef53 && string(bytes.TrimRight(s.VolumeName[:], "\x00")) == label
}
