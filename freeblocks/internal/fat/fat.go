package fat

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/sleep"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// bpb is the BIOS parameter block. What follows it depends on the kind of FAT.
type bpb struct {
	_          [11]byte
	BytsPerSec uint16
	SecPerClus uint8
	RsvdSecCnt uint16
	NumFATs    uint8
	RootEntCnt uint16
	TotSec16   uint16
	Media      uint8
	FATSz16    uint16
	_          [8]byte
	TotSec32   uint32
}

type bpb32 struct {
	FATSz32  uint32
	ExtFlags uint16
	FSVer    uint16
	RootClus uint32
}

type bootExtension struct {
	DrvNum uint8
	// State is reserved in the specification. Windows and Linux mark a volume dirty here.
	State   uint8
	BootSig uint8
	VolID   uint32
	VolLab  [11]byte
}

const (
	bpbSize           = 0x24
	extensionOffset32 = 0x40
	stateDirty        = 0x1 | 0x2 // or in need of a surface scan

	attrVolumeID  = 0x08
	attrDirectory = 0x10
	attrLongName  = 0x0F
	deletedEntry  = 0xE5
)

// classic is a FAT12, FAT16 or FAT32 volume.
type classic struct {
	heap
	found                *volume.Findings
	tables, tableSpacing int64
	// rootOffset and rootSize place the root folder of FAT12 and FAT16, whose first cluster is 0.
	rootOffset, rootSize int64
	root                 file
	// cleanBits are set in entry 1 by a clean shutdown.
	cleanBits int64
}

// Inspect implements volume.Inspector for FAT12, FAT16 and FAT32.
func Inspect(d *volume.Device, found *volume.Findings) error {
	boot, err := d.Read(0, 512)
	if err != nil {
		return err
	}
	v := &classic{heap: heap{dev: d}, found: found}
	refusal, err := v.readBoot(boot)
	if err != nil {
		return err
	}
	folders := tree{&v.heap, v.list}
	ledger, err := volume.NewLedger(d, found, v.origin, v.clusterSize, v.clusters)
	if err := volume.Gravest(refusal, err, v.checkCleanBits(), sleep.Search(folders, v.root)); err != nil {
		return err
	}
	if err := v.compareTables(); err != nil {
		return err
	}
	if err := folders.claimAll(ledger, v.root); err != nil {
		return err
	}
	return v.offerFree(ledger)
}

// readBoot returns a refusal where the volume can still be read, and an error where not.
func (v *classic) readBoot(boot []byte) (refusal, err error) {
	const fat12Limit, windowsFAT12Limit, fat16Limit, notMirrored = 4085, 4087, 65525, 0x80
	b, b32 := volume.Decode[bpb](boot, le), volume.Decode[bpb32](boot[bpbSize:], le)
	sector := int64(b.BytsPerSec)
	v.clusterSize, v.tables = sector*int64(b.SecPerClus), int64(b.NumFATs)
	if !volume.PowerOfTwo(sector, 512, 4096) || !volume.PowerOfTwo(v.clusterSize, sector, 128*sector) || v.tables == 0 || b.RsvdSecCnt == 0 {
		return nil, volume.Damaged("the boot sector's sizes are impossible")
	}
	v.tableOffset, v.tableSpacing = int64(b.RsvdSecCnt)*sector, int64(cmp.Or(uint32(b.FATSz16), b32.FATSz32))*sector
	v.rootOffset, v.rootSize = v.tableOffset+v.tables*v.tableSpacing, int64(b.RootEntCnt)*entrySize
	v.origin = v.rootOffset + volume.CeilDiv(v.rootSize, sector)*sector
	v.clusters = (int64(cmp.Or(uint32(b.TotSec16), b.TotSec32))*sector - v.origin) / v.clusterSize
	extension := volume.Decode[bootExtension](boot[bpbSize:], le)
	switch {
	case b.FATSz16 == 0:
		v.bits, v.bad, v.cleanBits, v.root = 32, 0x0FFFFFF7, 0x0C000000, file{first: int64(b32.RootClus)}
		extension = volume.Decode[bootExtension](boot[extensionOffset32:], le)
		if b32.ExtFlags&notMirrored != 0 || b32.FSVer != 0 {
			refusal = volume.NotUnderstood("a variant of FAT32 with one active table")
		}
	case v.clusters < fat12Limit:
		v.bits, v.bad = 12, 0xFF7
	default:
		v.bits, v.bad, v.cleanBits = 16, 0xFFF7, 0xC000
		if v.clusters < windowsFAT12Limit || v.clusters >= fat16Limit {
			refusal = volume.Refuse(volume.Ambiguous, "Systems disagree on which kind of FAT a volume of this size is. Use another volume.")
		}
	}
	if v.clusters <= 0 || firstCluster+v.clusters > v.bad || v.tableSize() > v.tableSpacing ||
		v.rootSize%sector != 0 || (v.bits == 32) != (v.rootSize == 0) || v.bits == 32 && !v.holds(v.root.first) {
		return nil, cmp.Or(refusal, volume.Damaged("the boot sector's sizes disagree"))
	}
	if label := volume.Text(extension.VolLab[:]); extension.BootSig == 0x29 && label != "NO NAME" {
		v.found.Label = label
	}
	if extension.State&stateDirty != 0 {
		refusal = volume.NotShutDown("it is marked as dirty")
	}
	return refusal, nil
}

