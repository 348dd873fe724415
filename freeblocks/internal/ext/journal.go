package ext

import (
	"encoding/binary"
	"math"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

const (
	journalMagic        = 0xC03B3998
	journalSuperblockV1 = 3
	journalSuperblockV2 = 4

	journalRevoke      = 0x1
	journal64Bit       = 0x2
	journalAsyncCommit = 0x4
	journalCsumV2      = 0x8
	journalCsumV3      = 0x10
	journalFastCommit  = 0x20
	journalKnown       = journalRevoke | journal64Bit | journalAsyncCommit | journalCsumV2 | journalCsumV3 | journalFastCommit
	journalCompatKnown = 0x1 // checksums of version 1

	journalChecksumOffset = 0xFC
)

// journalSuperblock is big-endian, unlike the rest of the filesystem.
type journalSuperblock struct {
	Magic           uint32
	Blocktype       uint32
	_               uint32
	Blocksize       uint32
	Maxlen          uint32
	First           uint32
	Sequence        uint32
	Start           uint32
	Errno           uint32
	FeatureCompat   uint32
	FeatureIncompat uint32
	FeatureROCompat uint32
	_               [36]byte
	NumFcBlocks     uint32 // 0x54
	_               [164]byte
	Checksum        uint32 // 0xFC
}

func (f *filesystem) readJournal() (inode, journalSuperblock, error) {
	journal, err := f.readInode(f.JournalInum)
	if err != nil {
		return journal, journalSuperblock{}, err
	}
	raw, err := f.readHead(journal, superblockSize)
	if err != nil {
		return journal, journalSuperblock{}, err
	}
	s := volume.Decode[journalSuperblock](raw, binary.BigEndian)
	if s.Blocktype == journalSuperblockV1 {
		s.FeatureCompat, s.FeatureIncompat, s.FeatureROCompat = 0, 0, 0
	}
	clear(raw[journalChecksumOffset:][:4])
	switch {
	case s.Magic != journalMagic || s.Blocktype != journalSuperblockV1 && s.Blocktype != journalSuperblockV2 || int64(s.Blocksize) != f.blockSize:
		err = volume.Damaged("the journal has no valid superblock")
	case s.FeatureIncompat&(journalCsumV2|journalCsumV3) != 0 && crc32c(math.MaxUint32, raw) != s.Checksum:
		err = volume.Damaged("the journal's superblock fails its checksum")
	}
	return journal, s, err
}

// checkJournal makes sure that no replay can change what owns which block.
func (f *filesystem) checkJournal() error {
	if !f.compat(compatHasJournal) {
		return nil
	}
	_, s, err := f.readJournal()
	switch {
	case err != nil:
		return err
	case s.Start != 0:
		return volume.NotShutDown("its journal is not empty")
	case s.Errno != 0:
		return volume.NotShutDown("its journal records an error")
	case s.FeatureCompat&^journalCompatKnown != 0 || s.FeatureIncompat&^journalKnown != 0 || s.FeatureROCompat != 0:
		return volume.NotUnderstood("unknown journal features")
	}
	return nil
}

// checkOrphanFile makes sure that the list of files to delete at the next mount is empty.
func (f *filesystem) checkOrphanFile() error {
	const magic, tailSize = 0x0B10CA04, 8
	if !f.compat(compatOrphanFile) {
		return nil
	}
	orphans, err := f.readInode(f.OrphanFileInum)
	if err != nil {
		return err
	}
	return f.eachBlock(orphans, func(physical int64, block []byte) error {
		list, tail := block[:len(block)-tailSize], block[len(block)-tailSize:]
		sum := crc32c(crc32c(f.inodeSeed(orphans), le.AppendUint64(nil, uint64(physical))), list)
		switch {
		case le.Uint32(tail) != magic || f.checksums && sum != le.Uint32(tail[4:]):
			return volume.Damaged("the orphan file fails its checksum")
		case !volume.IsZero(list):
			return volume.NotShutDown("deleted files wait to be cleared")
		}
		return nil
	})
}
