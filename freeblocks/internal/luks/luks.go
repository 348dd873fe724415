// Package luks unlocks LUKS volumes of versions 1 and 2. The layouts are those
// of cryptsetup's lib/luks1 and lib/luks2.
package luks

import (
	"cmp"
	"encoding/binary"

	"github.com/transpart/transpart/freeblocks/internal/crypt"
	"github.com/transpart/transpart/freeblocks/internal/placement"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

var be = binary.BigEndian

const (
	magic = "LUKS\xba\xbe"
	// unit is what offsets of version 1 count, and tweaks whatever the sector size.
	unit   = 512
	aesXTS = "aes-xts-plain64"
	// toTheEnd is the size of data that grows with its device.
	toTheEnd = -1
)

var errWrongKey = crypt.Locked{Refusal: volume.Refuse(volume.Encrypted,
	"This volume is encrypted with LUKS, and no key that was given opens it. Ask the PC's owner to check the passphrase and the keyboard's layout, or use another volume.")}

// header is what both versions say.
type header struct {
	records crypt.Digest
	// recordsEnd is where the headers and the room for key slots end.
	recordsEnd   int64
	offset, size int64
	sectorSize   int64
	firstTweak   uint64
	cipher       string
	slots        []slot
	// doubt bars lending from data that can still be read.
	doubt error
}

// Open implements crypt.Opener.
func Open(d *volume.Device, sealed placement.Layout, means crypt.Means) (crypt.Volume, error) {
	h, err := readHeader(d)
	if err != nil {
		return crypt.Volume{}, err
	}
	key, err := h.unlock(d, means)
	if err != nil {
		return crypt.Volume{}, err
	}
	decrypt, err := crypt.XTS(key, unit, h.firstTweak)
	if err != nil {
		return crypt.Volume{}, err
	}
	plain := crypt.Decrypted(placement.Slice(sealed, h.offset, h.size), h.sectorSize, decrypt)
	return crypt.Volume{Plain: plain, SectorSize: h.sectorSize, Records: h.records}, h.doubt
}

// readHeader returns a header whose data lies clear of its own records.
func readHeader(d *volume.Device) (*header, error) {
	start, err := d.Read(0, int64(len(magic))+2)
	if err != nil {
		return nil, err
	}
	var h *header
	switch version := be.Uint16(start[len(magic):]); {
	case string(start[:len(magic)]) != magic || version == 2:
		h, err = readVersion2(d)
	case version == 1:
		h, err = readVersion1(d)
	default:
		err = volume.NotUnderstood("version %d of LUKS", version)
	}
	switch {
	case err != nil:
		return nil, err
	case h.cipher != aesXTS:
		return nil, volume.NotUnderstood("the LUKS cipher %.40q", h.cipher)
	case h.offset == 0:
		return nil, volume.NotUnderstood("a LUKS header whose data is on another device")
	case !volume.PowerOfTwo(h.sectorSize, unit, crypt.MaxSector) || h.offset%unit != 0 || h.size != toTheEnd && h.size%h.sectorSize != 0:
		return nil, volume.Damaged("the sizes in its LUKS header are impossible")
	case h.offset < h.recordsEnd:
		return nil, volume.Damaged("its LUKS keys and data overlap")
	case h.offset >= d.Size:
		return nil, volume.ErrTruncated
	case h.size == toTheEnd:
		h.size = d.Size - h.offset
	case !d.Holds(h.offset, h.size):
		h.doubt = cmp.Or(h.doubt, volume.ErrTruncated)
	}
	return h, nil
}

// unlock returns the volume's key. A slot that cannot be tried hinders no other.
func (h *header) unlock(d *volume.Device, means crypt.Means) ([]byte, error) {
	var obstacle error
	var tried bool
	for _, s := range h.slots {
		key, err := s.try(d, means)
		if key != nil {
			return key, nil
		}
		obstacle, tried = cmp.Or(obstacle, err), tried || err == nil
	}
	switch {
	case obstacle == nil:
		return nil, errWrongKey
	case tried:
		return nil, crypt.Locked{Refusal: obstacle}
	}
	return nil, obstacle
}
