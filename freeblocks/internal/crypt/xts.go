package crypt

import (
	"cmp"
	"crypto/aes"
	"crypto/subtle"
	"encoding/binary"
)

// MaxSector is the largest sector that a Cipher takes.
const MaxSector = 4096

// XTS returns AES-XTS whose tweak is first plus a sector's offset in units.
// That of x/crypto goes byte by byte, and would take most of a scan's time.
// The Cipher is for one goroutine.
func XTS(key []byte, unit int64, first uint64) (Cipher, error) {
	data, dataErr := aes.NewCipher(key[:len(key)/2])
	tweaks, tweakErr := aes.NewCipher(key[len(key)/2:])
	if err := cmp.Or(dataErr, tweakErr); err != nil {
		return nil, err
	}
	le, mask := binary.LittleEndian, make([]byte, MaxSector)
	return func(sector []byte, offset int64) {
		le.PutUint64(mask, first+uint64(offset/unit))
		le.PutUint64(mask[8:], 0)
		tweaks.Encrypt(mask, mask)
		// Each block's mask is twice the one before, modulo x^128 + x^7 + x^2 + x + 1.
		low, high := le.Uint64(mask), le.Uint64(mask[8:])
		for at := aes.BlockSize; at < len(sector); at += aes.BlockSize {
			low, high = low<<1^0x87&-(high>>63), high<<1|low>>63
			le.PutUint64(mask[at:], low)
			le.PutUint64(mask[at+8:], high)
		}
		subtle.XORBytes(sector, sector, mask)
		for at := 0; at < len(sector); at += aes.BlockSize {
			data.Decrypt(sector[at:], sector[at:])
		}
		subtle.XORBytes(sector, sector, mask)
	}, nil
}
