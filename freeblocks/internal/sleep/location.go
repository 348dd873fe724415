package sleep

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"strings"

	"github.com/transpart/transpart/freeblocks/internal/swap"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// Location is the swap header at which systemd last hibernated, as its
// write_efi_hibernate_location records it. Waking need not erase the record.
type Location struct {
	uuid   []byte // of the swap partition, or of the filesystem with the swap file
	offset int64
}

// pageSize is the unit of the offset: that of every PC.
const pageSize = 4096

// ParseLocation reads the JSON of the variable HibernateLocation.
func ParseLocation(text string) (_ Location, valid bool) {
	var fields struct {
		UUID   string  `json:"uuid"`
		Offset *uint64 `json:"offset"`
	}
	if json.Unmarshal([]byte(text), &fields) != nil || fields.Offset == nil || *fields.Offset >= 1<<63/pageSize {
		return Location{}, false
	}
	uuid, err := hex.DecodeString(strings.ReplaceAll(fields.UUID, "-", ""))
	return Location{uuid, int64(*fields.Offset) * pageSize}, err == nil && len(uuid) == 16
}

// holders are the formats that Linux hibernates to.
var holders = map[string]struct {
	uuidAt int64
	// spread is set where several devices can share the UUID.
	spread bool
}{
	"swap":  {uuidAt: 1024 + 12},
	"ext2":  {uuidAt: 1024 + 0x68},
	"ext3":  {uuidAt: 1024 + 0x68},
	"ext4":  {uuidAt: 1024 + 0x68},
	"xfs":   {uuidAt: 32},
	"btrfs": {uuidAt: 64<<10 + 0x20, spread: true},
	"f2fs":  {uuidAt: 1024 + 108, spread: true},
}

// IsOn reports whether a volume of the given type is one that the location names.
func (l Location) IsOn(d *volume.Device, kind string) bool {
	holder, known := holders[kind]
	if !known {
		return false
	}
	uuid, err := d.Read(holder.uuidAt, int64(len(l.uuid)))
	return err == nil && bytes.Equal(uuid, l.uuid)
}

// Check returns nil if the volume has no image at the location. That includes
// a swap file that has been deleted since: Linux wakes only from its signature.
func (l Location) Check(d *volume.Device, kind string) error {
	page, err := d.Read(l.offset, pageSize)
	if err := SwapFile(page, err); err != nil {
		return err
	}
	if holders[kind].spread && !swap.Present(page) {
		return volume.NotUnderstood("a swap file that may be on another of its devices")
	}
	return nil
}
