package xfs

import (
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// shape describes one kind of B+tree.
type shape struct {
	magic4, magic5      string
	recordSize, keySize int
	// long trees span the volume. The others point within one allocation group.
	long bool
}

var (
	freeByBlock = shape{"ABTB", "AB3B", 8, 8, false}
	freeBySize  = shape{"ABTC", "AB3C", 8, 8, false}
	inodeTree   = shape{"IABT", "IAB3", 16, 4, false}
	freeInodes  = shape{"FIBT", "FIB3", 16, 4, false}
	reverseMap  = shape{"", "RMB3", 24, 2 * 20, false} // a low and a high key
	refCounts   = shape{"", "R3FC", 12, 4, false}
	blockMap    = shape{"BMAP", "BMA3", 16, 8, true}
)

const maxLevels = 12

// treeWalker visits the records of one tree in order.
type treeWalker struct {
	*filesystem
	shape
	// owner is the allocation group, or the inode of a long tree.
	owner uint64
	// node is told of each block before it is read. It must fail on one that
	// it has seen, which ends any loop.
	node   func(block, count int64) error
	record func([]byte) error
}

func (w treeWalker) pointerSize() int {
	if w.long {
		return 8
	}
	return 4
}

func (w treeWalker) damaged() error {
	return volume.Damaged("a block of the %s tree of %d fails its checks", w.magic5, w.owner)
}

// walk starts at a pointer as stored. The leaves are level 0.
func (w treeWalker) walk(pointer uint64, level int) error {
	block, err := w.locate(pointer, 1)
	if !w.long {
		block, err = w.inGroup(int64(w.owner), int64(pointer), 1)
	}
	if err != nil {
		return err
	}
	if err := w.node(block, 1); err != nil {
		return err
	}
	raw, err := w.dev.Read(block*w.blockSize, w.blockSize)
	if err != nil {
		return err
	}
	body, ok := w.body(raw, block)
	if !ok || int(be.Uint16(raw[4:])) != level || level >= maxLevels {
		return w.damaged()
	}
	count := int(be.Uint16(raw[6:]))
	if level > 0 {
		return w.children(body, count, level)
	}
	if count*w.recordSize > len(body) {
		return w.damaged()
	}
	for i := range count {
		if err := w.record(body[i*w.recordSize:][:w.recordSize]); err != nil {
			return err
		}
	}
	return nil
}

// body checks a block's header and returns what follows it.
func (w treeWalker) body(raw []byte, block int64) ([]byte, bool) {
	rest := raw[8+2*w.pointerSize():] // after the magic, level, count and siblings
	if !w.checksums {
		return rest, string(raw[:4]) == w.magic4
	}
	const uuidOffset, ownerOffset = 16, 32
	crcOffset := len(raw) - len(rest) + ownerOffset + w.pointerSize()
	ok := string(raw[:4]) == w.magic5 && w.intact(raw, crcOffset) && be.Uint64(rest) == uint64(block*w.blockSize/basicBlock) &&
		[16]byte(rest[uuidOffset:]) == w.MetaUUID && number(rest[ownerOffset:], w.pointerSize()) == w.owner
	return raw[crcOffset+w.pointerSize():], ok // a long header is padded after its checksum
}

// children walks down from a node, whose pointers follow the room for its keys.
func (w treeWalker) children(body []byte, count, level int) error {
	capacity := len(body) / (w.keySize + w.pointerSize())
	if count == 0 || count > capacity {
		return w.damaged()
	}
	for i := range count {
		if err := w.walk(number(body[capacity*w.keySize+i*w.pointerSize():], w.pointerSize()), level-1); err != nil {
			return err
		}
	}
	return nil
}

// number decodes a number of four or eight bytes.
func number(raw []byte, size int) uint64 {
	if size == 8 {
		return be.Uint64(raw)
	}
	return uint64(be.Uint32(raw))
}
