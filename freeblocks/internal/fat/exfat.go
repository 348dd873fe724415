package fat

import (
	"bytes"
	"cmp"
	"math/bits"
	"slices"
	"unicode/utf16"

	"github.com/transpart/transpart/freeblocks/internal/sleep"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

type exBootSector struct {
	_                           [72]byte
	VolumeLength                uint64
	FatOffset                   uint32
	FatLength                   uint32
	ClusterHeapOffset           uint32
	ClusterCount                uint32
	FirstClusterOfRootDirectory uint32
	VolumeSerialNumber          uint32
	FileSystemRevision          uint16
	VolumeFlags                 uint16 // 0x6A
	BytesPerSectorShift         uint8
	SectorsPerClusterShift      uint8
	NumberOfFats                uint8
}

const (
	exBootSectors = 12 // a backup of them follows

	flagVolumeDirty  = 0x2
	flagMediaFailure = 0x4
	flagClearToZero  = 0x8

	// The bits of an entry's type.
	typeInUse     = 0x80
	typeSecondary = 0x40
	typeBenign    = 0x20

	typeEndOfDirectory  = 0x00
	typeBitmap          = 0x81
	typeUpcaseTable     = 0x82
	typeVolumeLabel     = 0x83
	typeFile            = 0x85
	typeStreamExtension = 0xC0
	typeFileName        = 0xC1

	allocationPossible = 0x1
	noFatChain         = 0x2
)

// extended is an exFAT volume.
type extended struct {
	heap
	found          *volume.Findings
	root           file
	bitmap, upcase file
	upcaseChecksum uint32
}

// InspectExFAT implements volume.Inspector.
func InspectExFAT(d *volume.Device, found *volume.Findings) error {
	raw, err := d.Read(0, 512)
	if err != nil {
		return err
	}
	b := volume.Decode[exBootSector](raw, le)
	if b.BytesPerSectorShift < 9 || b.BytesPerSectorShift > 12 || b.SectorsPerClusterShift > 25-b.BytesPerSectorShift {
		return volume.Damaged("the boot sector's sizes are impossible")
	}
	sector := int64(1) << b.BytesPerSectorShift
	v := &extended{found: found, root: file{first: int64(b.FirstClusterOfRootDirectory)}, heap: heap{
		dev: d, origin: int64(b.ClusterHeapOffset) * sector, clusterSize: sector << b.SectorsPerClusterShift,
		clusters: int64(b.ClusterCount), tableOffset: int64(b.FatOffset) * sector, bits: 32, bad: 0xFFFFFFF7,
	}}
	if b.FatOffset < 2*exBootSectors || v.tableSize() > int64(b.FatLength)*sector || v.tableOffset+int64(b.FatLength)*sector > v.origin ||
		firstCluster+v.clusters > v.bad || uint64((v.origin+v.clusters*v.clusterSize)/sector) > b.VolumeLength || !v.holds(v.root.first) {
		return volume.Damaged("the boot sector's sizes disagree")
	}
	folders := tree{&v.heap, v.list}
	ledger, err := volume.NewLedger(d, found, v.origin, v.clusterSize, v.clusters)
	if err := volume.Gravest(checkBootRegion(d, b, sector), err, sleep.Search(folders, v.root)); err != nil {
		return err
	}
	if err := folders.claimAll(ledger, v.root); err != nil {
		return err
	}
	if err := v.checkUpcase(); err != nil {
		return err
	}
	return v.offerFree(ledger)
}

func checksum32(sum uint32, data []byte) uint32 {
	for _, b := range data {
		sum = bits.RotateLeft32(sum, -1) + uint32(b)
	}
	return sum
}

func checkBootRegion(d *volume.Device, b exBootSector, sector int64) error {
	const volumeFlags, percentInUse = 106, 112 // these change in use, and are not summed
	region, err := d.Read(0, exBootSectors*sector)
	if err != nil {
		return err
	}
	end := (exBootSectors - 1) * sector
	sum := checksum32(0, slices.Concat(region[:volumeFlags], region[volumeFlags+2:percentInUse], region[percentInUse+1:end]))
	switch {
	case b.NumberOfFats != 1:
		return volume.NotUnderstood("two allocation tables (TexFAT)")
	case !bytes.Equal(region[end:], bytes.Repeat(le.AppendUint32(nil, sum), int(sector/4))):
		return volume.Damaged("the boot sectors fail their checksum")
	case b.VolumeFlags&(flagVolumeDirty|flagMediaFailure) != 0:
		return volume.NotShutDown("it is marked as dirty or as having errors")
	case b.FileSystemRevision != 0x100 || b.VolumeFlags&^flagClearToZero != 0:
		return volume.NotUnderstood("revision %#x of exFAT with the flags %#x", b.FileSystemRevision, b.VolumeFlags)
	}
	return nil
}

// list gathers a folder's entries into sets: a primary, and the secondaries that it counts.
func (v *extended) list(folder file, visit func(entry) error) error {
	var set []byte
	var wanted int
	broken := volume.Damaged("a folder's entries are out of order")
	err := v.read(folder, func(piece []byte) error {
		for raw := range slices.Chunk(piece, entrySize) {
			switch kind := raw[0]; {
			case len(raw) < entrySize || (wanted > 0) != (kind&(typeInUse|typeSecondary) == typeInUse|typeSecondary):
				return broken
			case kind == typeEndOfDirectory:
				return errEnough
			case kind&typeInUse == 0:
				continue
			case wanted > 0:
				wanted--
			case kind == typeFile || kind&typeBenign != 0:
				wanted = int(raw[1])
			}
			if set = append(set, raw...); wanted == 0 {
				if err := v.visitSet(set, folder, visit); err != nil {
					return err
				}
				set = set[:0]
			}
		}
		return nil
	})
	if err == nil && wanted > 0 {
		return broken
	}
	return err
}

// allocation decodes the two fields that all entries with clusters share.
func allocation(raw []byte, flags byte) file {
	return file{first: int64(le.Uint32(raw[20:])), size: int64(le.Uint64(raw[24:])), contiguous: flags&noFatChain != 0}
}

func (v *extended) visitSet(set []byte, folder file, visit func(entry) error) error {
	const benignFlags, fileAttributes, nameLength = 4, 4, entrySize + 3
	kind := set[0]
	if kind != typeFile && kind&typeBenign == 0 {
		return v.visitSystemEntry(set, folder, visit)
	}
	var sum uint16
	for _, b := range slices.Concat(set[:2], set[4:]) {
		sum = bits.RotateLeft16(sum, -1) + uint16(b)
	}
	if sum != le.Uint16(set[2:]) || kind == typeFile && (len(set) < 2*entrySize || set[entrySize] != typeStreamExtension) {
		return volume.Damaged("a folder's entry fails its checksum")
	}
	var name []byte
	var err error
	if kind != typeFile && set[benignFlags]&allocationPossible != 0 {
		err = visit(entry{File: allocation(set, set[benignFlags])})
	}
	for i, raw := range slices.Collect(slices.Chunk(set[entrySize:], entrySize)) {
		switch {
		case kind == typeFile && i == 0:
		case raw[0] == typeFileName:
			name = append(name, raw[2:]...)
		case raw[0]&typeBenign == 0:
			return volume.NotUnderstood("folder entries of the type %#x", raw[0])
		case raw[1]&allocationPossible != 0:
			err = cmp.Or(err, visit(entry{File: allocation(raw, raw[1])}))
		}
	}
	if err != nil || kind != typeFile {
		return err
	}
	return visit(entry{
		Name: decodeName(name, set[nameLength]), Folder: set[fileAttributes]&attrDirectory != 0,
		File: allocation(set[entrySize:], set[entrySize+1]),
	})
}

func (v *extended) visitSystemEntry(raw []byte, folder file, visit func(entry) error) error {
	owned := allocation(raw, 0)
	switch kind := raw[0]; {
	case folder != v.root || kind != typeBitmap && kind != typeUpcaseTable && kind != typeVolumeLabel:
		return volume.NotUnderstood("folder entries of the type %#x", kind)
	case kind == typeVolumeLabel:
		v.found.Label = decodeName(raw[2:], raw[1])
		return nil
	case kind == typeUpcaseTable:
		v.upcase, v.upcaseChecksum = owned, le.Uint32(raw[4:])
	case v.bitmap != (file{}) && v.bitmap != owned:
		return volume.NotUnderstood("two allocation bitmaps (TexFAT)")
	default:
		v.bitmap = owned
	}
	return visit(entry{File: owned})
}

func decodeName(raw []byte, length uint8) string {
	units := make([]uint16, min(int(length), len(raw)/2))
	for i := range units {
		units[i] = le.Uint16(raw[2*i:])
	}
	return string(utf16.Decode(units))
}

func (v *extended) checkUpcase() error {
	var sum uint32
	err := v.read(v.upcase, func(piece []byte) error {
		sum = checksum32(sum, piece)
		return nil
	})
	if err == nil && (v.upcase.size == 0 || sum != v.upcaseChecksum) {
		return volume.Damaged("the table of capital letters fails its checksum")
	}
	return err
}

// offerFree goes by the bitmap. The table says nothing about contiguous files.
func (v *extended) offerFree(ledger *volume.Ledger) error {
	if v.bitmap.size < volume.CeilDiv(v.clusters, 8) {
		return volume.Damaged("the allocation bitmap is missing or too short")
	}
	var start int64
	return v.read(v.bitmap, func(piece []byte) error {
		first, count := start, min(8*int64(len(piece)), v.clusters-start)
		start += count
		return ledger.OfferBitmap(first, piece, count)
	})
}
