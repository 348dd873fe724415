package freeblocks

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/transpart/transpart/freeblocks/internal/bitlocker"
	"github.com/transpart/transpart/freeblocks/internal/crypt"
	"github.com/transpart/transpart/freeblocks/internal/luks"
	"github.com/transpart/transpart/freeblocks/internal/signature"
)

// Keys are the passphrases and keys of a PC's owner. A scan tries each on each
// encrypted volume, and uses them only to read. Keys remember which have been
// tried, so a scan that is run again stretches only those added since.
// The zero value is empty. Call Wipe after the last scan.
type Keys struct{ ring crypt.Keyring }

// Add keeps a copy of a key, which is used byte for byte.
func (k *Keys) Add(key []byte) { k.ring.Add(key) }

// Wipe overwrites the keys, and the volumes' keys that they opened.
func (k *Keys) Wipe() { k.ring.Wipe() }

// Format keeps the keys out of whatever prints them.
func (*Keys) Format(f fmt.State, _ rune) { fmt.Fprint(f, "(keys)") }

var openers = map[string]crypt.Opener{
	signature.LUKS:      luks.Open,
	signature.BitLocker: bitlocker.Open,
}

// unlock examines what is inside an encrypted volume, or refuses it.
func (s *scanner) unlock(at site, format signature.Format) {
	means := crypt.Means{Memory: s.options.KeyMemory}
	if s.options.Keys != nil {
		means.Keys = &s.options.Keys.ring
	}
	var first crypt.Volume
	refusal := guard(func() (refusal error) {
		// Any half of a mirror that opens is searched for sleep, whatever is wrong with the others.
		for copy := range at.layout.Copies() {
			v, err := openers[format.Type](s.device(at, copy), at.layout, means)
			if first.Plain == nil {
				first = v
			}
			if err == nil && v.Records != first.Records {
				err = errMirrorsDiffer
			}
			refusal = cmp.Or(refusal, err)
		}
		return refusal
	})
	inner := at
	inner.layout, inner.encryption, inner.whole, inner.array = first.Plain, format.Type, false, false
	inner.depth++
	inner.notLinux = at.notLinux && format.NotLinux // LUKS is Linux's, whatever the partition's type
	if first.SectorSize > 512 {
		inner.sectorSize = max(at.sectorSize, first.SectorSize)
	}
	if refusal == nil {
		s.examine(inner)
		return
	}
	if len(means.Keys.Secrets()) == 0 {
		// To someone without a key, all that matters is that it is encrypted.
		locked := isLocked(refusal)
		if refusal = format.Refusal; locked {
			refusal = crypt.Locked{Refusal: refusal}
		}
	}
	s.refuseAfterSearch(finding{site: at, kind: format.Type, notLinux: format.NotLinux, refusal: refusal}, func() {
		if first.Plain != nil {
			s.examine(inner.hide(refusal))
		}
	})
}

func isLocked(refusal error) bool { return errors.As(refusal, new(crypt.Locked)) }
