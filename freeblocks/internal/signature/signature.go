// Package signature finds the marks of every known format on a device, at
// both of its ends. Positions follow util-linux's libblkid.
package signature

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/swap"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// The types that have a reader.
const (
	Ext       = "ext"
	NTFS      = "ntfs"
	FAT       = "vfat"
	ExFAT     = "exfat"
	XFS       = "xfs"
	Swap      = "swap"
	LVM       = "lvm"
	LUKS      = "luks"
	BitLocker = "bitlocker"
)

// Format is something that a device can hold.
type Format struct {
	Type string
	// Refusal is nil for the types that can be read without a key.
	Refusal error
	// NotLinux is set where Linux cannot be running from it.
	NotLinux bool
	// Wraps is set where the format leaves the signatures of its contents in
	// view, so that those are no conflict.
	Wraps bool

	present func(*probe) bool
	fills   func(*probe) bool
}

// Find returns every format whose signature is there. It goes on after a read
// error, and returns the first.
func Find(d *volume.Device) ([]Format, error) {
	p := &probe{dev: d}
	var found []Format
	for _, format := range formats {
		if format.present(p) {
			found = append(found, format)
		}
	}
	return found, p.err
}

// StartsLUKS reports whether a device starts with a LUKS header.
func StartsLUKS(d *volume.Device) bool { return startsLUKS(&probe{dev: d}) }

// probe reads for the tests of presence, which have no errors to handle.
type probe struct {
	dev *volume.Device
	// blank are ranges that read as zeros.
	blank []Range
	err   error
}

// read returns zeros for a range that is outside the device or unreadable.
func (p *probe) read(offset, length int64) []byte {
	data := make([]byte, length)
	if p.dev.Holds(offset, length) {
		if err := p.dev.Fill(data, offset); err != nil {
			p.err = cmp.Or(p.err, err)
			clear(data)
		}
	}
	for _, r := range p.blank {
		if start, end := max(r.Offset-offset, 0), min(r.Offset+r.Length-offset, length); start < end {
			clear(data[start:end])
		}
	}
	return data
}

func (p *probe) has(offset int64, magics ...string) bool {
	return slices.ContainsFunc(magics, func(magic string) bool {
		return string(p.read(offset, int64(len(magic)))) == magic
	})
}

const sectorSize = 512

// fromEnd returns the offset of the nth sector from the end; the last is 1.
func (p *probe) fromEnd(n int64) int64 { return (p.dev.Size/sectorSize - n) * sectorSize }

// at tests for any of the magics at one offset.
func at(offset int64, magics ...string) func(*probe) bool {
	return func(p *probe) bool { return p.has(offset, magics...) }
}

// atAny tests for one magic at any of the offsets.
func atAny(magic string, offsets ...int64) func(*probe) bool {
	return func(p *probe) bool {
		return slices.ContainsFunc(offsets, func(offset int64) bool { return p.has(offset, magic) })
	}
}

// nearEnd tests for one magic at the start of any of the sectors, counted from the end.
func nearEnd(magic string, sectors ...int64) func(*probe) bool {
	return func(p *probe) bool {
		return slices.ContainsFunc(sectors, func(n int64) bool { return p.has(p.fromEnd(n), magic) })
	}
}

func anyOf(tests ...func(*probe) bool) func(*probe) bool {
	return func(p *probe) bool {
		return slices.ContainsFunc(tests, func(test func(*probe) bool) bool { return test(p) })
	}
}

func isSwap(p *probe) bool {
	return swap.Present(p.read(0, min(p.dev.Size, swap.MaxPage))) || swap.Present(p.read(0, swap.MinPage))
}

// isExt asks for more than the magic, which has only two bytes.
func isExt(p *probe) bool {
	const superblock, logBlockSize, magic = 1024, 0x18, 0x38
	return p.has(superblock+magic, "\x53\xef") && p.has(superblock+logBlockSize+1, "\x00\x00\x00")
}

// isFAT looks for a plausible BIOS parameter block: FAT has no magic.
func isFAT(p *probe) bool {
	boot := p.read(0, sectorSize)
	bytesPerSector, sectorsPerCluster := int64(le.Uint16(boot[0x0B:])), int64(boot[0x0D])
	reserved, fats, media := le.Uint16(boot[0x0E:]), boot[0x10], boot[0x15]
	return volume.PowerOfTwo(bytesPerSector, 512, 4096) && volume.PowerOfTwo(sectorsPerCluster, 1, 128) &&
		reserved != 0 && fats != 0 && (media == 0xF0 || media >= 0xF8)
}

