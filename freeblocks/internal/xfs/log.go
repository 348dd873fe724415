package xfs

import (
	"hash/crc32"
	"math/bits"
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

const (
	logMagic = 0xFEEDBABE
	// basicBlock is the log's unit. Each starts with the number of the lap in which it was written.
	basicBlock = 512
	// logWindow is the most that can be in flight at once, and so land out of order.
	logWindow = 8 * 256 << 10 / basicBlock
	// headerReach is how much of a record one block of header describes.
	headerReach = 32 << 10
)

type logRecordHeader struct {
	Magicno   uint32
	Cycle     uint32
	Version   uint32
	Len       uint32
	LSN       uint64
	TailLSN   uint64
	CRC       uint32 // little-endian
	PrevBlock uint32
	NumLogops uint32
	CycleData [headerReach / basicBlock]uint32
	Fmt       uint32
	FsUUID    [16]byte
	Size      uint32
}

var errLogOpen = volume.NotShutDown("its log does not end with an unmount")

// ring is the log.
type ring struct {
	*filesystem
	offset, blocks int64
}

// read returns count blocks, wrapping round at either end.
func (r ring) read(start, count int64) ([]byte, error) {
	start = (start + r.blocks) % r.blocks
	data := make([]byte, count*basicBlock)
	first := min(count, r.blocks-start) * basicBlock
	return data, volume.Gravest(r.dev.Fill(data[:first], r.offset+start*basicBlock), r.dev.Fill(data[first:], r.offset))
}

func cycleOf(block []byte) uint32 {
	if be.Uint32(block) == logMagic {
		return be.Uint32(block[4:])
	}
	return be.Uint32(block)
}

// findHead returns the block after the last of the newest lap, and that lap's number.
func (r ring) findHead() (head int64, cycle uint32, err error) {
	block, err := r.read(0, 1)
	cycle, head = cycleOf(block), 1
	for end := r.blocks; head < end && err == nil; {
		middle := (head + end) / 2
		if block, err = r.read(middle, 1); cycleOf(block) == cycle {
			head = middle + 1
		} else {
			end = middle
		}
	}
	return head, cycle, err
}

// checkLog makes sure that the last thing written to the log is an unmount record.
func (f *filesystem) checkLog() error {
	start, err := f.locate(f.Logstart, int64(f.Logblocks))
	if err != nil {
		return err
	}
	r := ring{f, start * f.blockSize, int64(f.Logblocks) * f.blockSize / basicBlock}
	head, cycle, err := r.findHead()
	if err != nil {
		return err
	}
	window := min(logWindow, r.blocks/2)
	around, err := r.read(head-window, 2*window)
	if err != nil {
		return err
	}
	record := int64(-1)
	for i, block := range slices.Collect(slices.Chunk(around, basicBlock)) {
		position, want := (head-window+int64(i)+r.blocks)%r.blocks, cycle
		if position >= head {
			want--
		}
		// xfs_admin leaves zeros after the record that it writes.
		if cycleOf(block) != want && (position < head || !volume.IsZero(block)) {
			return errLogOpen
		}
		if int64(i) < window && be.Uint32(block) == logMagic {
			record = int64(i)
		}
	}
	if record < 0 {
		return errLogOpen
	}
	return f.checkUnmount(around[record*basicBlock : window*basicBlock])
}

// checkUnmount judges the log from its last record's header to its head.
func (f *filesystem) checkUnmount(record []byte) error {
	const opFlags, unmountTransaction, crcOffset, extendedHeaderSize = 9, 0x20, 32, 260
	h := volume.Decode[logRecordHeader](record, be)
	headers, length := int64(1), int64(h.Len)
	if f.Versionnum&versionLogV2 != 0 && h.Version&2 != 0 && h.Size > headerReach {
		headers = volume.CeilDiv(int64(h.Size), headerReach)
	}
	if length == 0 || (headers+volume.CeilDiv(length, basicBlock))*basicBlock != int64(len(record)) ||
		h.NumLogops != 1 || record[headers*basicBlock+opFlags]&unmountTransaction == 0 {
		return errLogOpen
	}
	if h.FsUUID != f.UUID {
		return volume.Damaged("the log belongs to another volume")
	}
	// mkfs and xfs_repair write no checksum. The header's padding differs between 32-bit and 64-bit kernels.
	matches := func(headerSize int) bool {
		sum := checksumAround(record[:headerSize], crcOffset)
		for i := int64(1); i < min(headers, volume.CeilDiv(length, headerReach)); i++ {
			sum = crc32.Update(sum, castagnoli, record[i*basicBlock:][:extendedHeaderSize])
		}
		return crc32.Update(sum, castagnoli, record[headers*basicBlock:][:length]) == bits.ReverseBytes32(h.CRC)
	}
	if h.CRC != 0 && !matches(328) && !matches(324) {
		return volume.NotShutDown("the end of its log fails its checksum")
	}
	return nil
}
