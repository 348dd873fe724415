package image

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"math/bits"
	mathrand "math/rand/v2"
	"slices"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/layout"
)

const (
	// Together the probes are more than a drive's controller can keep in its own memory.
	maxProbes = 512
	probeSize = 128 * bytesize.KiB
)

// checkCapacity finds a drive that is smaller than it claims. Such a drive
// drops what is written past its real end, or ignores the address's high bits
// and overwrites its own start. So the probes are a power of two apart, and
// the lowest is written first: those that land on it then give the drive away.
// forget must make the next read come from the drive.
func checkCapacity(ctx context.Context, drive layout.Drive, size int64, forget func() error, progress func(done, total int64)) error {
	stride := max(probeSize, int64(1)<<bits.Len64(uint64(size-1)/maxProbes))
	var offsets []int64
	last := size - probeSize
	for offset := int64(0); offset+probeSize <= last; offset += stride {
		offsets = append(offsets, offset)
	}
	offsets = append(offsets, last)

	var seed [32]byte
	rand.Read(seed[:])
	probe := func(offset int64) []byte {
		own := seed
		binary.LittleEndian.PutUint64(own[:], uint64(offset))
		data := make([]byte, probeSize)
		_, _ = mathrand.NewChaCha8(own).Read(data) // it cannot fail
		return data
	}
	total := 2 * int64(len(offsets)) * probeSize
	for i, offset := range offsets {
		if _, err := drive.WriteAt(probe(offset), offset); err != nil {
			return err
		}
		// A flush now and then keeps the progress true.
		if i%16 == 0 {
			if err := drive.Sync(); err != nil {
				return err
			}
		}
		if progress(int64(i)*probeSize, total); ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
	if err := forget(); err != nil {
		return err
	}
	kept, got := 0, make([]byte, probeSize)
	for i, offset := range slices.Backward(offsets) {
		if _, err := drive.ReadAt(got, offset); err == nil && bytes.Equal(got, probe(offset)) {
			kept++
		}
		progress(total-int64(i)*probeSize, total)
	}
	if kept < len(offsets) {
		return fmt.Errorf("the drive claims %s, but lost %d of %d test writes spread over it. It is counterfeit or worn out, and would lose your work: use another drive",
			bytesize.Size(size), len(offsets)-kept, len(offsets))
	}
	return nil
}
