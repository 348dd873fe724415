package ext

import (
	"github.com/transpart/transpart/freeblocks/internal/sleep"
	"github.com/transpart/transpart/freeblocks/internal/swap"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// findSleep searches the volume as it is, and as its journal would leave it.
func (f *filesystem) findSleep() error {
	err := f.search()
	if view := f.replayed(); view != nil {
		err = volume.Gravest(err, view.search())
	}
	return err
}

func (f *filesystem) search() error {
	root, err := f.readInode(rootInode)
	if err != nil {
		return err
	}
	return sleep.Search(f, root)
}

func (f *filesystem) checkIfSwap(i inode) error {
	if i.is(modeRegular) && sleep.LikelySwapFile(i.mode(), i.uid(), i.size()) {
		return sleep.SwapFile(f.Head(i))
	}
	return nil
}

// sweep reports whether a swap file in any folder holds a sleeping system. It
// passes over whatever is damaged.
func (f *filesystem) sweep() bool {
	var seen volume.Set
	bitmap, block := make([]byte, f.blockSize), make([]byte, f.blockSize)
	perBlock := f.blockSize / f.inodeSize
	for number := range min(f.groups, volume.CeilDiv(f.dev.Size/f.blockSize, int64(f.BlocksPerGroup))) {
		g, err := f.readGroup(number)
		if err != nil || g.flags&flagInodeUninit != 0 || f.readMetadata(bitmap, g.inodeBitmap) != nil {
			continue
		}
		for first, count := range volume.SetRuns(bitmap, int64(f.InodesPerGroup)) {
			for index := first / perBlock; index*perBlock < first+count; index++ {
				at := g.inodeTable + index
				if at < 0 || at >= f.dev.Size/f.blockSize || !seen.Add(at, 1) || f.readMetadata(block, at) != nil {
					continue
				}
				for n := range perBlock {
					i := inode{uint32(number*int64(f.InodesPerGroup) + index*perBlock + n + 1), block[n*f.inodeSize:][:f.inodeSize]}
					if i.linksCount() > 0 && volume.ReasonOf(f.checkIfSwap(i)) == volume.Hibernated {
						return true
					}
				}
			}
		}
	}
	return false
}

// List implements sleep.Tree.
func (f *filesystem) List(directory inode, visit func(sleep.Entry[inode])) error {
	var failure error
	entry := func(number uint32, name []byte) {
		child, err := f.readInode(number)
		if err != nil {
			failure = err
		} else if child.is(modeRegular) || child.is(modeDirectory) {
			visit(sleep.Entry[inode]{Name: string(name), Folder: child.is(modeDirectory), File: child})
		}
	}
	for _, entries := range f.inlineEntries(directory) {
		eachEntry(entries, entry)
	}
	err := f.eachBlock(directory, func(_ int64, block []byte) error {
		eachEntry(block, entry)
		return nil
	})
	return volume.Gravest(err, failure)
}

// inlineEntries returns the parts of a directory that is stored in its inode:
// i_block after the parent's number, and the attribute system.data.
func (f *filesystem) inlineEntries(directory inode) [][]byte {
	const entrySize, systemIndex = 16, 7
	if directory.flags()&flagInlineData == 0 {
		return nil
	}
	parts := [][]byte{directory.block()[4:]}
	if len(directory.raw) == oldInodeSize {
		return parts
	}
	attributes := directory.raw[min(len(directory.raw), oldInodeSize+int(le.Uint16(directory.raw[oldInodeSize:]))+4):]
	for rest := attributes; len(rest) >= entrySize+4 && le.Uint32(rest) != 0; rest = rest[min(len(rest), (entrySize+int(rest[0])+3)&^3):] {
		start, size := int64(le.Uint16(rest[2:])), int64(le.Uint32(rest[8:]))
		if rest[1] == systemIndex && string(rest[entrySize:][:4]) == "data" && start+size <= int64(len(attributes)) {
			return append(parts, attributes[start:][:size])
		}
	}
	return parts
}

// Head implements sleep.Tree. A file below one page is no swap file, and is not read.
func (f *filesystem) Head(file inode) ([]byte, error) {
	if file.size() < swap.MinPage {
		return nil, nil
	}
	return f.readHead(file, min(file.size(), sleep.HeadSize))
}
