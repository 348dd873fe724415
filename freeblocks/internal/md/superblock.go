// Package md reads the superblocks of Linux software RAID, and works out where
// an array's bytes are on its members. Names follow the kernel's md_p.h.
package md

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

var le = binary.LittleEndian

const (
	magic          = 0xA92B4EFC
	superblockSize = 4096
	sectorSize     = 512
	maxMembers     = 384
	// noRole is the role of a spare, a failed disk or a journal.
	noRole = -1
)

// geometry is what all members of an array must agree on.
type geometry struct {
	level, layout, members int
	chunk                  int64
	// used is how much of each member a mirror or parity array takes.
	used int64
}

// Superblock is what a member says of itself and its array.
type Superblock struct {
	// Offset is where the superblock is. With AtEnd the data starts the member.
	Offset int64
	AtEnd  bool

	uuid [16]byte
	name string
	geometry
	events               uint64
	role                 int
	dataOffset, dataSize int64
	// trouble, if not empty, is why the array cannot lend, as a predicate.
	trouble string
	// invalid is set if nothing but Offset and AtEnd is known.
	invalid bool
}

// Find returns the superblocks at the four places where there can be one.
func Find(d *volume.Device) (found []Superblock, err error) {
	old := d.Size&^(64<<10-1) - 64<<10
	recent := (d.Size - 8<<10) &^ (4<<10 - 1)
	for i, offset := range []int64{0, 4 << 10, recent, old} {
		atEnd := i >= 2
		if !d.Holds(offset, superblockSize) || atEnd && offset <= 4<<10 {
			continue
		}
		raw, readErr := d.Read(offset, superblockSize)
		if readErr != nil {
			err = readErr
			continue
		}
		if le.Uint32(raw) != magic && binary.BigEndian.Uint32(raw) != magic {
			continue
		}
		var s Superblock
		if offset == old {
			s = decodeOld(raw, offset)
		} else {
			s = decodeRecent(raw, offset)
		}
		s.Offset, s.AtEnd = offset, atEnd
		s.invalid = s.invalid || le.Uint32(raw) != magic || s.members < 1 || s.members > maxMembers || s.role >= s.members
		if !s.invalid && !s.dataFits(d) {
			s.trouble = "has a member that is smaller than it was"
		}
		found = append(found, s)
	}
	return found, err
}

func (s Superblock) dataFits(d *volume.Device) bool {
	apart := s.dataOffset >= s.Offset+superblockSize
	if s.AtEnd {
		apart = s.dataOffset+s.dataSize <= s.Offset
	}
	return apart && d.Holds(s.dataOffset, s.dataSize) && (s.level < 1 || s.used <= s.dataSize)
}

// Valid reports whether the superblock is intact, and made for where it is.
func (s Superblock) Valid() bool { return !s.invalid }

// Needs returns the least size that a member of the array must have.
func (s Superblock) Needs() int64 { return s.used }

// checksum adds up the words, among which the stored sum counts as zero.
func checksum(raw []byte, stored uint32) uint32 {
	var sum uint64
	for ; len(raw) >= 4; raw = raw[4:] {
		sum += uint64(le.Uint32(raw))
	}
	if len(raw) == 2 {
		sum += uint64(le.Uint16(raw))
	}
	sum -= uint64(stored)
	return uint32(sum) + uint32(sum>>32)
}

// bytesOf converts sectors. An absurd count becomes one that no disk holds.
func bytesOf(sectors uint64) int64 { return int64(min(sectors, 1<<44)) * sectorSize }

const (
	unsynced   = "was not stopped cleanly, or is still being synchronised"
	rebuilding = "is being rebuilt or reshaped"
)

// superblock1 is version 1.0, 1.1 or 1.2, by its position.
type superblock1 struct {
	Magic        uint32
	MajorVersion uint32
	FeatureMap   uint32
	_            uint32
	SetUUID      [16]byte
	SetName      [32]byte
	_            uint64
	Level        int32 // 72
	Layout       uint32
	Size         uint64
	Chunksize    uint32
	RaidDisks    uint32
	_            [32]byte
	DataOffset   uint64 // 128
	DataSize     uint64
	SuperOffset  uint64
	_            uint64
	DevNumber    uint32
	_            [36]byte
	Events       uint64 // 200
	ResyncOffset uint64
	SbCsum       uint32
	MaxDev       uint32
}

