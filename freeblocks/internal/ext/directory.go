package ext

import (
	"cmp"
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

const (
	direntHeaderSize = 8
	direntTailSize   = 12
	direntTailType   = 0xDE
)

// recordLength decodes rec_len, which cannot hold the size of a 64 KiB block.
func recordLength(entry []byte, blockSize int) int {
	length := int(le.Uint16(entry[4:]))
	if blockSize == 1<<16 && (length == 0 || length == 1<<16-1) {
		return blockSize
	}
	return length
}

// eachEntry visits the names in a directory block, and reports whether it is well formed.
func eachEntry(block []byte, visit func(number uint32, name []byte)) bool {
	for rest := block; len(rest) > 0; {
		if len(rest) < direntHeaderSize {
			return false
		}
		length, nameEnd := recordLength(rest, len(block)), direntHeaderSize+int(rest[6])
		if length < nameEnd || length%4 != 0 || length > len(rest) {
			return false
		}
		if number := le.Uint32(rest); number != 0 {
			visit(number, rest[direntHeaderSize:nameEnd])
		}
		rest = rest[length:]
	}
	return true
}

// directoryIntact verifies the checksum of a leaf or of a node of the hash tree.
func directoryIntact(block []byte, seed uint32) bool {
	tail := block[len(block)-direntTailSize:]
	if le.Uint32(tail) == 0 && le.Uint16(tail[4:]) == direntTailSize && tail[6] == 0 && tail[7] == direntTailType &&
		crc32c(seed, block[:len(block)-direntTailSize]) == le.Uint32(tail[8:]) {
		return true
	}
	const inNode, inRoot, entrySize = 8, 32, 8
	counts := inRoot
	if recordLength(block, len(block)) == len(block) {
		counts = inNode
	}
	limit, count := int(le.Uint16(block[counts:])), int(le.Uint16(block[counts+2:]))
	end := counts + limit*entrySize
	if count > limit || end+8 > len(block) {
		return false
	}
	sum := crc32c(crc32c(seed, block[:counts+count*entrySize]), block[end:end+4])
	return crc32cWord(sum, 0) == le.Uint32(block[end+4:])
}

// directoryRun is a range of directory blocks that waits to be checked.
type directoryRun struct {
	physical           int64
	count, inode, seed uint32
}

// directoryBatch is how many runs are gathered to be read in disk order.
const directoryBatch = 1 << 18

// checkDirectories verifies the waiting directory blocks, and that each name
// in them leads to an inode whose blocks are claimed.
func (c *checker) checkDirectories() error {
	slices.SortFunc(c.directories, func(a, b directoryRun) int { return cmp.Compare(a.physical, b.physical) })
	var held []byte // blocks from heldStart on
	var heldStart int64
	buffer := make([]byte, readSize)
	for n, r := range c.directories {
		for block := r.physical; block < r.physical+int64(r.count); block++ {
			if (block-heldStart)*c.blockSize >= int64(len(held)) {
				heldStart, held = block, buffer[:c.neighbours(c.directories[n:], block)*c.blockSize]
				if err := c.readBlocks(held, block); err != nil {
					return err
				}
			}
			if err := c.checkDirectoryBlock(held[(block-heldStart)*c.blockSize:][:c.blockSize], r); err != nil {
				return err
			}
		}
	}
	c.directories = c.directories[:0]
	return nil
}

// neighbours counts the blocks from start that the runs cover without a gap, up to one read.
func (c *checker) neighbours(runs []directoryRun, start int64) int64 {
	end, most := start, readSize/c.blockSize
	for _, r := range runs {
		if r.physical > end || end-start >= most {
			break
		}
		end = r.physical + int64(r.count)
	}
	return min(end-start, most)
}

func (c *checker) checkDirectoryBlock(block []byte, r directoryRun) error {
	if c.checksums && !directoryIntact(block, r.seed) {
		return volume.Damaged("directory %d fails its checksum", r.inode)
	}
	var lost uint32
	wellFormed := eachEntry(block, func(number uint32, _ []byte) {
		if !c.usedInodes.Has(int64(number)) {
			lost = number
		}
	})
	if !wellFormed {
		return volume.Damaged("directory %d is malformed", r.inode)
	}
	if lost != 0 {
		return volume.Damaged("inode %d has a name but is marked free", lost)
	}
	return nil
}
