package keyring

import (
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"io"
	"slices"

	"filippo.io/age"
)

// Draft is the next key file, while it is being changed.
type Draft struct {
	File *File
	keys Keys
}

// New begins the key file of a new store, which has no slot yet. The first one
// that is set becomes the slot in use.
func New(chunkSize int64, cost Cost) *Draft {
	public, private := newSigner()
	file := &File{Format: Format, Generation: 1, ChunkSize: chunkSize, PublicKey: public, Cost: cost, Salt: random(16)}
	d := &Draft{file, Keys{File: file, private: private}}
	d.keys.addMaster(random(masterSize))
	return d
}

func newSigner() (ed25519.PublicKey, ed25519.PrivateKey) {
	private := ed25519.NewKeyFromSeed(random(ed25519.SeedSize))
	return ed25519.PublicKey(private[ed25519.SeedSize:]), private
}

// Edit begins the key file that follows k's. It needs CanWrite.
func (k *Keys) Edit() *Draft {
	file := *k.File
	file.Generation, file.Slots = file.Generation+1, slices.Clone(file.Slots)
	d := &Draft{&file, *k}
	d.keys.File = d.File
	return d
}

// Backup is New for a store in which passphrases come to the same secrets as in k's.
func (k *Keys) Backup(chunkSize int64) *Draft {
	d := New(chunkSize, k.File.Cost)
	d.File.Salt = k.File.Salt
	return d
}

// Carry gives a draft from Backup one paired slot of the original, without its
// passphrase. The slot names a signer of the original, so the newest of those
// vouches for the backup's. It needs CanWrite.
func (d *Draft) Carry(original *Keys, slot Slot) error {
	to, err := original.recipient(slot)
	if err != nil {
		return err
	}
	first := original.endorse(successor{PublicKey: d.File.signer(), NewStore: true})
	d.File.PublicKey, d.File.Successors = original.File.PublicKey, append(slices.Clip(original.File.Successors), first)
	d.File.HeadsFrom = len(d.File.Successors)
	return d.grant(slot, to)
}

func (k *Keys) endorse(next successor) successor {
	next.Endorsement = ed25519.Sign(k.private, next.statement())
	return next
}

func (k *Keys) recipient(slot Slot) (*age.X25519Recipient, error) {
	text, err := k.Open(nil, recipient, slot.Recipient)
	if err != nil {
		return nil, fmt.Errorf("the key %s is %w", slot.Label, err)
	}
	return age.ParseX25519Recipient(string(text))
}

// SetSlot adds a slot, or replaces the one with that label.
func (d *Draft) SetSlot(label string, secret Secret, writes bool) error {
	if d.keys.Label == "" || d.keys.Label == label {
		d.keys.Label, d.keys.secret = label, secret
	}
	slot := Slot{Label: label, Writes: writes}
	if d.File.Format == 1 {
		granted := d.granted(writes)
		slot.Sealed = secret.seal(nil, slot.kind(), 0, slices.Concat(granted[:masterSize], d.File.PublicKey, granted[masterSize:]))
		d.put(slot)
		return nil
	}
	pair, err := age.GenerateX25519Identity()
	if err != nil {
		return err
	}
	slot.Sealed = secret.seal(nil, slotSecret, 0, slices.Concat(d.File.signer(), []byte(pair.String())))
	return d.grant(slot, pair.Recipient())
}

func (d *Draft) granted(writes bool) []byte {
	master := d.keys.masters[d.keys.newest()]
	if writes {
		return slices.Concat(master, d.keys.private.Seed())
	}
	return master
}

// grant enters a slot with the newest keys.
func (d *Draft) grant(slot Slot, to *age.X25519Recipient) error {
	encrypted, err := age.EncryptReader(bytes.NewReader(d.granted(slot.Writes)), to)
	if err != nil {
		return err
	}
	if slot.Grant, err = io.ReadAll(encrypted); err != nil {
		return err
	}
	slot.Recipient = d.keys.Seal(nil, recipient, []byte(to.String()))
	d.put(slot)
	return nil
}

func (d *Draft) put(slot Slot) {
	if i := d.File.position(slot.Label); i >= 0 {
		d.File.Slots[i] = slot
	} else {
		d.File.Slots = append(d.File.Slots, slot)
	}
}

// RemoveSlot removes the slot with a label. Only Rekey shuts its holder out.
func (d *Draft) RemoveSlot(label string) {
	d.File.Slots = slices.DeleteFunc(d.File.Slots, func(s Slot) bool { return s.Label == label })
}

// Upgrade raises the file to the newest format, and gives the slot in use its
// pair. The other slots from format 1 stay good until Rekey.
func (d *Draft) Upgrade() error {
	d.File.Format = Format
	slot, _, found := d.File.find(d.keys.secret)
	if !found {
		return ErrShutOut
	}
	if d.keys.Label = slot.Label; slot.Paired() {
		return nil
	}
	return d.SetSlot(slot.Label, d.keys.secret, slot.Writes)
}

// Rekey starts a new master key, and with signer a new signing key, and grants
// them to the paired slots. Every other slot must then be set anew or removed.
func (d *Draft) Rekey(signer bool) error {
	d.keys.addMaster(random(masterSize))
	if signer {
		public, private := newSigner()
		d.File.Successors = append(slices.Clip(d.File.Successors), d.keys.endorse(successor{PublicKey: public}))
		d.keys.private = private
	}
	for _, slot := range d.File.Slots {
		if !slot.Paired() {
			continue
		}
		to, err := d.keys.recipient(slot)
		if err == nil {
			err = d.grant(slot, to)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Finish signs the file and returns the keys under it. It refuses a file that
// does not open again, or that has a slot which has been left behind.
func (d *Draft) Finish() (*Keys, error) {
	k := d.keys
	if d.File.Format > 1 {
		d.File.EarlierKeys = k.Seal(nil, earlierKeys, slices.Concat(k.masters[:k.newest()]...))
	}
	if i := slices.IndexFunc(d.File.Slots, func(s Slot) bool { return !s.Paired() }); i >= 0 && k.newest() > 0 {
		return nil, fmt.Errorf("the key %s would no longer open the store, so nothing was changed", d.File.Slots[i].Label)
	}
	text, err := json.Marshal(d.File)
	if err != nil {
		return nil, err
	}
	file, err := Parse(k.sign(append(KeyFile.in(d.File.Format).Header(), text...)))
	var next *Keys
	if err == nil {
		next, err = k.Follow(file)
	}
	if err != nil {
		return nil, fmt.Errorf("the new key file would not open, so nothing was changed: %w", err)
	}
	return next, nil
}
