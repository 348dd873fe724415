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
