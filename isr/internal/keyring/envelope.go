// Package keyring holds a store's keys: the key file with its passphrase slots,
// and the sealing and signing of objects.
package keyring

import (
	"bytes"
	"crypto/cipher"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/zeebo/blake3"
	"golang.org/x/crypto/chacha20poly1305"
)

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

// The kinds of object. The version of the key file is the store's format.
const (
	KeyFile Kind = "KEYS\x01\x00"
	Head    Kind = "HEAD\x01\x00"
	Pack    Kind = "PACK\x01\x00"
	Blob    Kind = "BLOB\x01\x00"
	Index   Kind = "INDX\x01\x00"
	Profile Kind = "PROF\x01\x00"
	Lock    Kind = "LOCK\x01\x00"
	slotKey Kind = "SLOT\x01\x00"
)

// HeaderSize is the length of a header.
const HeaderSize = 8

// Header starts an object of this kind, and is the associated data of what is sealed in it.
func (k Kind) Header() []byte { return []byte("TP" + k) }

func version(header []byte) int { return int(binary.LittleEndian.Uint16(header[HeaderSize-2:])) }

// body returns what follows the header.
func (k Kind) body(object []byte) ([]byte, error) {
	header := k.Header()
	if len(object) < HeaderSize || !bytes.HasPrefix(object, header[:HeaderSize-2]) {
		return nil, ErrDamaged
	}
	switch found, known := version(object), version(header); {
	case found > known:
		return nil, fmt.Errorf("in store format %d, which is %w (format %d): install a newer transpart", found, ErrNewerFormat, known)
	case found < known:
		return nil, ErrDamaged
	}
	return object[HeaderSize:], nil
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

// Seal appends a random nonce and the encryption of plain to dst.
func (s sealer) Seal(dst []byte, kind Kind, plain []byte) []byte {
	var nonce [chacha20poly1305.NonceSizeX]byte
	rand.Read(nonce[:])
	return s.aead.Seal(append(dst, nonce[:]...), nonce[:], plain, kind.Header())
}

// Open appends the plain text of sealed to dst.
func (s sealer) Open(dst []byte, kind Kind, sealed []byte) ([]byte, error) {
	if len(sealed) < Overhead {
		return nil, ErrDamaged
	}
	plain, err := s.aead.Open(dst, sealed[:chacha20poly1305.NonceSizeX], sealed[chacha20poly1305.NonceSizeX:], kind.Header())
	if err != nil {
		return nil, ErrDamaged
	}
	return plain, nil
}

// Keys are what a slot grants.
type Keys struct {
	sealer
	master  []byte
	public  ed25519.PublicKey
	private ed25519.PrivateKey // nil if the slot grants only reading
}

const masterSize = 32

func newKeys(master []byte, public ed25519.PublicKey, private ed25519.PrivateKey) *Keys {
	return &Keys{newSealer(derive("transpart store 1 encryption", master)), master, public, private}
}

func derive(purpose string, material []byte) []byte {
	key := make([]byte, 32)
	blake3.DeriveKey(purpose, material, key)
	return key
}

// CanWrite reports whether the keys can sign a head.
func (k *Keys) CanWrite() bool { return k.private != nil }

// Pseudonym returns a file name for name that tells an outsider nothing.
func (k *Keys) Pseudonym(name string) string {
	return hex.EncodeToString(derive("transpart store 1 lock name", append(bytes.Clone(k.master), name...))[:16])
}

// Tag returns a name for data that an outsider can neither compute nor check.
func (k *Keys) Tag(data []byte) [16]byte {
	return [16]byte(derive("transpart store 1 tag", append(bytes.Clone(k.master), data...)))
}

// SealObject returns a header followed by the sealed plain text.
func (k *Keys) SealObject(kind Kind, plain []byte) []byte {
	return k.Seal(kind.Header(), kind, plain)
}

// OpenObject undoes SealObject.
func (k *Keys) OpenObject(kind Kind, object []byte) ([]byte, error) {
	sealed, err := kind.body(object)
	if err != nil {
		return nil, err
	}
	return k.Open(nil, kind, sealed)
}

// SealHead is SealObject followed by a signature. It needs CanWrite.
func (k *Keys) SealHead(plain []byte) []byte { return k.sign(k.SealObject(Head, plain)) }

// OpenHead undoes SealHead.
func (k *Keys) OpenHead(object []byte) ([]byte, error) {
	if err := checkSignature(Head, k.public, object); err != nil {
		return nil, err
	}
	return k.OpenObject(Head, object[:len(object)-ed25519.SignatureSize])
}

func (k *Keys) sign(object []byte) []byte {
	return append(object, ed25519.Sign(k.private, object)...)
}

func checkSignature(kind Kind, public ed25519.PublicKey, object []byte) error {
	body, err := kind.body(object)
	if err != nil {
		return err
	}
	end := len(object) - ed25519.SignatureSize
	if len(body) < ed25519.SignatureSize || !ed25519.Verify(public, object[:end], object[end:]) {
		return ErrDamaged
	}
	return nil
}
