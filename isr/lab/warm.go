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
// It fills the device from its end, so that is the part to keep when the device
// must shrink. It never flushes: sync the device, and close it, after the store is closed.
func KeepWarm(ctx context.Context, st *store.Store, device Device, size int64) (found int64, err error) {
	warm, err := shelf.Open(ctx, backwards{device, size / SegmentSize}, size, st.Sealed(), shelf.KeepRecent)
	if err != nil {
		return 0, err
	}
	st.Sealed().SetShelf(warm)
	return warm.Bytes(), nil
}

// backwards numbers a device's segments from its end. No request spans two.
type backwards struct {
	device   Device
	segments int64
}

func (b backwards) position(offset int64) int64 {
	return (b.segments-1-offset/SegmentSize)*SegmentSize + offset%SegmentSize
}

func (b backwards) ReadAt(p []byte, offset int64) (int, error) {
	return b.device.ReadAt(p, b.position(offset))
}

func (b backwards) WriteAt(p []byte, offset int64) (int, error) {
	return b.device.WriteAt(p, b.position(offset))
}
