// Package xfs reads XFS, versions 4 and 5. Names follow the kernel's
// fs/xfs/libxfs/xfs_format.h.
package xfs

import (
	"encoding/binary"
	"hash/crc32"
	"math"
	"math/bits"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

var be = binary.BigEndian

type superblock struct {
	Magicnum            [4]byte
	Blocksize           uint32
	Dblocks             int64
	Rblocks             int64
	Rextents            int64
	UUID                [16]byte
	Logstart            uint64
	Rootino             uint64
	_                   [20]byte
	Agblocks            uint32 // 84
	Agcount             uint32
	_                   uint32
	Logblocks           uint32
	Versionnum          uint16 // 100
	Sectsize            uint16
	Inodesize           uint16
	Inopblock           uint16
	Fname               [12]byte
	Blocklog            uint8 // 120
	Sectlog             uint8
	Inodelog            uint8
	Inopblog            uint8
	Agblklog            uint8
	_                   uint8
	Inprogress          uint8
	_                   [65]byte
	Dirblklog           uint8 // 192
	_                   [7]byte
	Features2           uint32 // 200
	BadFeatures2        uint32
	FeaturesCompat      uint32
	FeaturesROCompat    uint32
	FeaturesIncompat    uint32
	FeaturesLogIncompat uint32
	_                   [24]byte
	MetaUUID            [16]byte // 248
}

const (
	superblockCRC = 224

	versionNumber   = 0x000F
	versionShared   = 0x0200
	versionLogV2    = 0x0400
	versionExtFlag  = 0x1000
	versionDirV2    = 0x2000
	features2Ftype  = 0x200
	features2Known  = 0x2 | 0x8 | 0x80 | 0x100 | features2Ftype // lazy counts, attr2, projid32, crc
	roFreeInodeTree = 1 << 0
	roReverseMap    = 1 << 1
	roReflink       = 1 << 2
	roKnown         = roFreeInodeTree | roReverseMap | roReflink | 1<<3 // inode tree counts

	incompatFtype        = 1 << 0
	incompatSparseInodes = 1 << 1
	incompatMetaUUID     = 1 << 2
	incompatNeedsRepair  = 1 << 4
	// The others are large times, large extent counts, range exchange and parent pointers.
	incompatKnown = incompatFtype | incompatSparseInodes | incompatMetaUUID | 1<<3 | 1<<5 | 1<<6 | 1<<7
)

// filesystem is a volume with its geometry checked. Blocks are counted from
// the start of the volume, unlike on disk, where a group's number takes the high bits.
type filesystem struct {
	superblock
	dev                              *volume.Device
	blockSize, sectorSize, inodeSize int64
	groupBlocks                      int64
	// checksums is set from version 5 on.
	checksums bool
}

func newFilesystem(d *volume.Device, s superblock) (*filesystem, error) {
	f := &filesystem{
		superblock: s, dev: d, blockSize: int64(s.Blocksize), sectorSize: int64(s.Sectsize), inodeSize: int64(s.Inodesize),
		groupBlocks: int64(s.Agblocks), checksums: s.Versionnum&versionNumber == 5,
	}
	if !f.checksums {
		f.FeaturesCompat, f.FeaturesROCompat, f.FeaturesIncompat, f.FeaturesLogIncompat = 0, 0, 0, 0
	}
	if f.FeaturesIncompat&incompatMetaUUID == 0 {
		f.MetaUUID = s.UUID
	}
	switch groups := int64(s.Agcount); {
	case !volume.PowerOfTwo(f.blockSize, 512, 64<<10) || !volume.PowerOfTwo(f.sectorSize, 512, min(f.blockSize, 32<<10)),
		!volume.PowerOfTwo(f.inodeSize, 256, min(f.blockSize, 2048)) || f.blockSize != 1<<s.Blocklog,
		f.blockSize/f.inodeSize != 1<<s.Inopblog || int(s.Dirblklog)+int(s.Blocklog) > 16,
		s.Agblocks < 64 || s.Agblocks > math.MaxInt32 || int(s.Agblklog) != bits.Len32(s.Agblocks-1),
		s.Dblocks <= 0 || s.Dblocks > math.MaxInt64/2/f.blockSize || volume.CeilDiv(s.Dblocks, f.groupBlocks) != groups:
		return nil, volume.Damaged("the superblock's sizes are impossible")
	}
	return f, nil
}

func (f *filesystem) checkSuperblock() error {
	sector, err := f.dev.Read(0, f.sectorSize)
	switch version := f.Versionnum & versionNumber; {
	case err != nil:
		return err
	case !f.intact(sector, superblockCRC):
		return volume.Damaged("the superblock fails its checksum")
	case f.Inprogress != 0:
		return volume.Damaged("its formatting was never finished")
	case f.FeaturesIncompat&incompatNeedsRepair != 0:
		return volume.Damaged("it is marked as needing repair")
	case f.Logstart == 0:
		return volume.NotUnderstood("an external log")
	case f.Rblocks != 0 || f.Rextents != 0:
		return volume.NotUnderstood("a realtime device")
	case version != 4 && version != 5 || f.Versionnum&(versionShared|versionExtFlag|versionDirV2) != versionExtFlag|versionDirV2,
		(f.Features2|f.BadFeatures2)&^features2Known != 0 || f.FeaturesCompat != 0,
		f.FeaturesROCompat&^roKnown != 0 || f.FeaturesIncompat&^incompatKnown != 0:
		return volume.NotUnderstood("unknown features (version %#x, ro_compat %#x, incompat %#x)", f.Versionnum, f.FeaturesROCompat, f.FeaturesIncompat)
	case f.FeaturesLogIncompat != 0:
		return volume.NotShutDown("its log has features in use")
	}
	return nil
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// checksumAround sums data with the four bytes at offset taken as zeros.
func checksumAround(data []byte, offset int) uint32 {
	sum := crc32.Update(crc32.Checksum(data[:offset], castagnoli), castagnoli, zeroWord)
	return crc32.Update(sum, castagnoli, data[offset+4:])
}

var zeroWord = make([]byte, 4)

// intact verifies a structure whose checksum, alone in XFS, is little-endian.
func (f *filesystem) intact(data []byte, offset int) bool {
	return !f.checksums || checksumAround(data, offset) == binary.LittleEndian.Uint32(data[offset:])
}

func (f *filesystem) groupLength(group int64) int64 {
	return min(f.groupBlocks, f.Dblocks-group*f.groupBlocks)
}

// inGroup returns the first of count blocks, which must lie in the group.
func (f *filesystem) inGroup(group, block, count int64) (int64, error) {
	if group < 0 || group >= int64(f.Agcount) || count <= 0 || block > f.groupLength(group)-count {
		return 0, volume.Damaged("block %d lies outside allocation group %d", block, group)
	}
	return group*f.groupBlocks + block, nil
}

// locate is inGroup for a block number as stored.
func (f *filesystem) locate(stored uint64, count int64) (int64, error) {
	return f.inGroup(int64(stored>>f.Agblklog), int64(stored&(1<<f.Agblklog-1)), count)
}
