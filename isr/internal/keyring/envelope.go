// Package keyring holds a store's keys: the key file with its passphrase slots,
// and the sealing and signing of objects.
package keyring

import (
	"bytes"
	"crypto/cipher"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/zeebo/blake3"
	"golang.org/x/crypto/chacha20poly1305"
)

// Format is the newest store format, which new stores get.
const Format = 2

// The ways in which an object fails to open.
var (
	ErrWrongPassphrase = errors.New("wrong passphrase")
	ErrNewerFormat     = errors.New("newer than this program reads")
	ErrDamaged         = errors.New("damaged")
)

// Kind is the four letters that say what an object is, and then the version of
// its layout as a uint16. Each kind counts its own versions: the version is
// sealed into an object, so one number for all would orphan every blob when it rose.
type Kind string

// The kinds of object, each in its newest version. That of the key file and the
// head is the store's format.
const (
	KeyFile Kind = "KEYS\x02\x00"
	Head    Kind = "HEAD\x02\x00"
	Pack    Kind = "PACK\x01\x00"
	Blob    Kind = "BLOB\x01\x00"
	Index   Kind = "INDX\x01\x00"
	Profile Kind = "PROF\x01\x00"
	Lock    Kind = "LOCK\x01\x00"

	slotSecret  Kind = "SLOT\x02\x00"
	recipient   Kind = "RCPT\x01\x00"
	earlierKeys Kind = "PAST\x01\x00"
	succession  Kind = "NEXT\x01\x00"
)

// HeaderSize is the length of a header.
const HeaderSize = 8

// Header starts an object of this kind, and is the associated data of what is sealed in it.
func (k Kind) Header() []byte { return []byte("TP" + k) }

func (k Kind) version() int { return int(binary.LittleEndian.Uint16([]byte(k[4:]))) }

// in returns the same kind in another version.
func (k Kind) in(version int) Kind {
	return Kind(binary.LittleEndian.AppendUint16([]byte(k[:4]), uint16(version)))
}

// split returns the version of k that an object is in, and what follows its header.
func (k Kind) split(object []byte) (found Kind, body []byte, err error) {
	if len(object) < HeaderSize || !bytes.HasPrefix(object, k.Header()[:HeaderSize-2]) {
		return "", nil, ErrDamaged
	}
	switch found = Kind(object[2:HeaderSize]); {
	case found.version() > k.version():
		return "", nil, fmt.Errorf("in store format %d, which is %w (format %d): install a newer transpart", found.version(), ErrNewerFormat, k.version())
	case found.version() < 1:
		return "", nil, ErrDamaged
	}
	return found, object[HeaderSize:], nil
}

// Overhead is what sealing adds: a nonce and a tag.
const Overhead = chacha20poly1305.NonceSizeX + chacha20poly1305.Overhead

type sealer struct{ aead cipher.AEAD }

func newSealer(key []byte) sealer {
	aead, err := chacha20poly1305.NewX(key)
	if err != nil {
		panic(err) // every key here is derived at the right length
	}
	return sealer{aead}
}

// seal appends a nonce and the encryption of plain to dst. A number other than
// 0 takes the place of the nonce's first four random bytes. So a blob names its
// key wherever it is copied to, and is as long as those of format 1.
func (s sealer) seal(dst []byte, kind Kind, number int, plain []byte) []byte {
	var nonce [chacha20poly1305.NonceSizeX]byte
	rand.Read(nonce[:])
	if number > 0 {
		binary.LittleEndian.PutUint32(nonce[:], uint32(number))
	}
	return s.aead.Seal(append(dst, nonce[:]...), nonce[:], plain, kind.Header())
}

// keyNumber returns the number that seal was given, unless that was 0.
func keyNumber(sealed []byte) int64 {
	if len(sealed) < Overhead {
		return 0
	}
	return int64(binary.LittleEndian.Uint32(sealed))
}

// open appends the plain text of sealed to dst.
func (s sealer) open(dst []byte, kind Kind, sealed []byte) ([]byte, error) {
	if len(sealed) < Overhead {
		return nil, ErrDamaged
	}
	plain, err := s.aead.Open(dst, sealed[:chacha20poly1305.NonceSizeX], sealed[chacha20poly1305.NonceSizeX:], kind.Header())
	if err != nil {
		return nil, ErrDamaged
	}
	return plain, nil
}

func derive(purpose string, material []byte) []byte {
	key := make([]byte, 32)
	blake3.DeriveKey(purpose, material, key)
	return key
}

func random(size int) []byte {
	data := make([]byte, size)
	rand.Read(data)
	return data
}

// signedBy reports whether an object ends with that key's signature of the rest.
func signedBy(public ed25519.PublicKey, object []byte) bool {
	end := len(object) - ed25519.SignatureSize
	return end >= HeaderSize && ed25519.Verify(public, object[:end], object[end:])
}
