package partlist

import (
	"io"
	"strings"
)

func bytesAt(disk io.ReaderAt, offset int64, length int) string {
	found := make([]byte, length)
	n, _ := disk.ReadAt(found, offset)
	return string(found[:n])
}

const extMagicAt, extMagic = 1080, "\x53\xef"

var volumeMarks = []struct {
	offset int64
	magic  string
}{
	{510, "\x55\xaa"}, // FAT, exFAT, NTFS, BitLocker, or a partition table
	{extMagicAt, extMagic},
	{0, "XFSB"},
	{0, "LUKS\xba\xbe"},
	{512, "LABELONE"},
	{4086, "SWAPSPACE2"},
	{65600, "_BHRfS_M"},
}

// StartsVolume reports whether a boot sector or a common kind of volume starts at an offset.
func StartsVolume(disk io.ReaderAt, offset int64) bool {
	for _, mark := range volumeMarks {
		if bytesAt(disk, offset+mark.offset, len(mark.magic)) == mark.magic {
			return true
		}
	}
	return false
}

// ExtLabel returns the label of the ext filesystem at an offset, if there is one.
func ExtLabel(disk io.ReaderAt, offset int64) string {
	const labelAt = 1024 + 0x78
	if bytesAt(disk, offset+extMagicAt, len(extMagic)) != extMagic {
		return ""
	}
	return strings.TrimRight(bytesAt(disk, offset+labelAt, 16), "\x00")
}
