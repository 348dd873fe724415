// Package diskimage moves disk images into and out of a store. It unpacks
// archives and handles raw images itself, and the other formats through qemu-nbd.
package diskimage

import (
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"

	"github.com/transpart/transpart/internal/base/partlist"
)

// Format is the format of an image file.
type Format string

// The formats. Auto lets the content decide when reading, and the suffix when writing.
const (
	Auto  Format = "auto"
	Raw   Format = "raw"
	QCOW2 Format = "qcow2"
	VMDK  Format = "vmdk"
	VDI   Format = "vdi"
	VHDX  Format = "vhdx"
	VHD   Format = "vhd"
)

// driver is QEMU's name for the format.
func (f Format) driver() string {
	if f == VHD {
		return "vpc"
	}
	return string(f)
}

func suffixOf(path string) string {
	return strings.ToLower(strings.TrimPrefix(filepath.Ext(path), "."))
}

// bySuffix returns the format that a file's name claims, or Auto. ".img" claims
// none: it is common for both raw and qcow2.
func bySuffix(path string) Format {
	switch suffix := Format(suffixOf(path)); suffix {
	case Raw, QCOW2, VMDK, VDI, VHDX, VHD:
		return suffix
	case "qcow":
		return QCOW2
	}
	return Auto
}

// compressors are the commands that write a file with such a suffix from a pipe.
var compressors = map[string]string{
	"gz": "gzip", "gzip": "gzip", "xz": "xz", "zst": "zstd", "zstd": "zstd", "bz2": "bzip2", "lz4": "lz4", "lz": "lzip", "lzma": "lzma", "lzo": "lzop", "br": "brotli",
}

var archiveSuffixes = []string{"zip", "ova", "tar", "tgz", "txz", "tzst", "tbz2", "box", "7z", "rar"}

// namedPacked reports whether a name claims a compressed file or an archive.
func namedPacked(path string) bool {
	return compressors[suffixOf(path)] != "" || slices.Contains(archiveSuffixes, suffixOf(path))
}

// unpackedName is the name that a packed file gets when it is unpacked.
func unpackedName(path string) string {
	if namedPacked(path) {
		return strings.TrimSuffix(path, filepath.Ext(path))
	}
	return path
}

// Stem is an image file's own name, without the suffixes of its format and packing.
func Stem(path string) string {
	name := filepath.Base(path)
	for namedPacked(name) || NamedImage(name) {
		name = strings.TrimSuffix(name, filepath.Ext(name))
	}
	return name
}

// NamedImage reports whether a name is that of a disk image or an OVA, packed or not.
func NamedImage(path string) bool {
	inner := unpackedName(path)
	return bySuffix(inner) != Auto || suffixOf(inner) == "img" || suffixOf(inner) == "ova" || suffixOf(path) == "ova"
}

// signature tells a kind of file. It has a format, a packing, or a remedy.
type signature struct {
	offset  int64 // from the end, if negative
	magic   string
	format  Format
	packing packing
	// what and remedy are set for a file that is recognised only to be refused.
	what, remedy string
}

const (
	convert   = "convert it with `qemu-img convert -O qcow2`"
	namedFile = "import the disk file that it names"
	download  = "download the image again"
)

