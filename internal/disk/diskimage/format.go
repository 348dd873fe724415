// Package diskimage moves disk images into and out of a store. It reads and
// writes raw images itself, and the other formats through qemu-nbd.
package diskimage

import (
	"fmt"
	"io"
	"path/filepath"
	"strings"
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

// bySuffix returns the format that a file's name claims, or Auto. ".img" claims
// none: it is common for both raw and qcow2.
func bySuffix(path string) Format {
	switch suffix := Format(strings.ToLower(strings.TrimPrefix(filepath.Ext(path), "."))); suffix {
	case Raw, QCOW2, VMDK, VDI, VHDX, VHD:
		return suffix
	case "qcow":
		return QCOW2
	}
	return Auto
}

type signature struct {
	offset int64 // from the end, if negative
	magic  string
	format Format
	// what and remedy are set for a file that is recognised only to be refused.
	what, remedy string
}

const (
	unpack  = "unpack it first"
	convert = "convert it with `qemu-img convert -O qcow2`"
)

var signatures = []signature{
	{magic: "QFI\xfb\x00\x00\x00\x01", what: "a qcow image of version 1", remedy: convert},
	{magic: "QFI\xfb", format: QCOW2},
	{magic: "KDMV", format: VMDK},
	{magic: "COWD", format: VMDK},
	{magic: "# Disk DescriptorFile", format: VMDK},
	{offset: 64, magic: "\x7f\x10\xda\xbe", format: VDI},
	{magic: "vhdxfile", format: VHDX},
	{magic: "conectix", format: VHD},
	{offset: -512, magic: "conectix", format: VHD},
	{magic: "QED\x00", what: "a QED image", remedy: convert},
	{magic: "WithoutFreeSpace", what: "a Parallels image", remedy: convert},
	{magic: "WithouFreSpacExt", what: "a Parallels image", remedy: convert},
	{magic: "Bochs Virtual HD Image", what: "a Bochs image", remedy: convert},
	{offset: -512, magic: "koly\x00\x00\x00\x04", what: "an Apple disk image", remedy: convert},
	{magic: "\x3a\xff\x26\xed", what: "an Android sparse image", remedy: "convert it with simg2img"},
	{magic: "\x1f\x8b\x08", what: "compressed with gzip", remedy: unpack},
	{magic: "\xfd7zXZ\x00", what: "compressed with xz", remedy: unpack},
	{magic: "\x28\xb5\x2f\xfd", what: "compressed with zstd", remedy: unpack},
	{magic: "\x04\x22\x4d\x18", what: "compressed with lz4", remedy: unpack},
	{offset: 4, magic: "1AY&SY", what: "compressed with bzip2", remedy: unpack},
	{magic: "PK\x03\x04", what: "a zip archive", remedy: unpack},
	{magic: "7z\xbc\xaf\x27\x1c", what: "a 7-Zip archive", remedy: unpack},
	{offset: 257, magic: "ustar", what: "a tar archive or an OVA", remedy: "unpack it with tar, and import the disk inside"},
}

func hasMagic(r io.ReaderAt, offset int64, magic string) bool {
	found := make([]byte, len(magic))
	n, _ := r.ReadAt(found, offset)
	return string(found[:n]) == magic
}

// byContent returns the format whose signature a file has, or Raw.
func byContent(path string, r io.ReaderAt, size int64) (Format, error) {
	for _, s := range signatures {
		if s.offset < 0 {
			s.offset += size
		}
		if !hasMagic(r, s.offset, s.magic) {
			continue
		}
		if s.what != "" {
			return Auto, fmt.Errorf("%s is %s: %s, or give --format raw if it really is a raw disk", path, s.what, s.remedy)
		}
		return s.format, nil
	}
	return Raw, nil
}

// looksLikeDisk reports whether an image starts with a boot sector or an ext filesystem.
func looksLikeDisk(r io.ReaderAt) bool {
	return hasMagic(r, 510, "\x55\xaa") || hasMagic(r, 1080, "\x53\xef")
}
