package bitlocker

import (
	"bytes"
	"cmp"
	"hash/crc32"
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// information is the two headers of a block of metadata.
type information struct {
	Signature         [8]byte
	Size              uint16 // in 16 bytes, up to the validation
	Version           uint16
	CurrentState      uint16
	NextState         uint16
	EncryptedSize     int64
	ConversionSize    uint32
	MovedSectors      uint32
	InformationOffset [3]int64
	MovedOffset       int64

	DatasetSize    uint32 // from this field on
	DatasetVersion uint32
	StartOffset    uint32
	EndOffset      uint32
	_              [20]byte
	Method         uint16 // 100
}

const (
	blockSize                    = 64 << 10
	datasetOffset, entriesOffset = 64, 112
	validationSize               = 8
	decrypted, encrypted         = 1, 4
)

// metadata is a block with a good checksum.
type metadata struct {
	information
	raw     []byte
	entries []entry
	// seal is the block's hash, encrypted with the master key.
	seal entry
	// doubt bars lending from a volume that can still be read.
	doubt error
}

// entry is what Windows calls a datum.
type entry struct {
	role, kind uint16
	data       []byte
}

// The roles and the kinds of entries.
const (
	roleProtector = 0x2
	roleDataKey   = 0x3
	roleNextKey   = 0xC

	kindKey        = 0x1
	kindText       = 0x2
	kindStretch    = 0x3
	kindWrapped    = 0x5
	kindBootChecks = 0x7
	kindProtector  = 0x8
	kindExternal   = 0x9
	kindRegions    = 0xF
	kindGUID       = 0x17

	entryHeaderSize = 8
)

var errMalformed = volume.Damaged("BitLocker's records are malformed")

// cutEntry returns the first entry, and what follows it.
func cutEntry(raw []byte) (_ entry, rest []byte, ok bool) {
	if len(raw) < entryHeaderSize {
		return entry{}, nil, false
	}
	size := int(le.Uint16(raw))
	if size < entryHeaderSize || size > len(raw) {
		return entry{}, nil, false
	}
	return entry{le.Uint16(raw[2:]), le.Uint16(raw[4:]), raw[entryHeaderSize:size]}, raw[size:], true
}

func splitEntries(raw []byte) (entries []entry, ok bool) {
	for !volume.IsZero(raw) {
		var e entry
		if e, raw, ok = cutEntry(raw); !ok {
			return nil, false
		}
		entries = append(entries, e)
	}
	return entries, true
}

// readMetadata returns the first good one of the three copies, and doubts it unless all agree.
func readMetadata(d *volume.Device, boot bootSector) (*metadata, error) {
	var first *metadata
	var doubt error
	for _, offset := range boot.InformationOffset {
		m, err := readBlock(d, offset)
		if first = cmp.Or(first, m); err == nil && (m.InformationOffset != boot.InformationOffset || !bytes.Equal(m.raw, first.raw)) {
			err = volume.Damaged("the copies of BitLocker's records differ")
		}
		doubt = cmp.Or(doubt, err)
	}
	if first == nil {
		return nil, doubt
	}
	first.doubt = doubt
	return first, nil
}

func readBlock(d *volume.Device, offset int64) (*metadata, error) {
	block, err := d.Read(offset, blockSize)
	if err != nil {
		return nil, err
	}
	m := &metadata{information: volume.Decode[information](block, le)}
	size := 16 * int(m.Size)
	if string(m.Signature[:]) != signature || size < entriesOffset || size > blockSize-validationSize ||
		crc32.ChecksumIEEE(block[:size]) != le.Uint32(block[size+4:]) {
		return nil, volume.Damaged("a copy of BitLocker's records is missing or fails its checksum")
	}
	if m.Version != 2 || m.DatasetVersion != 1 || le.Uint16(block[size+2:]) > 2 {
		return nil, volume.NotUnderstood("an unknown version of BitLocker")
	}
	end := datasetOffset + int64(m.DatasetSize)
	if m.StartOffset != entriesOffset-datasetOffset || m.EndOffset != m.DatasetSize || end < entriesOffset || end > int64(size) {
		return nil, errMalformed
	}
	var ok bool
	if m.entries, ok = splitEntries(block[entriesOffset:end]); !ok {
		return nil, errMalformed
	}
	m.raw = block[:size]
	m.seal, _, _ = cutEntry(block[size+validationSize:]) // without one, no key is accepted
	return m, nil
}

func (m *metadata) converting() bool {
	return m.CurrentState != encrypted || m.NextState != encrypted || m.ConversionSize != 0
}

func (m *metadata) checkState(d *volume.Device) error {
	switch {
	case m.converting() || slices.ContainsFunc(m.entries, func(e entry) bool { return e.role == roleNextKey }):
		return errConverting
	case m.EncryptedSize > d.Size:
		return volume.ErrTruncated
	}
	return nil
}

// regions returns all that the metadata keeps, and refuses an entry that might keep more.
func (m *metadata) regions(moved region, onWrite bool) ([]region, error) {
	kept := []region{moved}
	for _, offset := range m.InformationOffset {
		kept = append(kept, region{offset, blockSize})
	}
	var described bool
	for _, e := range m.entries {
		switch e.kind {
		case kindKey, kindText, kindWrapped, kindBootChecks, kindProtector, kindExternal, kindGUID:
		case kindRegions:
			more, err := namedRegions(e.data, moved, onWrite)
			if err != nil {
				return kept, err
			}
			kept, described = append(kept, more...), true
		default:
			return kept, volume.NotUnderstood("a BitLocker record of the kind %#x", e.kind)
		}
	}
	if !described {
		return kept, errMalformed
	}
	return kept, nil
}

// virtualization is an entry of kindRegions. That of Windows 7 ends after two
// fields, and the last region came with Windows 10.
type virtualization struct {
	MovedOffset, MovedSize int64

	_             uint16
	ExtensionSize uint16
	_             uint32
	Flags         uint64
	LogOffset     int64
	LogSize       uint32
	_             [32]byte
	ExtraOffset   int64
	ExtraSize     uint32
	_             uint32
}

func namedRegions(data []byte, moved region, onWrite bool) ([]region, error) {
	const shortest, afterLog, beforeExtra, longest = 16, 44, 76, 92
	// The flags have no published meaning. These are seen on volumes at rest,
	// and 0x100 on those that are being converted.
	const restingFlags = 0x4B
	padded := make([]byte, longest)
	copy(padded, data)
	v, size := volume.Decode[virtualization](padded, le), len(data)
	switch {
	case size != shortest && size != longest && (size < afterLog || size > beforeExtra) || int(v.ExtensionSize) != size-shortest:
		return nil, volume.NotUnderstood("an unknown list of BitLocker's own regions")
	case size == shortest && onWrite: // only the flags tell whether such a volume is half converted
		return nil, volume.NotUnderstood("BitLocker on used space only, with no record of its state")
	case region{v.MovedOffset, v.MovedSize} != moved:
		return nil, volume.Damaged("BitLocker names two places for its first sectors")
	case v.Flags&^restingFlags != 0:
		return nil, volume.NotUnderstood("the BitLocker flags %#x, as while it is being turned on or off", v.Flags&^restingFlags)
	}
	return []region{{v.LogOffset, int64(v.LogSize)}, {v.ExtraOffset, int64(v.ExtraSize)}}, nil
}
