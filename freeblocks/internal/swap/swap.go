// Package swap reads Linux swap areas, and finds hibernation images in them.
package swap

import (
	"bytes"
	"encoding/binary"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// The first page ends with a magic, and pages have any of these sizes.
const (
	MinPage   = 4 << 10
	MaxPage   = 64 << 10
	magicSize = 10
)

const (
	magicV0 = "SWAP-SPACE"
	magicV1 = "SWAPSPACE2"
	// tuxOnIce is at the start of the page, and leaves the magic at its end alone.
	tuxOnIce = "\xed\xc3\x02\xe9\x98\x56\xe5\x0c"
)

var sleepMagics = []string{"S1SUSPEND", "S2SUSPEND", "ULSUSPEND", "LINHIB0001"}

// header is the info member of the kernel's union swap_header.
type header struct {
	Bootbits   [1024]byte
	Version    uint32
	LastPage   uint32
	NrBadpages uint32
	UUID       [16]byte
	VolumeName [16]byte
}

// pagesEndingIn returns the page sizes at which head has one of the magics.
func pagesEndingIn(head []byte, magics ...string) []int64 {
	var sizes []int64
	for size := MinPage; size <= min(MaxPage, len(head)); size *= 2 {
		for _, magic := range magics {
			if bytes.HasPrefix(head[size-magicSize:size], []byte(magic)) {
				sizes = append(sizes, int64(size))
			}
		}
	}
	return sizes
}

// Asleep reports whether a partition or a file that starts with head, of up
// to MaxPage bytes, holds a hibernation image.
func Asleep(head []byte) bool {
	return bytes.HasPrefix(head, []byte(tuxOnIce)) || len(pagesEndingIn(head, sleepMagics...)) > 0
}

// Present reports whether head starts a swap area, asleep or not.
func Present(head []byte) bool {
	return Asleep(head) || len(pagesEndingIn(head, magicV0, magicV1)) > 0
}

// Inspect implements volume.Inspector.
func Inspect(d *volume.Device, found *volume.Findings) error {
	head, err := d.Read(0, min(d.Size, MaxPage))
	if err != nil {
		// The first page alone may still be readable.
		if page, pageErr := d.Read(0, MinPage); pageErr == nil && Asleep(page) {
			return volume.ErrLinuxAsleep
		}
		return err
	}
	if Asleep(head) {
		return volume.ErrLinuxAsleep
	}
	sizes := pagesEndingIn(head, magicV1)
	if len(sizes) == 0 || len(pagesEndingIn(head, magicV0)) > 0 {
		return volume.NotUnderstood("the swap format of version 0")
	}
	if len(sizes) > 1 {
		return volume.Refuse(volume.Ambiguous, "This swap area has headers for two page sizes. Ask the PC's owner to make it anew with mkswap.")
	}
	h := volume.Decode[header](head, binary.LittleEndian)
	if h.Version != 1 {
		h = volume.Decode[header](head, binary.BigEndian)
	}
	found.Label = volume.Text(h.VolumeName[:])
	page, pages := sizes[0], int64(h.LastPage)
	switch {
	case h.Version != 1:
		return volume.NotUnderstood("an unknown version of the swap format")
	case h.NrBadpages != 0:
		return volume.NotUnderstood("a list of bad pages in its swap area")
	case pages == 0:
		return volume.Damaged("the swap area has no pages")
	case !d.Holds(page, pages*page):
		return volume.ErrTruncated
	}
	found.Free(page, pages*page)
	return nil
}
