package luks

import (
	"bytes"
	"cmp"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/subtle"
	"fmt"
	"hash"
	"runtime/debug"
	"slices"

	"golang.org/x/crypto/argon2"
	"golang.org/x/crypto/pbkdf2"

	"github.com/transpart/transpart/freeblocks/internal/crypt"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// slot is the volume's key under one passphrase, in the terms of version 2.
type slot struct {
	Type    string   `json:"type"`
	KeySize int64    `json:"key_size"`
	KDF     kdf      `json:"kdf"`
	AF      splitter `json:"af"`
	Area    area     `json:"area"`
	check   digest
}

type kdf struct {
	Type       string `json:"type"`
	Salt       []byte `json:"salt"`
	Hash       string `json:"hash"`
	Iterations uint32 `json:"iterations"`
	Time       uint32 `json:"time"`
	Memory     uint32 `json:"memory"` // in KiB
	CPUs       uint8  `json:"cpus"`
}

// splitter is how a key is spread over many sectors, so that erasing any of them destroys it.
type splitter struct {
	Type    string `json:"type"`
	Hash    string `json:"hash"`
	Stripes int64  `json:"stripes"`
}

type area struct {
	Type       string `json:"type"`
	Offset     int64  `json:"offset,string"`
	Size       int64  `json:"size,string"`
	Encryption string `json:"encryption"`
	KeySize    int64  `json:"key_size"`
}

// digest tells the volume's key from a wrong one.
type digest struct {
	kdf
	Digest   []byte   `json:"digest"`
	Keyslots []string `json:"keyslots"`
	Segments []string `json:"segments"`
}

const (
	stripes    = 4000
	maxKeySize = 64
	// A try cannot be interrupted. These are minutes, where cryptsetup aims at two seconds.
	maxIterations = 1 << 27
	maxArgonWork  = 128 * maxArgonKiB
	maxArgonKiB   = 1 << 20
)

var errTooSlow = volume.NotUnderstood("a LUKS key that takes minutes or over 1 GiB of memory to try")

func hashNamed(name string) (func() hash.Hash, error) {
	switch name {
	case "sha1":
		return sha1.New, nil
	case "sha256":
		return sha256.New, nil
	case "sha384":
		return sha512.New384, nil
	case "sha512":
		return sha512.New, nil
	}
	return nil, volume.NotUnderstood("the LUKS hash %.40q", name)
}

// stretcher returns the function that derives size bytes from a secret.
func (k kdf) stretcher(size, memory int64) (func(secret []byte) []byte, error) {
	argon := argon2.IDKey
	switch k.Type {
	case "pbkdf2":
		newHash, err := hashNamed(k.Hash)
		if k.Iterations > maxIterations {
			err = errTooSlow
		}
		return func(secret []byte) []byte { return pbkdf2.Key(secret, k.Salt, int(k.Iterations), int(size), newHash) }, err
	case "argon2i":
		argon = argon2.Key
	case "argon2id":
	default:
		return nil, volume.NotUnderstood("the LUKS key derivation %.40q", k.Type)
	}
	switch {
	case k.Time == 0 || k.CPUs == 0 || k.Memory < 8*uint32(k.CPUs):
		return nil, errMalformed
	case k.Memory > maxArgonKiB || int64(k.Time)*int64(k.Memory) > maxArgonWork:
		return nil, errTooSlow
	case memory > 0 && int64(k.Memory)<<10 > memory:
		return nil, volume.Refuse(volume.Encrypted, "Unlocking this LUKS volume takes %d MiB of memory, and this PC has less to spare. Use another volume or PC.", k.Memory>>10)
	}
	return func(secret []byte) []byte {
		// Otherwise the next try would take its memory before this one's is collected.
		defer debug.FreeOSMemory()
		return argon(secret, k.Salt, k.Time, k.Memory, k.CPUs, uint32(size))
	}, nil
}

func (s slot) materialSize() int64 { return volume.CeilDiv(s.KeySize*stripes, unit) * unit }

func isXTSKey(size int64) bool { return size == 32 || size == 48 || size == maxKeySize }

// try returns the volume's key, or nil if no secret fits this slot.
func (s slot) try(d *volume.Device, means crypt.Means) ([]byte, error) {
	if s.Area.Type != "raw" || s.Area.Encryption != aesXTS || s.AF.Type != "luks1" || s.AF.Stripes != stripes || s.check.Type != "pbkdf2" {
		return nil, volume.NotUnderstood("an unusual kind of LUKS key slot")
	}
	if !isXTSKey(s.KeySize) || !isXTSKey(s.Area.KeySize) || s.materialSize() > s.Area.Size || len(s.check.Digest) < sha1.Size || len(s.check.Digest) > sha512.Size {
		return nil, errMalformed
	}
	stretch, stretchErr := s.KDF.stretcher(s.Area.KeySize, means.Memory)
	fingerprint, checkErr := s.check.stretcher(int64(len(s.check.Digest)), 0)
	newHash, hashErr := hashNamed(s.AF.Hash)
	material, err := d.Read(s.Area.Offset, s.materialSize())
	if err := cmp.Or(stretchErr, checkErr, hashErr, err); err != nil {
		return nil, err
	}
	return means.Keys.Try(sha256.Sum256(fmt.Append(bytes.Clone(material), s)), func(secret []byte) ([]byte, error) {
		// Reading again also notices that the scan was cancelled.
		if err := d.Fill(material, s.Area.Offset); err != nil {
			return nil, err
		}
		defer clear(material)
		slotKey := stretch(secret)
		defer clear(slotKey)
		decrypt, err := crypt.XTS(slotKey, unit, 0)
		if err != nil {
			return nil, err
		}
		for at := 0; at < len(material); at += unit {
			decrypt(material[at:][:unit], int64(at))
		}
		key := merge(material[:s.KeySize*stripes], int(s.KeySize), newHash())
		if !bytes.Equal(fingerprint(key), s.check.Digest) {
			return nil, nil
		}
		return key, nil
	})
}

// merge undoes the splitter: each stripe is mixed into the diffused sum of those before it.
func merge(material []byte, keySize int, h hash.Hash) []byte {
	key, scratch := make([]byte, keySize), make([]byte, 0, h.Size())
	defer clear(scratch[:cap(scratch)])
	for at := 0; ; at += keySize {
		subtle.XORBytes(key, key, material[at:][:keySize])
		if at+keySize == len(material) {
			return key
		}
		var index uint32
		for part := range slices.Chunk(key, h.Size()) {
			h.Reset()
			h.Write(be.AppendUint32(scratch, index))
			h.Write(part)
			copy(part, h.Sum(scratch))
			index++
		}
	}
}
