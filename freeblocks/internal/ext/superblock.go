// Package ext reads ext2, ext3 and ext4. Names follow the kernel's
// Documentation/filesystems/ext4.
package ext

import (
	"encoding/binary"
	"hash/crc32"
	"math"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

var le = binary.LittleEndian

const (
	superblockOffset = 1024
	superblockSize   = 1024
	superblockMagic  = 0xEF53
	stateClean       = 1
	oldInodeSize     = 128
	oldFirstInode    = 11
	oldDescSize      = 32
	checksumCRC32C   = 1
	osLinux          = 0
	osFreeBSD        = 3
)

type superblock struct {
	InodesCount       uint32
	BlocksCountLo     uint32
	_                 [12]byte
	FirstDataBlock    uint32 // 0x14
	LogBlockSize      uint32
	LogClusterSize    uint32
	BlocksPerGroup    uint32 // 0x20
	ClustersPerGroup  uint32
	InodesPerGroup    uint32
	_                 [12]byte
	Magic             uint16 // 0x38
	State             uint16
	_                 [12]byte
	CreatorOS         uint32 // 0x48
	RevLevel          uint32
	_                 [4]byte
	FirstIno          uint32 // 0x54
	InodeSize         uint16
	BlockGroupNr      uint16
	FeatureCompat     uint32 // 0x5C
	FeatureIncompat   uint32
	FeatureROCompat   uint32
	UUID              [16]byte // 0x68
	VolumeName        [16]byte
	_                 [70]byte
	ReservedGDTBlocks uint16 // 0xCE
	JournalUUID       [16]byte
	JournalInum       uint32 // 0xE0
	JournalDev        uint32
	LastOrphan        uint32 // 0xE8
	_                 [18]byte
	DescSize          uint16 // 0xFE
	_                 [4]byte
	FirstMetaBg       uint32 // 0x104
	_                 [72]byte
	BlocksCountHi     uint32 // 0x150
	_                 [33]byte
	ChecksumType      uint8 // 0x175
	_                 [214]byte
	BackupBgs         [2]uint32 // 0x24C
	_                 [28]byte
	ChecksumSeed      uint32 // 0x270
	_                 [12]byte
	OrphanFileInum    uint32 // 0x280
	_                 [376]byte
	Checksum          uint32 // 0x3FC
}

const (
	compatDirPrealloc  = 0x1
	compatHasJournal   = 0x4
	compatExtAttr      = 0x8
	compatResizeInode  = 0x10
	compatDirIndex     = 0x20
	compatSparseSuper2 = 0x200
	compatFastCommit   = 0x400
	compatStableInodes = 0x800
	compatOrphanFile   = 0x1000
	compatKnown        = compatDirPrealloc | compatHasJournal | compatExtAttr | compatResizeInode | compatDirIndex |
		compatSparseSuper2 | compatFastCommit | compatStableInodes | compatOrphanFile

	incompatFiletype   = 0x2
	incompatRecover    = 0x4
	incompatJournalDev = 0x8
	incompatMetaBg     = 0x10
	incompatExtents    = 0x40
	incompat64Bit      = 0x80
	incompatMMP        = 0x100
	incompatFlexBg     = 0x200
	incompatEAInode    = 0x400
	incompatCsumSeed   = 0x2000
	incompatLargeDir   = 0x4000
	incompatInlineData = 0x8000
	incompatEncrypt    = 0x10000
	incompatCasefold   = 0x20000
	incompatExt3       = incompatFiletype | incompatRecover | incompatMetaBg
	incompatKnown      = incompatExt3 | incompatExtents | incompat64Bit | incompatFlexBg | incompatEAInode |
		incompatCsumSeed | incompatLargeDir | incompatInlineData | incompatEncrypt | incompatCasefold

	roSparseSuper   = 0x1
	roLargeFile     = 0x2
	roHugeFile      = 0x8
	roGDTCsum       = 0x10
	roDirNlink      = 0x20
	roExtraIsize    = 0x40
	roHasSnapshot   = 0x80
	roQuota         = 0x100
	roBigalloc      = 0x200
	roMetadataCsum  = 0x400
	roReplica       = 0x800
	roReadOnly      = 0x1000
	roProject       = 0x2000
	roSharedBlocks  = 0x4000
	roVerity        = 0x8000
	roOrphanPresent = 0x10000
	roExt3          = roSparseSuper | roLargeFile
	roKnown         = roExt3 | roHugeFile | roGDTCsum | roDirNlink | roExtraIsize | roQuota | roBigalloc |
		roMetadataCsum | roProject | roVerity
)

func (s *superblock) compat(features uint32) bool   { return s.FeatureCompat&features != 0 }
func (s *superblock) incompat(features uint32) bool { return s.FeatureIncompat&features != 0 }
func (s *superblock) roCompat(features uint32) bool { return s.FeatureROCompat&features != 0 }

// typeName names the filesystem as blkid does.
func (s *superblock) typeName() string {
	switch {
	case s.incompat(incompatJournalDev):
		return "jbd"
	case s.incompat(^uint32(incompatExt3)) || s.roCompat(^uint32(roExt3)):
		return "ext4"
	case s.compat(compatHasJournal):
		return "ext3"
	}
	return "ext2"
}

func (s *superblock) checkFeatures() error {
	switch {
	case s.incompat(incompatJournalDev):
		return volume.Refuse(volume.Unsupported, "This is the external journal of another volume, and has no free space. Use another volume.")
	case s.compat(compatHasJournal) && (s.JournalInum == 0 || s.JournalDev != 0 || s.JournalUUID != [16]byte{}):
		return volume.NotUnderstood("an external journal")
	case s.incompat(incompatMMP):
		return volume.NotUnderstood("multiple-mount protection (it may be shared with other computers)")
	case s.roCompat(roHasSnapshot):
		return volume.NotUnderstood("snapshots")
	case s.roCompat(roReplica):
		return volume.NotUnderstood("replicas")
	case s.roCompat(roReadOnly):
		return volume.NotUnderstood("the read-only feature")
	case s.roCompat(roSharedBlocks):
		return volume.NotUnderstood("shared blocks")
	case s.RevLevel > 1 || s.CreatorOS != osLinux && s.CreatorOS != osFreeBSD:
		return volume.NotUnderstood("revision %d of the format, for system %d", s.RevLevel, s.CreatorOS)
	}
	compat, incompat, ro := s.FeatureCompat&^compatKnown, s.FeatureIncompat&^incompatKnown, s.FeatureROCompat&^(roKnown|roOrphanPresent)
	if compat|incompat|ro != 0 {
		return volume.NotUnderstood("unknown features (compat %#x, incompat %#x, ro_compat %#x)", compat, incompat, ro)
	}
	return nil
}

func (s *superblock) checkState() error {
	switch {
	case s.incompat(incompatRecover):
		return volume.NotShutDown("its journal needs recovery")
	case s.State != stateClean:
		return volume.NotShutDown("it is marked as mounted or as having errors")
	case s.LastOrphan != 0 || s.roCompat(roOrphanPresent):
		return volume.NotShutDown("deleted files wait to be cleared")
	}
	return nil
}

// filesystem is a volume with its geometry checked.
type filesystem struct {
	superblock
	dev       *volume.Device
	blockSize int64
	blocks    int64
	// clusterBlocks is how many blocks one bit of a bitmap stands for.
	clusterBlocks int64
	groups        int64
	descSize      int64
	inodeSize     int64
	firstInode    uint32
	checksums     bool // metadata_csum
	seed          uint32
	// newer says where the journal has a later version of a block.
	newer map[int64]int64
}

func newFilesystem(d *volume.Device, s superblock) (*filesystem, error) {
	const maxLogBlockSize, maxLogClusterSize = 6, 20
	if s.Magic != superblockMagic || s.LogBlockSize > maxLogBlockSize {
		return nil, volume.Damaged("the superblock has no valid block size")
	}
	f := &filesystem{
		superblock: s, dev: d, blockSize: 1024 << s.LogBlockSize, blocks: int64(s.BlocksCountLo), clusterBlocks: 1,
		descSize: oldDescSize, inodeSize: oldInodeSize, firstInode: oldFirstInode,
		checksums: s.roCompat(roMetadataCsum), seed: crc32c(math.MaxUint32, s.UUID[:]),
	}
	if s.RevLevel > 0 {
		f.inodeSize, f.firstInode = int64(s.InodeSize), s.FirstIno
	}
	if s.incompat(incompat64Bit) {
		f.blocks, f.descSize = join(s.BlocksCountLo, s.BlocksCountHi), int64(s.DescSize)
	}
	if s.incompat(incompatCsumSeed) {
		f.seed = s.ChecksumSeed
	}
	firstData := f.superblockBlock()
	if s.roCompat(roBigalloc) {
		if s.LogClusterSize < s.LogBlockSize || s.LogClusterSize > maxLogClusterSize {
			return nil, volume.Damaged("the superblock has no valid cluster size")
		}
		f.clusterBlocks, firstData = 1<<(s.LogClusterSize-s.LogBlockSize), 0
	}
	bits := 8 * f.blockSize
	switch clusters := int64(s.ClustersPerGroup); {
	case int64(s.FirstDataBlock) != firstData || f.blocks <= firstData || f.blocks > math.MaxInt64/2/f.blockSize,
		clusters < 8 || clusters > bits || clusters%8 != 0 || clusters*f.clusterBlocks != int64(s.BlocksPerGroup),
		s.InodesPerGroup < 8 || int64(s.InodesPerGroup) > bits || f.firstInode < oldFirstInode,
		!volume.PowerOfTwo(f.inodeSize, oldInodeSize, f.blockSize),
		!volume.PowerOfTwo(f.descSize, oldDescSize, 1024) || s.incompat(incompat64Bit) && f.descSize == oldDescSize:
		return nil, volume.Damaged("the superblock's sizes are impossible")
	}
	f.groups = volume.CeilDiv(f.blocks-firstData, int64(s.BlocksPerGroup))
	if f.groups > math.MaxUint32 || f.groups*int64(s.InodesPerGroup) != int64(s.InodesCount) ||
		s.incompat(incompatMetaBg) && int64(s.FirstMetaBg) > f.descriptorBlocks() {
		return nil, volume.Damaged("the superblock's counts disagree")
	}
	return f, nil
}

// superblockBlock is the block that holds the primary superblock.
func (f *filesystem) superblockBlock() int64 { return superblockOffset / f.blockSize }

// readMetadata reads one block, in its latest version.
func (f *filesystem) readMetadata(buffer []byte, block int64) error {
	if newer, ok := f.newer[block]; ok {
		block = newer
	}
	return f.readBlocks(buffer, block)
}

func (f *filesystem) readBlocks(buffer []byte, block int64) error {
	if block < 0 || block > f.blocks-volume.CeilDiv(int64(len(buffer)), f.blockSize) {
		return volume.Damaged("block %d lies outside the volume", block)
	}
	return f.dev.Fill(buffer, block*f.blockSize)
}

func join(low, high uint32) int64 { return int64(high)<<32 | int64(low) }

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// crc32c continues a checksum as the kernel does, with no inversion at either end.
func crc32c(sum uint32, data []byte) uint32 { return ^crc32.Update(^sum, castagnoli, data) }

// crc32cWord continues a checksum with a little-endian number, without allocating.
func crc32cWord(sum, word uint32) uint32 {
	sum ^= word
	for range 4 {
		sum = castagnoli[byte(sum)] ^ sum>>8
	}
	return sum
}

func crc16(sum uint16, data []byte) uint16 {
	for _, b := range data {
		sum ^= uint16(b)
		for range 8 {
			sum = sum>>1 ^ 0xA001*(sum&1)
		}
	}
	return sum
}