func (v *classic) checkCleanBits() error {
	marks, err := v.entry(1)
	if err == nil && marks&v.cleanBits != v.cleanBits {
		return volume.NotShutDown("its table is marked as open or as having errors")
	}
	return err
}

func (v *classic) compareTables() error {
	first, other := make([]byte, pageSize), make([]byte, pageSize)
	for at := int64(0); at < v.tableSize(); at += pageSize {
		length := min(pageSize, v.tableSize()-at)
		for table := int64(1); table < v.tables; table++ {
			if err := cmp.Or(v.dev.Fill(first[:length], v.tableOffset+at), v.dev.Fill(other[:length], v.tableOffset+table*v.tableSpacing+at)); err != nil {
				return err
			}
			if !bytes.Equal(first[:length], other[:length]) {
				return volume.Damaged("its allocation tables differ")
			}
		}
	}
	return nil
}

// list goes on past the mark that ends a folder, as Linux does.
func (v *classic) list(folder file, visit func(entry) error) error {
	entries := func(piece []byte) error {
		for raw := range slices.Chunk(piece, entrySize) {
			if e, ok := v.decodeEntry(raw, folder); ok {
				if err := visit(e); err != nil {
					return err
				}
			}
		}
		return nil
	}
	if folder.first != 0 {
		return v.read(file{first: folder.first}, entries)
	}
	root, err := v.dev.Read(v.rootOffset, v.rootSize)
	if err != nil {
		return err
	}
	return entries(root)
}

func (v *classic) decodeEntry(raw []byte, folder file) (entry, bool) {
	const attr, fstClusHI, fstClusLO, fileSize = 11, 20, 26, 28
	name := volume.Text(raw[:8])
	if raw[0] == 0 || raw[0] == deletedEntry || raw[attr]&0x3F == attrLongName || name == "." || name == ".." {
		return entry{}, false
	}
	if suffix := volume.Text(raw[8:11]); suffix != "" {
		name += "." + suffix
	}
	e := entry{Name: name, Folder: raw[attr]&attrDirectory != 0, File: file{first: int64(le.Uint16(raw[fstClusLO:]))}}
	if v.bits == 32 {
		e.File.first |= int64(le.Uint16(raw[fstClusHI:])) << 16
	}
	if !e.Folder {
		e.File.size = int64(le.Uint32(raw[fileSize:]))
	}
	if raw[attr]&(attrVolumeID|attrDirectory) == attrVolumeID && folder == v.root && e.File == (file{}) {
		v.found.Label = volume.Text(raw[:11])
	}
	return e, true
}

// offerFree offers the clusters whose entries are 0. A chain that no folder
// leads to is a lost file that a disk check would bring back, so it counts too.
func (v *classic) offerFree(ledger *volume.Ledger) error {
	var free volume.Set
	var previous, run int64
	for cluster := int64(firstCluster); v.holds(cluster); cluster++ {
		next, err := v.entry(cluster)
		switch {
		case err != nil:
		case next == 0 && previous == cluster:
			err = ledger.Share(cluster-firstCluster, 1)
		case next != cluster+1 && v.holds(next):
			err = ledger.Share(next-firstCluster, 1)
		}
		if err != nil {
			return err
		}
		if previous = next; next == 0 {
			run++
		} else {
			free.Add(cluster-firstCluster-run, run)
			run = 0
		}
	}
	free.Add(v.clusters-run, run)
	return ledger.OfferSet(&free)
}
