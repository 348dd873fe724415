package bitlocker

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"hash/crc32"
	"slices"
	"sort"

	"github.com/transpart/transpart/freeblocks/internal/crypt"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// Under encrypt-on-write ("used space only") the volume is divided into zones,
// and each has a bitmap of its chunks that are encrypted. The others are plain
// until Windows first writes to them. No record describes what a chunk holds,
// so a write to free clusters in either kind is harmless.

const onWriteGUID = "\x3b\x4d\xa8\x92\x80\xdd\x0e\x4d\x9e\x4e\xb1\xe3\x28\x4e\xae\xd8"

// eowInformation is followed by the offset of each zone's eowBitmap.
type eowInformation struct {
	Signature   [8]byte
	HeaderSize  uint16
	Size        uint16
	SectorSize  uint32
	_           uint32
	ChunkSize   uint32
	ConvLogSize uint32
	_           uint32
	RegionCount uint32
	Crc32       uint32
	EowOffset   [2]int64
}

type eowBitmap struct {
	Signature     [10]byte
	HeaderSize    uint16
	Size          uint32
	_             uint32
	RegionOffset  int64
	RegionSize    int64
	ConvLogOffset int64
	RecordOffset  [2]uint32
	RecordSize    uint32
	Crc32         uint32
}

// eowRecord is followed by the bits. Of a zone's two, the later one counts.
type eowRecord struct {
	Signature      [10]byte
	HeaderSize     uint16
	Size           uint32
	BitmapSize     uint32
	SequenceNumber uint64
	Flags          uint32
	Crc32          uint32
}

type zone struct {
	region
	bits []byte
}

// chunkMap says which chunks are encrypted. The zero value says that all are.
type chunkMap struct {
	chunkSize int64
	zones     []zone
	kept      []region
	records   crypt.Digest
}

var errChunkMap = volume.Damaged("BitLocker's map of what is encrypted is missing or malformed")

func (c chunkMap) isEncrypted(offset int64) bool {
	i := sort.Search(len(c.zones), func(i int) bool { return c.zones[i].offset+c.zones[i].length > offset })
	if i == len(c.zones) || offset < c.zones[i].offset {
		return true
	}
	chunk := (offset - c.zones[i].offset) / c.chunkSize
	return c.zones[i].bits[chunk/8]>>(chunk%8)&1 != 0
}

// sealedBy checks a CRC-32 that was computed with its own field zeroed.
func sealedBy(raw []byte, field int) bool {
	return crc32.ChecksumIEEE(slices.Concat(raw[:field], make([]byte, 4), raw[field+4:])) == le.Uint32(raw[field:])
}

// readChunkMap reads zones that cover the volume from start to end.
func readChunkMap(d *volume.Device, boot bootSector, start, end int64) (chunkMap, error) {
	const crcField = 36
	headerSize, sectorSize := int64(binary.Size(eowInformation{})), int64(boot.BytesPerSector)
	raw, err := d.Read(boot.EowOffset[0], headerSize)
	if err != nil {
		return chunkMap{}, err
	}
	info := volume.Decode[eowInformation](raw, le)
	size := int64(info.Size)
	if string(info.Signature[:]) != "FVE-EOW\x00" || int64(info.HeaderSize) != headerSize || size != headerSize+8*int64(info.RegionCount) ||
		info.EowOffset != boot.EowOffset || int64(info.SectorSize) != sectorSize || !volume.PowerOfTwo(int64(info.ChunkSize), sectorSize, 1<<31) {
		return chunkMap{}, errChunkMap
	}
	raw, err = d.Read(boot.EowOffset[0], size)
	twin, twinErr := d.Read(boot.EowOffset[1], size)
	if err := cmp.Or(err, twinErr); err != nil {
		return chunkMap{}, err
	}
	if !sealedBy(raw, crcField) || !bytes.Equal(raw, twin) {
		return chunkMap{}, errChunkMap
	}
	c := chunkMap{chunkSize: int64(info.ChunkSize), kept: []region{{boot.EowOffset[0], size}, {boot.EowOffset[1], size}}, records: sha256.Sum256(raw)}
	for pointer := range slices.Chunk(raw[headerSize:], 8) {
		z, err := c.readZone(d, int64(le.Uint64(pointer)), int64(info.ConvLogSize))
		if err != nil {
			return chunkMap{}, err
		}
		if z.offset != start || z.length%sectorSize != 0 || z.length > end-start {
			return chunkMap{}, errChunkMap
		}
		c.zones, start = append(c.zones, z), start+z.length
	}
	if start != end {
		return chunkMap{}, errChunkMap
	}
	return c, nil
}

// readZone also notes the room that the zone's records take.
func (c *chunkMap) readZone(d *volume.Device, offset, logSize int64) (zone, error) {
	// The flags have no published meaning. This is the one that has been seen.
	const bitmapCRC, recordCRC, knownFlags, maxSize = 56, 32, 0x2, 1 << 20
	headerSize, recordHeaderSize := int64(binary.Size(eowBitmap{})), int64(binary.Size(eowRecord{}))
	raw, err := d.Read(offset, headerSize)
	if err != nil {
		return zone{}, err
	}
	b := volume.Decode[eowBitmap](raw, le)
	first, second, recordSize := int64(b.RecordOffset[0]), int64(b.RecordOffset[1]), int64(b.RecordSize)
	if string(b.Signature[:]) != "FVE-EOWBM\x00" || int64(b.HeaderSize) != headerSize || b.Size > maxSize || b.RegionSize <= 0 || b.RegionSize > 1<<60 ||
		first < headerSize || recordSize < recordHeaderSize || second < first+recordSize || second+recordSize > int64(b.Size) {
		return zone{}, errChunkMap
	}
	if raw, err = d.Read(offset, int64(b.Size)); err != nil {
		return zone{}, err
	}
	if !sealedBy(raw[:first], bitmapCRC) {
		return zone{}, errChunkMap
	}
	z, chunks := zone{region: region{b.RegionOffset, b.RegionSize}}, volume.CeilDiv(b.RegionSize, c.chunkSize)
	var latest uint64
	for _, at := range []int64{first, second} {
		record := raw[at:][:recordSize]
		r := volume.Decode[eowRecord](record, le)
		switch {
		case string(r.Signature[:]) != "FVE-EOWBR\x00" || int64(r.HeaderSize) != recordHeaderSize || r.Size != b.RecordSize || !sealedBy(record, recordCRC),
			int64(r.BitmapSize) != chunks || chunks > 8*(recordSize-recordHeaderSize), at == second && r.SequenceNumber == latest:
			return zone{}, errChunkMap
		case r.Flags&^knownFlags != 0:
			return zone{}, volume.NotUnderstood("the flags %#x in BitLocker's map of what is encrypted", r.Flags)
		case at == first || r.SequenceNumber > latest:
			latest, z.bits = r.SequenceNumber, bytes.Clone(record[recordHeaderSize:][:volume.CeilDiv(chunks, 8)])
		}
	}
	c.kept = append(c.kept, region{offset, int64(b.Size)}, region{b.ConvLogOffset, logSize})
	c.records = sha256.Sum256(slices.Concat(c.records[:], raw))
	return z, nil
}
