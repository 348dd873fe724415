package stickfs

import (
	"io"

	"github.com/transpart/transpart/internal/base/partlist"
)

const label = "TRANSPART"

type partition struct{ offset, size int64 }

// findPartition looks for the store's ext4 on a whole stick, or on its partition alone.
func findPartition(medium io.ReaderAt) (partition, bool) {
	if partlist.ExtLabel(medium, 0) == label {
		return partition{}, true
	}
	for _, p := range partlist.GPT(medium) {
		if partlist.ExtLabel(medium, p.Offset) == label {
			return partition{p.Offset, p.Size}, true
		}
	}
	return partition{}, false
}
