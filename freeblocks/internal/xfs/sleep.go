package xfs

import (
	"errors"

	"github.com/transpart/transpart/freeblocks/internal/sleep"
	"github.com/transpart/transpart/freeblocks/internal/swap"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

func (f *filesystem) findSleep() error {
	root, err := f.readInode(f.Rootino)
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
// passes over the rest of an allocation group whose inode tree is damaged.
func (f *filesystem) sweep() bool {
	for group := range min(int64(f.Agcount), volume.CeilDiv(f.dev.Size/f.blockSize, f.groupBlocks)) {
		if volume.ReasonOf(f.sweepGroup(group)) == volume.Hibernated {
			return true
		}
	}
	return false
}

func (f *filesystem) sweepGroup(group int64) error {
	raw, err := f.dev.Read(group*f.groupBlocks*f.blockSize+agiSector*f.sectorSize, basicBlock)
	if err != nil {
		return err
	}
	header, chunk := volume.Decode[agi](raw, be), make([]byte, chunkInodes*f.inodeSize)
	var next int64
	record := func(record []byte) error {
		first, free := int64(be.Uint32(record)), be.Uint64(record[8:]) // a hole counts as free
		if first < next {
			return errEnough
		}
		next = first + chunkInodes
		if err := f.dev.Fill(chunk, group*f.groupBlocks*f.blockSize+first*f.inodeSize); err != nil {
			return err
		}
		for n := range int64(chunkInodes) {
			i := inode{f.inodeNumber(group, first+n), chunk[n*f.inodeSize:][:f.inodeSize]}
			if free>>n&1 == 0 && volume.ReasonOf(f.checkIfSwap(i)) == volume.Hibernated {
				return volume.ErrLinuxAsleep
			}
		}
		return nil
	}
	return treeWalker{f, inodeTree, uint64(group), f.onceEach(), record}.walk(uint64(header.Root), int(header.Level)-1)
}

// onceEach returns a visitor of blocks that fails on any that it has seen.
func (f *filesystem) onceEach() func(block, count int64) error {
	var seen volume.Set
	return func(block, count int64) error {
		if block > f.dev.Size/f.blockSize-count {
			return volume.ErrTruncated
		}
		if !seen.Add(block, count) {
			return volume.Damaged("a tree or a directory has block %d twice", block)
		}
		return nil
	}
}

// readInode reads one inode without checking it.
func (f *filesystem) readInode(number uint64) (inode, error) {
	block, err := f.locate(number>>f.Inopblog, 1)
	if err != nil {
		return inode{}, err
	}
	raw, err := f.dev.Read(block*f.blockSize+int64(number&(1<<f.Inopblog-1))*f.inodeSize, f.inodeSize)
	return inode{number, raw}, err
}

var errEnough = errors.New("the rest of the file is not needed")

// eachRun visits a file's runs below a limit in bytes, without claiming them.
// No block of a tree or a directory comes twice, so the work is bounded by the device.
func (f *filesystem) eachRun(i inode, limit int64, visit func(run) error) error {
	data, _, err := i.forks()
	if err != nil {
		return err
	}
	once := f.onceEach()
	var next int64
	err = f.walkFork(i, data, once, func(r run) error {
		if r.logical >= volume.CeilDiv(limit, f.blockSize) {
			return errEnough
		}
		if r.logical < next {
			return volume.Damaged("inode %d has a bad block map", i.number)
		}
		next = r.logical + r.count
		// A file, unlike a directory, may share blocks with itself.
		if err := once(r.physical, r.count); err != nil && !i.is(modeRegular) {
			return err
		}
		return visit(r)
	})
	if errors.Is(err, errEnough) {
		return nil
	}
	return err
}

// Head implements sleep.Tree. It reads unwritten extents too, because swap
// goes to the disk past the filesystem.
func (f *filesystem) Head(file inode) ([]byte, error) {
	if file.size() < swap.MinPage {
		return nil, nil
	}
	head := make([]byte, min(file.size(), sleep.HeadSize))
	return head, f.eachRun(file, int64(len(head)), func(r run) error {
		start := r.logical * f.blockSize
		return f.dev.Fill(head[start:min(int64(len(head)), start+r.count*f.blockSize)], r.physical*f.blockSize)
	})
}

// List implements sleep.Tree.
func (f *filesystem) List(directory inode, visit func(sleep.Entry[inode])) error {
	const leafOffset = 32 << 30 // a directory's indexes start here
	var failure error
	entry := func(number uint64, name []byte) {
		child, err := f.readInode(number)
		if err != nil {
			failure = err
		} else if child.is(modeRegular) || child.is(modeDirectory) {
			visit(sleep.Entry[inode]{Name: string(name), Folder: child.is(modeDirectory), File: child})
		}
	}
	data, _, err := directory.forks()
	if err != nil {
		return err
	}
	if data.format == formatLocal {
		f.shortEntries(data.raw, entry)
	}
	err = f.eachRun(directory, leafOffset, f.gather(f.directoryBlockSize(), func(block []byte) error {
		f.blockEntries(block, entry)
		return nil
	}))
	return volume.Gravest(err, failure)
}

// typeSize is the size of the file type that follows a name.
func (f *filesystem) typeSize() int {
	if f.FeaturesIncompat&incompatFtype != 0 || !f.checksums && f.Features2&features2Ftype != 0 {
		return 1
	}
	return 0
}

// shortEntries visits a directory that is stored in its inode.
func (f *filesystem) shortEntries(raw []byte, visit func(uint64, []byte)) {
	const nameOffset = 3
	numberSize := 4
	if raw[1] > 0 {
		numberSize = 8
	}
	rest := raw[min(len(raw), 2+numberSize):] // after the counts and the parent
	for count := raw[0]; count > 0 && len(rest) > 0; count-- {
		nameEnd := nameOffset + int(rest[0])
		end := nameEnd + f.typeSize() + numberSize
		if end > len(rest) {
			return
		}
		visit(number(rest[end-numberSize:], numberSize), rest[nameOffset:nameEnd])
		rest = rest[end:]
	}
}

func (f *filesystem) blockEntries(block []byte, visit func(uint64, []byte)) {
	const headerV4, headerV5, tailSize, leafSize, unusedTag, nameOffset, tagSize = 16, 64, 8, 8, 0xFFFF, 9, 2
	rest := block[headerV4:]
	if f.checksums {
		rest = block[headerV5:]
	}
	if magic := string(block[:4]); magic == "XD2B" || magic == "XDB3" { // the only block, which ends with its index
		index := tailSize + leafSize*int64(be.Uint32(block[len(block)-tailSize:]))
		rest = rest[:max(0, int64(len(rest))-index)]
	}
	for len(rest) > nameOffset {
		length, nameEnd := int(be.Uint16(rest[2:])), nameOffset+int(rest[nameOffset-1])
		used := be.Uint16(rest) != unusedTag
		if used {
			length = (nameEnd + f.typeSize() + tagSize + 7) &^ 7
		}
		if length == 0 || length > len(rest) {
			return
		}
		if used {
			visit(be.Uint64(rest), rest[nameOffset:nameEnd])
		}
		rest = rest[length:]
	}
}
