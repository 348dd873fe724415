package keyring

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"testing"

	_ "github.com/transpart/transpart/internal/testing/testenv" // keeps the user's environment out
)

// newFile has a slot that writes and one that reads, each with its label as passphrase.
func newFile() (*File, *Keys) {
	file, keys := New(64<<10, CheapCost())
	file.SetSlot(keys, "owner", []byte("owner"), true)
	file.SetSlot(keys, "kiosk", []byte("kiosk"), false)
	return file, keys
}

func marshal(t *testing.T, file *File, keys *Keys) []byte {
	t.Helper()
	object, err := file.Marshal(keys)
	if err != nil {
		t.Fatal(err)
	}
	return object
}

func TestEachSlotGrantsWhatItWasGiven(t *testing.T) {
	made, keys := newFile()
	file, err := Parse(marshal(t, made, keys))
	if err != nil || file.ID() != made.ID() {
		t.Fatalf("the file changed on its way: %v", err)
	}
	for name, writes := range map[string]bool{"owner": true, "kiosk": false} {
		granted, label, err := file.Unlock([]byte(name))
		if err != nil || label != name || granted.CanWrite() != writes {
			t.Fatalf("%s opens %q: %v", name, label, err)
		}
		if plain, err := granted.OpenHead(keys.SealHead([]byte("versions"))); string(plain) != "versions" {
			t.Errorf("%s reads %q: %v", name, plain, err)
		}
	}
	file.SetSlot(keys, "owner", []byte("changed"), true)
	for passphrase, want := range map[string]error{"owner": ErrWrongPassphrase, "": ErrWrongPassphrase, "changed": nil, "kiosk": nil} {
		if _, _, err := file.Unlock([]byte(passphrase)); !errors.Is(err, want) {
			t.Errorf("after a change %q gives %v, want %v", passphrase, err, want)
		}
	}
}

func TestEveryFlippedOrMissingByteIsNoticed(t *testing.T) {
	file, keys := newFile()
	for name, c := range map[string]struct {
		object []byte
		open   func([]byte) error
	}{
		"key file":         {marshal(t, file, keys), func(o []byte) error { _, err := Parse(o); return err }},
		"head":             {keys.SealHead([]byte("x")), func(o []byte) error { _, err := keys.OpenHead(o); return err }},
		"head without key": {keys.SealHead([]byte("x")), file.CheckHead},
		"index":            {keys.SealObject(Index, []byte("x")), func(o []byte) error { _, err := keys.OpenObject(Index, o); return err }},
	} {
		if err := c.open(c.object); err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		for i := range c.object {
			flipped := bytes.Clone(c.object)
			flipped[i] ^= 1
			if err := c.open(flipped); !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrNewerFormat) {
				t.Errorf("%s with byte %d flipped: %v", name, i, err)
			}
			if err := c.open(c.object[:i]); !errors.Is(err, ErrDamaged) {
				t.Errorf("%s cut to %d bytes: %v", name, i, err)
			}
		}
	}
}

func TestAnObjectOpensOnlyAsWhatItIs(t *testing.T) {
	_, keys := newFile()
	_, stranger := newFile()
	index := keys.SealObject(Index, []byte("x"))
	if bytes.Equal(index, keys.SealObject(Index, []byte("x"))) {
		t.Error("a nonce was used twice")
	}
	if _, err := keys.OpenObject(Profile, append(Profile.Header(), index[HeaderSize:]...)); !errors.Is(err, ErrDamaged) {
		t.Errorf("under another kind's header: %v", err)
	}
	if _, err := stranger.OpenObject(Index, index); !errors.Is(err, ErrDamaged) {
		t.Errorf("under another store's keys: %v", err)
	}
	index[HeaderSize-1] = 0x7f
	if _, err := keys.OpenObject(Index, index); !errors.Is(err, ErrNewerFormat) {
		t.Errorf("in a later format: %v", err)
	}
}

func TestAReaderCannotPassForTheOwner(t *testing.T) {
	file, keys := newFile()
	reader, _, err := file.Unlock([]byte("kiosk"))
	if err != nil {
		t.Fatal(err)
	}
	_, other := newFile()
	reader.private = other.private
	if _, err := keys.OpenHead(reader.SealHead([]byte("x"))); !errors.Is(err, ErrDamaged) {
		t.Errorf("a head with another signature: %v", err)
	}
	file.PublicKey = other.private.Public().(ed25519.PublicKey)
	resigned, err := Parse(marshal(t, file, reader))
	if err != nil {
		t.Fatal(err)
	}
	if _, _, err := resigned.Unlock([]byte("owner")); !errors.Is(err, ErrDamaged) {
		t.Errorf("a key file with another signer: %v", err)
	}
}

func TestImplausibleKeyFilesAreRefusedBeforeAnyWork(t *testing.T) {
	for name, change := range map[string]func(*File){
		"4 GiB of memory": func(f *File) { f.Cost.MemoryKiB = 4 << 20 },
		"no passes":       func(f *File) { f.Cost.Passes = 0 },
		"endless passes":  func(f *File) { f.Cost.Passes = 1 << 30 },
		"no lanes":        func(f *File) { f.Cost.Lanes = 0 },
		"no chunk size":   func(f *File) { f.ChunkSize = 0 },
		"odd chunks":      func(f *File) { f.ChunkSize = 48 << 10 },
		"huge chunks":     func(f *File) { f.ChunkSize = 1 << 30 },
		"a short key":     func(f *File) { f.PublicKey = f.PublicKey[:31] },
	} {
		file, keys := newFile()
		change(file)
		if _, err := Parse(marshal(t, file, keys)); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestNamesAreTheSameOnlyWithinAStore(t *testing.T) {
	file, keys := newFile()
	_, stranger := newFile()
	reader, _, err := file.Unlock([]byte("kiosk"))
	if err != nil {
		t.Fatal(err)
	}
	a, b := []byte("a"), []byte("b")
	if keys.Tag(a) != reader.Tag(a) || keys.Tag(a) == keys.Tag(b) || keys.Tag(a) == stranger.Tag(a) {
		t.Error("a tag does not depend on just the store and the data")
	}
	if name := keys.Pseudonym("a"); name != reader.Pseudonym("a") || name == keys.Pseudonym("b") || name == stranger.Pseudonym("a") {
		t.Error("a pseudonym does not depend on just the store and the name")
	}
}