var signatures = []signature{
	{magic: "QFI\xfb\x00\x00\x00\x01", what: "a qcow image of version 1", remedy: convert},
	{magic: "QFI\xfb", format: QCOW2},
	{magic: sparseMagic, format: VMDK},
	{magic: "COWD", format: VMDK},
	{magic: "\xbe\xba\xfe\xca\x00\x00\x00\x00", format: VMDK}, // a SESparse extent
	{magic: "# Disk DescriptorFile", format: VMDK},
	{offset: 64, magic: "\x7f\x10\xda\xbe", format: VDI},
	{magic: "vhdxfile", format: VHDX},
	{magic: vhdCookie, format: VHD},
	{offset: -512, magic: vhdCookie, format: VHD},
	{magic: "QED\x00", what: "a QED image", remedy: convert},
	{magic: "WithoutFreeSpace", what: "a Parallels image", remedy: convert},
	{magic: "WithouFreSpacExt", what: "a Parallels image", remedy: convert},
	{magic: "Bochs Virtual HD Image", what: "a Bochs image", remedy: convert},
	{offset: -512, magic: "koly\x00\x00\x00\x04", what: "an Apple disk image", remedy: convert},
	{magic: "\x3a\xff\x26\xed", what: "an Android sparse image", remedy: "convert it with simg2img"},
	{magic: "\x1f\x8b\x08", packing: packedGzip},
	{magic: "\xfd7zXZ\x00", packing: packedXZ},
	{magic: "\x28\xb5\x2f\xfd", packing: packedZstd},
	{magic: "\x50\x2a\x4d\x18", packing: packedZstd}, // pzstd starts with a frame to skip
	{offset: 4, magic: "1AY&SY", packing: packedBzip2},
	{magic: "PK\x03\x04", packing: packedZip},
	{offset: 257, magic: "ustar", packing: packedTar},
	{magic: "PK\x05\x06", what: "an empty zip archive", remedy: download},
	{magic: "PK\x07\x08PK", what: "a piece of a split zip archive", remedy: "join the pieces with `zip -s 0`"},
	{magic: "\x04\x22\x4d\x18", what: "compressed with lz4", remedy: "unpack it with `lz4 -dc FILE | transpart import NAME -`"},
	{magic: "LZIP\x01", what: "compressed with lzip", remedy: "unpack it with `lzip -dc FILE | transpart import NAME -`"},
	{magic: "\x89LZO\x00", what: "compressed with lzop", remedy: "unpack it with `lzop -dc FILE | transpart import NAME -`"},
	{magic: "7z\xbc\xaf\x27\x1c", what: "a 7-Zip archive", remedy: "unpack it first"},
	{magic: "Rar!\x1a\x07", what: "a RAR archive", remedy: "unpack it first"},
	{magic: "VMA\x00", what: "a Proxmox backup", remedy: "unpack it with `vma extract`"},
	{magic: "<?xml ", what: "XML, such as the OVF that describes a machine", remedy: namedFile},
	{magic: ".encoding = ", what: "the settings of a VMware machine", remedy: namedFile},
	{magic: "<!DOCTYPE ", what: "a web page", remedy: download},
	{magic: "<!doctype ", what: "a web page", remedy: download},
	{magic: "<html", what: "a web page", remedy: download},
}

func hasMagic(r io.ReaderAt, offset int64, magic string) bool {
	found := make([]byte, len(magic))
	n, _ := r.ReadAt(found, offset)
	return string(found[:n]) == magic
}

// unknownSize makes identify look only at a file's start.
const unknownSize = -1

// identify returns the signature that a file has, or one of the format Raw.
func identify(r io.ReaderAt, size int64) signature {
	for _, s := range signatures {
		if s.offset < 0 {
			s.offset += size
		}
		if s.offset >= 0 && hasMagic(r, s.offset, s.magic) {
			return s
		}
	}
	if size <= maxDescriptor && len(readDescriptor(r, 0, maxDescriptor).extents) > 0 {
		return signature{format: VMDK} // a descriptor need not start with its comment
	}
	return signature{format: Raw}
}

func (s signature) refusal(label string) error {
	if s.remedy == "" {
		return nil
	}
	return fmt.Errorf("%s is %s: %s, or give --format raw if it really is a raw disk", label, s.what, s.remedy)
}

// guess returns the format of a file that is not packed. A name that claims
// more than the content shows is taken as a sign of damage.
func guess(label, name string, r io.ReaderAt, size int64) (Format, error) {
	s := identify(r, size)
	if claimed := bySuffix(name); s.format == Raw && (claimed != Raw && claimed != Auto || namedPacked(name)) && !partlist.StartsVolume(r, 0) {
		return Auto, fmt.Errorf("%s is named as a %s file but has no such header: copy it again, or give --format raw if it is a raw disk", label, suffixOf(name))
	}
	return s.format, s.refusal(label)
}
