// Package shadow reads Windows' restore points (shadow copies) as far as is
// needed to tell which blocks they need. The layouts are those of libvshadow's
// description of the format, and the flags those of dfir_ntfs.
//
// A restore point keeps old data where it was, in clusters that NTFS calls
// free, until Windows wants them and copies the data to the point's store. The
// stores are files, on the same volume or on another.
package shadow

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

var le = binary.LittleEndian

// BlockSize is the unit of everything that restore points keep.
const BlockSize = 16 << 10

const (
	identifier   = "\x6b\x87\x08\x38\x76\xc1\x48\x4e\xb7\xae\x04\x04\x6e\x6c\xc7\x52"
	headerOffset = 0x1E00
	// headerSize is also that of a catalog entry.
	headerSize = 128
	// maxEntries is far above the 512 restore points that Windows allows a volume.
	maxEntries = 1 << 12
)

// The types of records.
const (
	typeVolume = 1 + iota
	typeCatalog
	typeDescriptors
	typeStore
	typeRanges
	typeBitmap
)

type guid [16]byte

type blockHeader struct {
	Identifier     [16]byte
	Version        uint32
	RecordType     uint32
	RelativeOffset int64
	CurrentOffset  int64
	NextOffset     int64
}

type volumeHeader struct {
	Block           blockHeader
	CatalogOffset   int64
	MaximumSize     uint64
	Volume, Storage guid
	_               [28]byte
	ProtectionFlags uint32
}

// snapshot is a catalog entry of type 2, on the volume that it is a copy of.
type snapshot struct {
	_          [8]byte
	VolumeSize int64
	Store      guid
	Sequence   uint64
	Flags      uint64
}

// store is a catalog entry of type 3, on the volume that holds the store.
type store struct {
	_              [8]byte
	Descriptors    int64
	ID             guid
	Header         int64
	Ranges         int64
	CurrentBitmap  int64
	_              [16]byte
	PreviousBitmap int64
}

// Catalog lists a volume's restore points, and the stores that it holds.
type Catalog struct {
	device    *volume.Device
	header    volumeHeader
	snapshots []snapshot
	stores    []store
	// blocks are those of the catalog itself.
	blocks []int64
}

func refuse(cause, remedy string) error {
	return volume.Refuse(volume.ShadowCopies, "Windows keeps restore points (shadow copies) on this volume, and %s. %s", cause, remedy)
}

func unclear(detail string, args ...any) error {
	return refuse(fmt.Sprintf("it is not certain which free space they need (%s)", fmt.Sprintf(detail, args...)),
		"Use another volume, or ask the PC's owner whether to delete them under System Protection.")
}

// Read reads the catalog of a volume that has one.
func Read(d *volume.Device) (*Catalog, error) {
	const protectionMode = 0x1
	raw, err := d.Read(headerOffset, headerSize)
	if err != nil {
		return nil, err
	}
	c := &Catalog{device: d, header: volume.Decode[volumeHeader](raw, le)}
	if h := c.header; !h.Block.is(typeVolume, headerOffset) || h.Block.NextOffset != 0 || h.ProtectionFlags&^protectionMode != 0 {
		return nil, unclear("their header is of an unknown kind")
	}
	return c, (&reader{device: d}).chain(typeCatalog, c.header.CatalogOffset, func(h blockHeader, entries []byte) error {
		if h.RelativeOffset != int64(len(c.blocks))*BlockSize {
			return unclear("part of their catalog is missing")
		}
		c.blocks = append(c.blocks, h.CurrentOffset)
		for entry := range slices.Chunk(entries, headerSize) {
			if err := c.add(entry); err != nil {
				return err
			}
		}
		return nil
	})
}

func (c *Catalog) add(entry []byte) error {
	const unused, ofSnapshot, ofStore = 1, 2, 3
	switch kind := le.Uint32(entry); {
	case kind == unused || volume.IsZero(entry):
	case len(c.snapshots)+len(c.stores) == maxEntries:
		return unclear("their catalog is too long")
	case kind == ofSnapshot:
		c.snapshots = append(c.snapshots, volume.Decode[snapshot](entry, le))
	case kind == ofStore:
		c.stores = append(c.stores, volume.Decode[store](entry, le))
	default:
		return unclear("their catalog has an entry of type %d", kind)
	}
	return nil
}

func (h blockHeader) is(recordType uint32, offset int64) bool {
	known := h.Version == 1 || h.Version == 2 && recordType == typeVolume
	return known && string(h.Identifier[:]) == identifier && h.RecordType == recordType && h.CurrentOffset == offset
}

// reader follows lists of blocks on one volume. It takes each block once only, so none loops.
type reader struct {
	device *volume.Device
	seen   volume.Set
	buffer [BlockSize]byte
}

// chain visits the blocks of a list, which has at least one.
func (r *reader) chain(recordType uint32, offset int64, visit func(h blockHeader, payload []byte) error) error {
	for {
		err := r.device.Fill(r.buffer[:], offset)
		if err != nil && !errors.Is(err, volume.ErrTruncated) {
			return err
		}
		h := volume.Decode[blockHeader](r.buffer[:], le)
		if err != nil || offset%BlockSize != 0 || !h.is(recordType, offset) || !r.seen.Add(offset/BlockSize, 1) {
			return unclear("one of their records is missing or damaged")
		}
		if err := visit(h, r.buffer[headerSize:]); err != nil || h.NextOffset == 0 {
			return err
		}
		offset = h.NextOffset
	}
}
