package xfs

import (
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

const (
	modeType      = 0xF000
	modeDirectory = 0x4000
	modeRegular   = 0x8000

	formatDevice  = 0
	formatLocal   = 1
	formatExtents = 2
	formatBtree   = 3

	flagRealtime      = 1 << 0
	flag2Reflink      = 1 << 1
	flag2LargeExtents = 1 << 4

	inodeCRC   = 100
	extentSize = 16
)

// inode reads the fields of an on-disk inode in place, since there are millions.
type inode struct {
	number uint64
	raw    []byte
}

func (i inode) mode() uint16        { return be.Uint16(i.raw[2:]) }
func (i inode) is(kind uint16) bool { return i.mode()&modeType == kind }
func (i inode) version() uint8      { return i.raw[4] }
func (i inode) uid() uint32         { return be.Uint32(i.raw[8:]) }
func (i inode) size() int64         { return int64(be.Uint64(i.raw[56:])) }
func (i inode) nblocks() int64      { return int64(be.Uint64(i.raw[64:])) }
func (i inode) flags() uint16       { return be.Uint16(i.raw[90:]) }

func (i inode) flags2() uint64 {
	if i.version() < 3 {
		return 0
	}
	return be.Uint64(i.raw[120:])
}

func (f *filesystem) inodeNumber(group, within int64) uint64 {
	return uint64(group)<<(f.Agblklog+f.Inopblog) | uint64(within)
}

func (f *filesystem) inodeIntact(i inode) bool {
	const numberOffset, uuidOffset = 152, 160
	if string(i.raw[:2]) != "IN" || i.version() == 0 || i.version() > 3 || (i.version() == 3) != f.checksums {
		return false
	}
	return !f.checksums || f.intact(i.raw, inodeCRC) && be.Uint64(i.raw[numberOffset:]) == i.number && [16]byte(i.raw[uuidOffset:]) == f.MetaUUID
}

// fork is the data or the attributes of an inode.
type fork struct {
	format  uint8
	extents uint64
	raw     []byte
}

// forks returns an empty local fork for attributes that do not exist.
func (i inode) forks() (data, attributes fork, err error) {
	const format, bigNextents, nextents, anextents, forkoff, aformat, coreV2, coreV3 = 5, 24, 76, 80, 82, 83, 100, 176
	literal := i.raw[coreV2:]
	if i.version() >= 3 {
		literal = i.raw[coreV3:]
	}
	data = fork{i.raw[format], uint64(be.Uint32(i.raw[nextents:])), literal}
	attributes = fork{i.raw[aformat], uint64(be.Uint16(i.raw[anextents:])), nil}
	if i.flags2()&flag2LargeExtents != 0 {
		data.extents, attributes.extents = be.Uint64(i.raw[bigNextents:]), data.extents
	}
	switch split := 8 * int(i.raw[forkoff]); {
	case split == 0:
		attributes = fork{format: formatLocal}
	case split >= len(literal):
		err = volume.Damaged("inode %d has a bad fork", i.number)
	default:
		data.raw, attributes.raw = literal[:split], literal[split:]
	}
	return data, attributes, err
}

// run is a range of a file's blocks.
type run struct{ logical, physical, count int64 }

// walkFork visits a fork's runs. See treeWalker for node.
func (f *filesystem) walkFork(i inode, k fork, node func(block, count int64) error, visit func(run) error) error {
	record := func(raw []byte) error {
		// From the top: 1 bit for unwritten, 54 of offset, 52 of block and 21 of count.
		high, low := be.Uint64(raw), be.Uint64(raw[8:])
		r := run{logical: int64(high << 1 >> 10), count: int64(low & (1<<21 - 1))}
		var err error
		if r.physical, err = f.locate(high&(1<<9-1)<<43|low>>21, r.count); err != nil {
			return err
		}
		return visit(r)
	}
	switch {
	case k.format == formatDevice || k.format == formatLocal:
		return nil
	case k.format == formatExtents && k.extents <= uint64(len(k.raw)/extentSize):
		for raw := range slices.Chunk(k.raw[:k.extents*extentSize], extentSize) {
			if err := record(raw); err != nil {
				return err
			}
		}
		return nil
	case k.format == formatBtree && be.Uint16(k.raw) > 0:
		return treeWalker{f, blockMap, i.number, node, record}.children(k.raw[4:], int(be.Uint16(k.raw[2:])), int(be.Uint16(k.raw)))
	}
	return volume.Damaged("inode %d has a bad fork", i.number)
}

// gather returns a visitor of runs that passes on a file's contents in units
// of several blocks, as directories are stored.
func (f *filesystem) gather(unitSize int64, visit func(unit []byte) error) func(run) error {
	var unit []byte
	return func(r run) error {
		if unit == nil {
			unit = make([]byte, unitSize)
		}
		perUnit := unitSize / f.blockSize
		for done := int64(0); done < r.count; {
			within := (r.logical + done) % perUnit
			count := min(perUnit-within, r.count-done)
			if err := f.dev.Fill(unit[within*f.blockSize:][:count*f.blockSize], (r.physical+done)*f.blockSize); err != nil {
				return err
			}
			if done += count; within+count == perUnit {
				if err := visit(unit); err != nil {
					return err
				}
			}
		}
		return nil
	}
}

func (f *filesystem) directoryBlockSize() int64 { return f.blockSize << f.Dirblklog }