func decodeRecent(raw []byte, offset int64) Superblock {
	const (
		rolesOffset  = 256
		firstSpecial = 0xFF00

		featureBitmap      = 0x1
		featureRebuilding  = 0x2 | 0x4 | 0x10 | 0x20 | 0x40 | 0x80
		featureBadBlocks   = 0x8
		featureRAID0Layout = 0x1000
	)
	b := volume.Decode[superblock1](raw, le)
	if b.MajorVersion != 1 || b.MaxDev > (superblockSize-rolesOffset)/2 || bytesOf(b.SuperOffset) != offset ||
		checksum(raw[:rolesOffset+2*b.MaxDev], b.SbCsum) != b.SbCsum {
		return Superblock{invalid: true}
	}
	s := Superblock{
		uuid: b.SetUUID, name: "md/" + volume.Text(b.SetName[:]), events: b.Events, role: noRole,
		geometry:   geometry{int(b.Level), int(b.Layout), int(b.RaidDisks), bytesOf(uint64(b.Chunksize)), bytesOf(b.Size)},
		dataOffset: bytesOf(b.DataOffset), dataSize: bytesOf(b.DataSize),
	}
	if b.DevNumber < b.MaxDev {
		if role := le.Uint16(raw[rolesOffset+2*b.DevNumber:]); role < firstSpecial {
			s.role = int(role)
		}
	}
	if s.level == levelRAID0 && b.FeatureMap&featureRAID0Layout == 0 {
		s.layout = 0
	}
	switch {
	case b.FeatureMap&featureRebuilding != 0:
		s.trouble = rebuilding
	case b.FeatureMap&featureBadBlocks != 0:
		s.trouble = "has bad blocks"
	case b.FeatureMap&^(featureBitmap|featureRAID0Layout) != 0:
		s.trouble = "uses features that TransPart cannot check"
	case s.level >= levelRAID1 && b.ResyncOffset != math.MaxUint64:
		s.trouble = unsynced
	}
	return s
}

// superblock0 is version 0.90.
type superblock0 struct {
	Magic         uint32
	MajorVersion  uint32
	MinorVersion  uint32
	_             [2]uint32
	SetUUID0      [4]byte
	_             uint32
	Level         int32
	Size          uint32 // KiB
	_             uint32
	RaidDisks     uint32
	MdMinor       uint32
	NotPersistent uint32
	SetUUID1      [12]byte
	_             [17]uint32
	State         uint32 // word 33
	_             [4]uint32
	SbCsum        uint32
	Events        uint64
	_             [23]uint32
	Layout        uint32 // word 64
	ChunkSize     uint32
	_             [62]uint32
	Disks         [27]descriptor0 // word 128
	ThisDisk      descriptor0
}

type descriptor0 struct {
	Number   uint32
	_        [2]uint32
	RaidDisk uint32
	State    uint32
	_        [27]uint32
}

func decodeOld(raw []byte, offset int64) Superblock {
	const (
		stateClean  = 1 << 0
		stateBitmap = 1 << 8
		diskFaulty  = 1 << 0
		diskSync    = 1 << 2
		diskRemoved = 1 << 3
	)
	b := volume.Decode[superblock0](raw, le)
	if b.MajorVersion != 0 || checksum(raw, b.SbCsum) != b.SbCsum || b.ThisDisk.Number >= uint32(len(b.Disks)) {
		return Superblock{invalid: true}
	}
	s := Superblock{
		uuid: [16]byte(append(b.SetUUID0[:], b.SetUUID1[:]...)), name: fmt.Sprint("md", b.MdMinor), events: b.Events, role: noRole,
		geometry: geometry{int(b.Level), int(b.Layout), int(b.RaidDisks), int64(b.ChunkSize), int64(b.Size) << 10},
		dataSize: offset,
	}
	if this := b.Disks[b.ThisDisk.Number]; this.State&(diskFaulty|diskSync|diskRemoved) == diskSync {
		s.role = int(this.RaidDisk)
	}
	if s.level == levelRAID0 {
		s.layout = 0
	}
	switch {
	case b.MinorVersion != 90 || b.NotPersistent != 0:
		s.trouble = rebuilding
	case b.State&^(stateClean|stateBitmap) != 0 || s.level >= levelRAID1 && b.State&stateClean == 0:
		s.trouble = unsynced
	}
	return s
}
