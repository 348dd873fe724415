package ext

import (
	"math"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

const (
	badBlocksInode = 1
	rootInode      = 2
	resizeInode    = 7

	modeType      = 0xF000
	modeDirectory = 0x4000
	modeRegular   = 0x8000
	modeSymlink   = 0xA000

	flagExtents    = 0x80000
	flagInlineData = 0x10000000

	blockMapSize = 60
)

// inode reads the fields of an on-disk inode in place, since there are millions.
type inode struct {
	number uint32
	raw    []byte
}

func (i inode) mode() uint16 { return le.Uint16(i.raw[0x0:]) }
func (i inode) uid() uint32 {
	return uint32(le.Uint16(i.raw[0x2:])) | uint32(le.Uint16(i.raw[0x78:]))<<16
}
func (i inode) size() int64         { return join(le.Uint32(i.raw[0x4:]), le.Uint32(i.raw[0x6C:])) }
func (i inode) linksCount() uint16  { return le.Uint16(i.raw[0x1A:]) }
func (i inode) blocksLo() uint32    { return le.Uint32(i.raw[0x1C:]) }
func (i inode) flags() uint32       { return le.Uint32(i.raw[0x20:]) }
func (i inode) block() []byte       { return i.raw[0x28:][:blockMapSize] }
func (i inode) generation() uint32  { return le.Uint32(i.raw[0x64:]) }
func (i inode) fileACL() int64      { return join(le.Uint32(i.raw[0x68:]), uint32(le.Uint16(i.raw[0x76:]))) }
func (i inode) is(kind uint16) bool { return i.mode()&modeType == kind }

// inodeSeed starts the checksums of an inode and of the blocks that it owns.
func (f *filesystem) inodeSeed(i inode) uint32 {
	return crc32cWord(crc32cWord(f.seed, i.number), i.generation())
}

// inodeIntact verifies the checksum, and clears it in the buffer.
func (f *filesystem) inodeIntact(i inode) bool {
	const checksumLo, extraIsize, checksumHi = 0x7C, 0x80, 0x82
	if !f.checksums {
		return true
	}
	stored, mask := uint32(le.Uint16(i.raw[checksumLo:])), uint32(math.MaxUint16)
	le.PutUint16(i.raw[checksumLo:], 0)
	if len(i.raw) > oldInodeSize && le.Uint16(i.raw[extraIsize:]) >= 4 {
		stored, mask = stored|uint32(le.Uint16(i.raw[checksumHi:]))<<16, math.MaxUint32
		le.PutUint16(i.raw[checksumHi:], 0)
	}
	return crc32c(f.inodeSeed(i), i.raw)&mask == stored
}

// readInode reads one inode without checking it.
func (f *filesystem) readInode(number uint32) (inode, error) {
	if number == 0 || number > f.InodesCount {
		return inode{}, volume.Damaged("there is no inode %d", number)
	}
	g, err := f.readGroup(int64((number - 1) / f.InodesPerGroup))
	if err != nil {
		return inode{}, err
	}
	offset := int64((number-1)%f.InodesPerGroup) * f.inodeSize
	block := make([]byte, f.blockSize)
	err = f.readMetadata(block, g.inodeTable+offset/f.blockSize)
	return inode{number, block[offset%f.blockSize:][:f.inodeSize]}, err
}

// mapsBlocks reports whether i_block holds addresses, and not a device number,
// a short link's target or inline data.
func (f *filesystem) mapsBlocks(i inode) bool {
	switch {
	case i.flags()&flagInlineData != 0 && f.incompat(incompatInlineData):
		return false
	case i.is(modeSymlink):
		if i.size() >= blockMapSize {
			return true
		}
		// Old systems kept even short targets in a block.
		attributeSectors := int64(0)
		if i.fileACL() != 0 {
			attributeSectors = f.clusterBlocks * f.blockSize / 512
		}
		return int64(i.blocksLo()) > attributeSectors && !f.incompat(incompatEAInode)
	}
	return i.is(modeRegular) || i.is(modeDirectory) || i.number < f.firstInode
}

// run is a range of a file's blocks.
type run struct {
	logical, physical, count int64
	unwritten                bool
}

// mapWalker visits the blocks of inodes. It reuses its buffers, so a visitor
// must not start another walk with it.
type mapWalker struct {
	*filesystem
	// node is told of each block of the map itself before it is read. It must
	// fail on a block that it has seen, which ends any loop.
	node func(block int64) error
	data func(run) error
	// trusting turns checksums off, for a look at a volume that is refused anyway.
	trusting bool

	current inode
	buffers [maxExtentDepth][]byte
}

const (
	extentMagic     = 0xF30A
	extentEntrySize = 12
	maxExtentDepth  = 5
	maxWrittenLen   = 32768
	directBlocks    = 12
)

func (w *mapWalker) walk(i inode) error {
	w.current = i
	if !w.mapsBlocks(i) {
		return nil
	}
	if i.flags()&flagExtents != 0 {
		return w.extentNode(i.block(), int(le.Uint16(i.block()[6:])))
	}
	if err := w.pointers(i.block()[:4*directBlocks], 0, 0); err != nil {
		return err
	}
	logical, reach := int64(directBlocks), int64(1)
	for level := 1; level <= 3; level++ {
		if err := w.pointers(i.block()[4*(directBlocks+level-1):][:4], level, logical); err != nil {
			return err
		}
		reach *= w.blockSize / 4
		logical += reach
	}
	return nil
}

func (w *mapWalker) readNode(block int64, level int) ([]byte, error) {
	if err := w.node(block); err != nil {
		return nil, err
	}
	if w.buffers[level] == nil {
		w.buffers[level] = make([]byte, w.blockSize)
	}
	return w.buffers[level], w.readMetadata(w.buffers[level], block)
}

// pointers walks a list of block numbers that are level steps above the data.
func (w *mapWalker) pointers(list []byte, level int, logical int64) error {
	reach := int64(1)
	for range level {
		reach *= w.blockSize / 4
	}
	for at := 0; at < len(list); at += 4 {
		block, first := int64(le.Uint32(list[at:])), logical+int64(at/4)*reach
		if block == 0 {
			continue
		}
		var err error
		if level == 0 {
			count := int64(1)
			for ; at+4 < len(list) && int64(le.Uint32(list[at+4:])) == block+count; at += 4 {
				count++
			}
			err = w.data(run{logical: first, physical: block, count: count})
		} else {
			var child []byte
			if child, err = w.readNode(block, level-1); err == nil {
				err = w.pointers(child, level-1, first)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (w *mapWalker) extentNode(node []byte, depth int) error {
	entries, capacity := int(le.Uint16(node[2:])), int(le.Uint16(node[4:]))
	tail := extentEntrySize * (1 + capacity)
	if le.Uint16(node) != extentMagic || int(le.Uint16(node[6:])) != depth || depth > maxExtentDepth || entries > capacity || tail > len(node) {
		return volume.Damaged("inode %d has a bad extent tree", w.current.number)
	}
	if inBlock := len(node) > blockMapSize; inBlock && w.checksums && !w.trusting {
		if tail+4 > len(node) || crc32c(w.inodeSeed(w.current), node[:tail]) != le.Uint32(node[tail:]) {
			return volume.Damaged("the extent tree of inode %d fails its checksum", w.current.number)
		}
	}
	for n := 1; n <= entries; n++ {
		if err := w.extentEntry(node[n*extentEntrySize:], depth); err != nil {
			return err
		}
	}
	return nil
}

func (w *mapWalker) extentEntry(entry []byte, depth int) error {
	if depth > 0 {
		child, err := w.readNode(join(le.Uint32(entry[4:]), uint32(le.Uint16(entry[8:]))), depth-1)
		if err != nil {
			return err
		}
		return w.extentNode(child, depth-1)
	}
	r := run{
		logical: int64(le.Uint32(entry)), count: int64(le.Uint16(entry[4:])),
		physical: join(le.Uint32(entry[8:]), uint32(le.Uint16(entry[6:]))),
	}
	if r.count > maxWrittenLen {
		r.count, r.unwritten = r.count-maxWrittenLen, true
	}
	if r.count == 0 {
		return volume.Damaged("inode %d has an empty extent", w.current.number)
	}
	return w.data(r)
}

// wellFormed reports whether the mode names a kind of file. The blocks of any
// other inode would go unclaimed.
func (i inode) wellFormed() bool {
	const fifo, character, block, socket = 0x1000, 0x2000, 0x6000, 0xC000
	switch i.mode() & modeType {
	case modeRegular, modeDirectory, modeSymlink:
		return true
	case fifo, character, block, socket:
		return i.blocksLo() == 0 || i.fileACL() != 0
	}
	return false
}
