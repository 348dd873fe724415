package ext

import (
	"math"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

const (
	flagInodeUninit = 0x1
	flagBlockUninit = 0x2
	flagInodeZeroed = 0x4

	descChecksumOffset = 0x1E
)

// group is a group descriptor with its halves joined.
type group struct {
	blockBitmap, inodeBitmap, inodeTable   int64
	freeClusters, freeInodes, itableUnused uint32
	blockBitmapCsum, inodeBitmapCsum       uint32
	flags                                  uint16
}

func decodeGroup(raw []byte) group {
	var high [oldDescSize]byte
	copy(high[:], raw[oldDescSize:])
	address := func(at int) int64 { return join(le.Uint32(raw[at:]), le.Uint32(high[at:])) }
	halves := func(lowAt, highAt int) uint32 {
		return uint32(le.Uint16(raw[lowAt:])) | uint32(le.Uint16(high[highAt-oldDescSize:]))<<16
	}
	return group{
		blockBitmap: address(0x0), inodeBitmap: address(0x4), inodeTable: address(0x8),
		freeClusters: halves(0xC, 0x2C), freeInodes: halves(0xE, 0x2E), itableUnused: halves(0x1C, 0x32),
		blockBitmapCsum: halves(0x18, 0x38), inodeBitmapCsum: halves(0x1A, 0x3A),
		flags: le.Uint16(raw[0x12:]),
	}
}

func (f *filesystem) groupsPerBlock() int64   { return f.blockSize / f.descSize }
func (f *filesystem) descriptorBlocks() int64 { return volume.CeilDiv(f.groups, f.groupsPerBlock()) }

func (f *filesystem) groupStart(number int64) int64 {
	return int64(f.FirstDataBlock) + number*int64(f.BlocksPerGroup)
}

// hasSuperblock reports whether a group starts with the superblock or a backup of it.
func (f *filesystem) hasSuperblock(number int64) bool {
	switch {
	case number == 0:
		return true
	case f.compat(compatSparseSuper2):
		return number == int64(f.BackupBgs[0]) || number == int64(f.BackupBgs[1])
	case number == 1 || !f.roCompat(roSparseSuper):
		return true
	}
	for _, base := range []int64{3, 5, 7} {
		power := base
		for power < number {
			power *= base
		}
		if power == number {
			return true
		}
	}
	return false
}

// afterSuperblock returns a group's first block that is not a boot block or a superblock.
func (f *filesystem) afterSuperblock(number int64) int64 {
	switch {
	case number == 0:
		return f.superblockBlock() + 1
	case f.hasSuperblock(number):
		return f.groupStart(number) + 1
	}
	return f.groupStart(number)
}

func (f *filesystem) inMetaGroup(descriptorBlock int64) bool {
	return f.incompat(incompatMetaBg) && descriptorBlock >= int64(f.FirstMetaBg)
}

// afterDescriptors returns the end of the superblock and descriptors at the start of a group.
func (f *filesystem) afterDescriptors(number int64) int64 {
	end, perBlock := f.afterSuperblock(number), f.groupsPerBlock()
	switch index := number % perBlock; {
	case f.inMetaGroup(number / perBlock):
		if index == 0 || index == 1 || index == perBlock-1 {
			end++
		}
	case !f.hasSuperblock(number):
	case f.incompat(incompatMetaBg):
		end += int64(f.FirstMetaBg) + int64(f.ReservedGDTBlocks)
	default:
		end += f.descriptorBlocks() + int64(f.ReservedGDTBlocks)
	}
	return min(end, f.blocks)
}

func (f *filesystem) descriptorBlock(index int64) int64 {
	if f.inMetaGroup(index) {
		return f.afterSuperblock(index * f.groupsPerBlock())
	}
	return f.afterSuperblock(0) + index
}

// readGroup reads one descriptor without checking it.
func (f *filesystem) readGroup(number int64) (group, error) {
	block := make([]byte, f.blockSize)
	if err := f.readMetadata(block, f.descriptorBlock(number/f.groupsPerBlock())); err != nil {
		return group{}, err
	}
	return decodeGroup(block[number%f.groupsPerBlock()*f.descSize:][:f.descSize]), nil
}

// eachGroup reads and checks every descriptor.
func (f *filesystem) eachGroup(visit func(number int64, g group) error) error {
	block := make([]byte, f.blockSize)
	for number := range f.groups {
		index := number % f.groupsPerBlock()
		if index == 0 {
			if err := f.readBlocks(block, f.descriptorBlock(number/f.groupsPerBlock())); err != nil {
				return err
			}
		}
		raw := block[index*f.descSize:][:f.descSize]
		g := decodeGroup(raw)
		switch guarded := f.roCompat(roGDTCsum | roMetadataCsum); {
		case guarded && !f.descriptorIntact(number, raw):
			return volume.Damaged("the descriptor of group %d fails its checksum", number)
		case g.flags&^(flagInodeUninit|flagBlockUninit|flagInodeZeroed) != 0:
			return volume.NotUnderstood("the flags %#x on group %d", g.flags, number)
		case !guarded && g.flags&(flagInodeUninit|flagBlockUninit) != 0:
			return volume.Damaged("group %d is marked unused, with no checksum to vouch for it", number)
		case !guarded:
			g.itableUnused = 0
		}
		if err := visit(number, g); err != nil {
			return err
		}
	}
	return nil
}

func (f *filesystem) descriptorIntact(number int64, raw []byte) bool {
	stored := le.Uint16(raw[descChecksumOffset:])
	if f.checksums {
		le.PutUint16(raw[descChecksumOffset:], 0)
		return uint16(crc32c(crc32cWord(f.seed, uint32(number)), raw)) == stored
	}
	sum := crc16(crc16(math.MaxUint16, f.UUID[:]), le.AppendUint32(nil, uint32(number)))
	return crc16(crc16(sum, raw[:descChecksumOffset]), raw[oldDescSize:]) == stored
}

// bitmapIntact checks a bitmap against its descriptor, which may hold only half of the sum.
func (f *filesystem) bitmapIntact(bitmap []byte, stored uint32) bool {
	if !f.checksums {
		return true
	}
	sum := crc32c(f.seed, bitmap)
	return sum == stored || f.descSize == oldDescSize && sum&math.MaxUint16 == stored
}
