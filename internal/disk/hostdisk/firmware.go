package hostdisk

import (
	"errors"
	"os"
	"slices"
	"strings"

	"golang.org/x/text/encoding/unicode"

	"github.com/transpart/transpart/freeblocks"
)

const (
	hibernateLocation = "/firmware/efi/efivars/HibernateLocation-8cf2644b-4b0b-428f-9387-6d876050dc67"
	remappedDisk      = "This PC hides an NVMe disk behind Intel Rapid Storage (RST), where a sleeping system would go unnoticed. " +
		"Use another PC, and leave this one's RAID setting alone: its own system may not start without it."
)

// firmware is what a PC knows of its disks that they do not show themselves.
type firmware struct {
	hibernateLocation string
	unreadable        bool // there is a HibernateLocation, but no text in it
	hidesDisk         bool
}

func (s sysfs) firmware() (f firmware) {
	// The AHCI driver counts the NVMe disks that it finds behind itself, and cannot drive.
	f.hidesDisk = slices.ContainsFunc(node(s).links("bus/pci/devices/*"), func(n node) bool {
		return n.has("remapped_nvme") && n.read("remapped_nvme") != "0"
	})
	// An empty file is a variable that was never written. A real one has its attributes, and then UTF-16.
	const attributesSize = 4
	raw, err := os.ReadFile(string(s) + hibernateLocation)
	if errors.Is(err, os.ErrNotExist) || err == nil && len(raw) == 0 {
		return f
	}
	if err == nil && len(raw) > attributesSize {
		text, _ := unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder().Bytes(raw[attributesSize:]) // it replaces what is invalid
		f.hibernateLocation = strings.TrimRight(string(text), "\x00")
	}
	f.unreadable = f.hibernateLocation == ""
	return f
}

func (f firmware) addTo(options *freeblocks.Options) {
	if f.hibernateLocation != "" {
		options.HibernateLocation = f.hibernateLocation
	}
	if f.hidesDisk {
		options.Unseen = remappedDisk
	}
	options.FirmwareHibernated = options.FirmwareHibernated || f.unreadable
}
