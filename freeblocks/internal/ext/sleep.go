package ext

import (
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/swap"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// findSleep looks for a hibernation image among the files in /, /swap and
// /var. It verifies nothing and goes on past damage, since the volume of a
// sleeping system is not clean.
func (f *filesystem) findSleep() error {
	root, err := f.readInode(rootInode)
	if err != nil {
		return err
	}
	return f.findSleepIn(root, swap.Folders)
}

func (f *filesystem) findSleepIn(directory inode, subfolders []string) error {
	var result error
	subfolders = slices.Clone(subfolders)
	visit := func(number uint32, name []byte) {
		child, err := f.readInode(number)
		switch folder := slices.Index(subfolders, string(name)); {
		case err != nil:
		case child.is(modeRegular):
			err = f.checkSwapFile(child)
		case child.is(modeDirectory) && folder >= 0:
			subfolders = slices.Delete(subfolders, folder, folder+1)
			err = f.findSleepIn(child, nil)
		}
		result = volume.Gravest(result, err)
	}
	if directory.flags()&flagInlineData != 0 {
		eachEntry(directory.block()[4:], visit) // after the parent's number
	}
	err := f.eachBlock(directory, func(_ int64, block []byte) error {
		eachEntry(block, visit)
		return nil
	})
	return volume.Gravest(result, err)
}

func (f *filesystem) checkSwapFile(i inode) error {
	if i.size() < swap.MinPage {
		return nil
	}
	head, err := f.readHead(i, min(i.size(), swap.MaxPage))
	if swap.Asleep(head) {
		return volume.ErrLinuxAsleep
	}
	return err
}
