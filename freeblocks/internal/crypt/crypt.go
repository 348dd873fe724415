// Package crypt is what the readers of encrypted volumes share: the owner's
// keys, and a view of the plain text that still knows its place on the disks.
package crypt

import (
	"github.com/transpart/transpart/freeblocks/internal/placement"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// Means are what a reader may use to unlock a volume.
type Means struct {
	Keys *Keyring
	// Memory, if positive, is the most bytes that stretching a key may take.
	Memory int64
}

// Volume is an unlocked volume.
type Volume struct {
	Plain      placement.Layout
	SectorSize int64
	// Records covers all that decides where the plain text is.
	Records Digest
}

// Opener reads one format's records from d, which is one copy of sealed. With
// an error it may still return plain text, which is only fit to be searched for
// a sleeping system.
type Opener func(d *volume.Device, sealed placement.Layout, means Means) (Volume, error)

// Locked marks a refusal that the right key would lift.
type Locked struct{ Refusal error }

func (l Locked) Error() string { return l.Refusal.Error() }
func (l Locked) Unwrap() error { return l.Refusal }

// Cipher decrypts, in place, the one sector that starts at offset.
type Cipher func(sector []byte, offset int64)

type plain struct {
	sealed     placement.Layout
	sectorSize int64
	decrypt    Cipher
}

// Decrypted returns the plain text of the whole sectors of sealed.
func Decrypted(sealed placement.Layout, sectorSize int64, decrypt Cipher) placement.Layout {
	return plain{sealed, sectorSize, decrypt}
}

func (p plain) down(n int64) int64 { return n / p.sectorSize * p.sectorSize }
func (p plain) up(n int64) int64   { return p.down(n + p.sectorSize - 1) }

func (p plain) Size() int64 { return p.down(p.sealed.Size()) }
func (p plain) Copies() int { return p.sealed.Copies() }

func (p plain) Read(mirror int, buffer []byte, offset int64) error {
	start, end := p.down(offset), p.up(offset+int64(len(buffer)))
	if end-start != int64(len(buffer)) {
		sectors := make([]byte, end-start)
		err := p.Read(mirror, sectors, start)
		copy(buffer, sectors[offset-start:])
		return err
	}
	if err := p.sealed.Read(mirror, buffer, start); err != nil {
		return err
	}
	for at := start; at < end; at += p.sectorSize {
		p.decrypt(buffer[at-start:][:p.sectorSize], at)
	}
	return nil
}

// Map leaves out parts of sectors: a write to one part can garble the rest.
func (p plain) Map(offset, length int64, yield func(placement.Piece)) {
	if start, end := p.up(offset), p.down(offset+length); start < end {
		p.sealed.Map(start, end-start, yield)
	}
}
