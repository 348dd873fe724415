package lab

import (
	"context"
	"io"

	"github.com/transpart/transpart/isr/internal/shelf"
	"github.com/transpart/transpart/isr/store"
)

// SegmentSize is the unit of a warm device. A segment is found again wherever
// it begins at a multiple of this in the device, so build the device from whole
// multiples of it that are aligned to it on the host's disks.
const SegmentSize = shelf.SegmentSize

// Device is a block device or a file.
type Device interface {
	io.ReaderAt
	io.WriterAt
}

// KeepWarm makes a store look for chunks on a device first, and leave there the
// ones that it fetches, encrypted as they are in the store. It may overwrite
// any of the device's first size bytes, and trusts none of them. It reads 4 KiB
// of each segment, and returns how many bytes of chunks those promise.
//
// It never flushes the device. Sync it, and close it, after the store is closed.
func KeepWarm(ctx context.Context, st *store.Store, device Device, size int64) (found int64, err error) {
	warm, err := shelf.Open(ctx, device, size, st.Sealed(), shelf.KeepRecent)
	if err != nil {
		return 0, err
	}
	st.Sealed().SetShelf(warm)
	return warm.Bytes(), nil
}
