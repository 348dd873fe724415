package ext

import (
	"errors"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

var errEnough = errors.New("the rest of the file is not needed")

// eachRun visits a file's runs in order, without claiming or verifying them.
// No block comes twice, so the work is bounded by the device. The visitor may
// stop it with errEnough.
func (f *filesystem) eachRun(i inode, visit func(run) error) error {
	var seen volume.Set
	once := func(block, count int64) error {
		if block > f.dev.Size/f.blockSize-count || !seen.Add(block, count) {
			return volume.Damaged("inode %d has a bad block map", i.number)
		}
		return nil
	}
	w := mapWalker{
		filesystem: f, trusting: true,
		node: func(block int64) error { return once(block, 1) },
		data: func(r run) error {
			if err := once(r.physical, r.count); err != nil {
				return err
			}
			return visit(r)
		},
	}
	if err := w.walk(i); !errors.Is(err, errEnough) {
		return err
	}
	return nil
}

// eachBlock visits the contents of a file's written blocks.
func (f *filesystem) eachBlock(i inode, visit func(physical int64, block []byte) error) error {
	block := make([]byte, f.blockSize)
	return f.eachRun(i, func(r run) error {
		for n := int64(0); n < r.count && !r.unwritten; n++ {
			if err := f.readMetadata(block, r.physical+n); err != nil {
				return err
			}
			if err := visit(r.physical+n, block); err != nil {
				return err
			}
		}
		return nil
	})
}

// readHead returns what the disk holds for the start of a file, even in
// unwritten extents, because swap goes to the disk past the filesystem.
func (f *filesystem) readHead(i inode, length int64) ([]byte, error) {
	head := make([]byte, length)
	return head, f.eachRun(i, func(r run) error {
		start := r.logical * f.blockSize
		if start >= length {
			return errEnough
		}
		return f.readBlocks(head[start:min(length, start+r.count*f.blockSize)], r.physical)
	})
}
