// Package bitlocker unlocks the BitLocker volumes of Windows 7 and later. The
// layouts are those of cryptsetup's lib/bitlk, dislocker and dissect.fve.
package bitlocker

import (
	"cmp"
	"crypto/aes"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/crypt"
	"github.com/transpart/transpart/freeblocks/internal/placement"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

var le = binary.LittleEndian

const (
	signature    = "-FVE-FS-"
	ordinaryGUID = "\x3b\xd6\x67\x49\x29\x2e\xd8\x4a\x83\x99\xf6\xa3\x39\xe3\xd0\x01"
)

type bootSector struct {
	Jump              [3]byte
	OEM               [8]byte
	BytesPerSector    uint16
	_                 [147]byte
	GUID              [16]byte // 160
	InformationOffset [3]int64
	EowOffset         [2]int64
}

// region is a run of bytes that BitLocker keeps for itself.
type region struct{ offset, length int64 }

var errConverting = volume.Refuse(volume.Encrypted, "BitLocker is being turned on or off on this volume. Start Windows and let it finish, or use another volume.")

// Open implements crypt.Opener.
func Open(d *volume.Device, sealed placement.Layout, means crypt.Means) (crypt.Volume, error) {
	raw, err := d.Read(0, 512)
	if err != nil {
		return crypt.Volume{}, err
	}
	boot := volume.Decode[bootSector](raw, le)
	sectorSize := int64(boot.BytesPerSector)
	onWrite := string(boot.GUID[:]) == onWriteGUID
	if string(boot.OEM[:]) != signature || string(boot.GUID[:]) != ordinaryGUID && !onWrite || sectorSize != 512 && sectorSize != crypt.MaxSector {
		return crypt.Volume{}, volume.NotUnderstood("BitLocker To Go, or that of Windows Vista, or another unusual kind")
	}
	m, err := readMetadata(d, boot)
	if err != nil {
		return crypt.Volume{}, err
	}
	decrypt, err := m.unlock(d, means.Keys, sectorSize)
	if err != nil {
		return crypt.Volume{}, err
	}
	moved := region{m.MovedOffset, int64(m.MovedSectors) * sectorSize}
	var chunks chunkMap
	var chunksErr error
	if onWrite {
		// Without the map, sleep is looked for as if all were encrypted, as what is in use should be.
		chunks, chunksErr = readChunkMap(d, boot, moved.length, m.EncryptedSize)
	}
	size := m.EncryptedSize
	if m.converting() {
		size = d.Size
	}
	plain := crypt.Decrypted(placement.Slice(sealed, 0, size), sectorSize, func(sector []byte, offset int64) {
		if offset < m.EncryptedSize && chunks.isEncrypted(offset) {
			decrypt(sector, offset)
		}
	})
	if moved.length < bootSize || moved.offset < moved.length || moved.length > plain.Size()-moved.offset {
		return crypt.Volume{}, volume.Damaged("BitLocker has no place for its first sectors")
	}
	// The view below could not tell a failing disk from a foreign format.
	if _, err := d.Read(moved.offset, sectorSize); err != nil {
		return crypt.Volume{}, err
	}
	kept, keptErr := m.regions(moved, onWrite)
	view, viewErr := arrange(d, plain, moved, append(kept, chunks.kept...))
	v := crypt.Volume{Plain: view, SectorSize: sectorSize, Records: sha256.Sum256(slices.Concat(raw, m.raw, chunks.records[:]))}
	return v, cmp.Or(m.doubt, m.checkState(d), keptErr, chunksErr, viewErr, checkNTFS(view))
}

// bootSize is the least that BitLocker moves aside for its own boot sector.
const bootSize = 8 << 10

// unplaced is plain text that can be read, and never lent.
type unplaced struct{ placement.Layout }

func (unplaced) Map(int64, int64, func(placement.Piece)) {}

// arrange puts the moved sectors back at the start. Windows covers the kept
// regions with files, but they are left out whatever NTFS says.
func arrange(d *volume.Device, plain placement.Layout, moved region, kept []region) (placement.Layout, error) {
	var err error
	parts, at := []placement.Layout{unplaced{placement.Slice(plain, moved.offset, moved.length)}}, moved.length
	slices.SortFunc(kept, func(a, b region) int { return cmp.Compare(a.offset, b.offset) })
	for _, r := range kept {
		if !d.Holds(r.offset, r.length) {
			err = volume.Damaged("BitLocker keeps records outside the volume")
			continue
		}
		start := max(at, r.offset)
		end := max(start, r.offset+r.length)
		parts = append(parts, placement.Slice(plain, at, start-at), unplaced{placement.Slice(plain, start, end-start)})
		at = end
	}
	return placement.Concat(append(parts, placement.Slice(plain, at, plain.Size()-at))), err
}

func checkNTFS(view placement.Layout) error {
	const oemOffset, ntfs = 3, "NTFS    "
	oem := make([]byte, len(ntfs))
	if view.Read(0, oem, oemOffset) != nil || string(oem) != ntfs {
		return volume.NotUnderstood("something other than NTFS under BitLocker")
	}
	return nil
}

// methods are the ciphers by their numbers. Those with the Elephant diffuser are left out.
var methods = map[uint16]struct {
	keySize int
	cipher  func(key []byte, sectorSize int64) (crypt.Cipher, error)
}{
	0x8002: {16, newCBC},
	0x8003: {32, newCBC},
	0x8004: {32, newXTS},
	0x8005: {64, newXTS},
}

func newXTS(key []byte, sectorSize int64) (crypt.Cipher, error) { return crypt.XTS(key, sectorSize, 0) }

// newCBC starts each sector from its encrypted offset. The standard library's
// mode would copy the expanded key for each.
func newCBC(key []byte, _ int64) (crypt.Cipher, error) {
	block, err := aes.NewCipher(key)
	previous := make([]byte, aes.BlockSize+crypt.MaxSector)
	return func(sector []byte, offset int64) {
		le.PutUint64(previous, uint64(offset))
		le.PutUint64(previous[8:], 0)
		block.Encrypt(previous, previous)
		copy(previous[aes.BlockSize:], sector)
		for at := 0; at < len(sector); at += aes.BlockSize {
			block.Decrypt(sector[at:], sector[at:])
		}
		subtle.XORBytes(sector, sector, previous)
	}, err
}