// isBitLocker also finds BitLocker To Go, which looks like FAT but for a GUID.
func isBitLocker(p *probe) bool {
	const guid = "\x3b\xd6\x67\x49\x29\x2e\xd8\x4a\x83\x99\xf6\xa3\x39\xe3\xd0\x01"
	const usedSpaceOnlyGUID = "\x3b\x4d\xa8\x92\x80\xdd\x0e\x4d\x9e\x4e\xb1\xe3\x28\x4e\xae\xd8"
	boot := p.read(0, sectorSize)
	return p.has(3, "-FVE-FS-") || bytes.Contains(boot, []byte(guid)) || bytes.Contains(boot, []byte(usedSpaceOnlyGUID))
}

// ZFS keeps two labels at each end of its device.
const zfsLabelSize = 256 << 10

func isZFS(p *probe) bool { return startsZFS(p) || endsZFS(p) }

// fillsZFS needs both ends: a partition at one end of a disk shares that end with it.
func fillsZFS(p *probe) bool { return startsZFS(p) && endsZFS(p) }

func startsZFS(p *probe) bool { return hasUberblock(p, 0) }

func endsZFS(p *probe) bool { return hasUberblock(p, (p.dev.Size/zfsLabelSize-2)*zfsLabelSize) }

// hasUberblock looks in a pair of labels.
func hasUberblock(p *probe, pair int64) bool {
	const ringSize, slotSize, magic = 128 << 10, 1 << 10, 0x00BAB10C
	for _, label := range []int64{pair, pair + zfsLabelSize} {
		for slot := range slices.Chunk(p.read(label+zfsLabelSize-ringSize, ringSize), slotSize) {
			if le.Uint64(slot) == magic || be.Uint64(slot) == magic {
				return true
			}
		}
	}
	return false
}

func isDRBD(p *probe) bool {
	const metadataSize, magicOffset = 4096, 60
	magics := []string{"\x83\x74\x02\x6a", "\x83\x74\x02\x6b", "\x83\x74\x02\x6c", "\x83\x74\x02\x6d"}
	return p.has(p.dev.Size-metadataSize+magicOffset, magics...) ||
		p.has(p.dev.Size/metadataSize*metadataSize-metadataSize+magicOffset, magics...) || p.has(magicOffset, magics...)
}

// isJMicron and isVIA check a sum as well, since their magics have two bytes.
func isJMicron(p *probe) bool {
	metadata := p.read(p.fromEnd(1), 128)
	var sum uint16
	for word := range slices.Chunk(metadata, 2) {
		sum += le.Uint16(word)
	}
	return bytes.HasPrefix(metadata, []byte("JM")) && sum <= 1
}

func isVIA(p *probe) bool {
	metadata := p.read(p.fromEnd(1), 51)
	var sum byte
	for _, b := range metadata[:50] {
		sum += b
	}
	return le.Uint16(metadata) == 0xAA55 && metadata[2] <= 2 && sum == metadata[50]
}

func isSilicon(p *probe) bool { return p.has(p.fromEnd(1)+0x60, "\x00\x00\x00\x2f") && siliconSum(p) }

func siliconSum(p *probe) bool {
	var sum uint16
	for word := range slices.Chunk(p.read(p.fromEnd(1), 0x140), 2) {
		sum += le.Uint16(word)
	}
	return sum == 0
}

func isAdaptec(p *probe) bool {
	return p.has(p.fromEnd(1), "\x37\xfc\x4d\x1e") || p.has(p.fromEnd(1)+0x100, "DPTM")
}

// isIntelCache searches both ends, since Intel documents no position. An Optane
// module may have its signature in the middle, or none, so the RAID record of
// the disk that it caches counts too.
func isIntelCache(p *probe) bool {
	const signature, window = "Intel IMSM NV Cache Cfg. Sig.", 64 << 10
	length := min(p.dev.Size, window)
	return bytes.Contains(p.read(0, length), []byte(signature)) || bytes.Contains(p.read(p.dev.Size-length, length), []byte(signature)) ||
		slices.ContainsFunc(intelSectors, func(n int64) bool { return namesIntelCache(p.read(p.fromEnd(n), sectorSize)) })
}

const intelRAID = "Intel Raid ISM Cfg Sig. "

// intelSectors are the second-last sector of 512 and of 4096 bytes.
var intelSectors = []int64{2, 16}

// namesIntelCache reads mdadm's struct imsm_super. Cached disks have been seen
// with the first letter of its signature cleared.
func namesIntelCache(super []byte) bool {
	const attributes, attribNVM = 0x34, 0x02000000
	return bytes.HasPrefix(super[1:], []byte(intelRAID[1:])) &&
		(le.Uint32(super[attributes:])&attribNVM != 0 || bytes.Contains(super, []byte("Cache_Volume")))
}
