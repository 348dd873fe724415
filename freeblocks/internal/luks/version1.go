package luks

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// phdr is cryptsetup's struct luks_phdr.
type phdr struct {
	Magic              [6]byte
	Version            uint16
	CipherName         [32]byte
	CipherMode         [32]byte
	HashSpec           [32]byte
	PayloadOffset      uint32
	KeyBytes           uint32
	MKDigest           [20]byte
	MKDigestSalt       [32]byte
	MKDigestIterations uint32
	UUID               [40]byte
	Keyblock           [8]struct {
		Active             uint32
		PasswordIterations uint32
		PasswordSalt       [32]byte
		KeyMaterialOffset  uint32
		Stripes            uint32
	}
}

func readVersion1(d *volume.Device) (*header, error) {
	const enabled, disabled = 0x00AC71F3, 0x0000DEAD
	raw, err := d.Read(0, int64(binary.Size(phdr{})))
	if err != nil {
		return nil, err
	}
	p := volume.Decode[phdr](raw, be)
	hash := volume.Text(p.HashSpec[:])
	h := &header{
		records: sha256.Sum256(raw), recordsEnd: int64(len(raw)), offset: int64(p.PayloadOffset) * unit, size: toTheEnd,
		sectorSize: unit, cipher: volume.Text(p.CipherName[:]) + "-" + volume.Text(p.CipherMode[:]),
	}
	for _, block := range p.Keyblock {
		s := slot{
			KeySize: int64(p.KeyBytes),
			KDF:     kdf{Type: "pbkdf2", Hash: hash, Iterations: block.PasswordIterations, Salt: block.PasswordSalt[:]},
			AF:      splitter{Type: "luks1", Hash: hash, Stripes: int64(block.Stripes)},
			Area:    area{Type: "raw", Offset: int64(block.KeyMaterialOffset) * unit, Encryption: h.cipher, KeySize: int64(p.KeyBytes)},
			check:   digest{kdf: kdf{Type: "pbkdf2", Hash: hash, Iterations: p.MKDigestIterations, Salt: p.MKDigestSalt[:]}, Digest: p.MKDigest[:]},
		}
		// An empty slot keeps its room too.
		s.Area.Size = s.materialSize()
		h.recordsEnd = max(h.recordsEnd, s.Area.Offset+s.Area.Size)
		switch block.Active {
		case enabled:
			h.slots = append(h.slots, s)
		case disabled:
		default:
			h.doubt = volume.Damaged("a LUKS key slot is neither on nor off")
		}
	}
	return h, nil
}
