package keyring

import (
	"bytes"
	"encoding/json"
	"errors"
	"testing"

	_ "github.com/transpart/transpart/internal/testing/testenv" // keeps the user's environment out
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func set(t *testing.T, d *Draft, label, passphrase string, writes bool) {
	t.Helper()
	secret, _ := d.File.Find([]byte(passphrase))
	must(t, d.SetSlot(label, secret, writes))
}

func finish(t *testing.T, d *Draft) *Keys {
	t.Helper()
	keys, err := d.Finish()
	must(t, err)
	return keys
}

// newKeys has a slot that writes and one that reads, each with its label as passphrase.
func newKeys(t *testing.T) *Keys {
	d := New(64<<10, CheapCost())
	set(t, d, "owner", "owner", true)
	set(t, d, "kiosk", "kiosk", false)
	return finish(t, d)
}

func unlock(file *File, passphrase string) (*Keys, error) {
	secret, _ := file.Find([]byte(passphrase))
	return file.UnlockWith(secret)
}

func unlocked(t *testing.T, file *File, passphrase string) *Keys {
	t.Helper()
	keys, err := unlock(file, passphrase)
	must(t, err)
	return keys
}

// signed returns a file as it is, without the checks of Finish.
func signed(t *testing.T, file *File, by *Keys) []byte {
	t.Helper()
	text, err := json.Marshal(file)
	must(t, err)
	return by.sign(append(KeyFile.Header(), text...))
}

func TestEachSlotGrantsWhatItWasGiven(t *testing.T) {
	keys := newKeys(t)
	for name, writes := range map[string]bool{"owner": true, "kiosk": false} {
		granted := unlocked(t, keys.File, name)
		if granted.Label != name || granted.CanWrite() != writes {
			t.Fatalf("%s opens %q", name, granted.Label)
		}
		if plain, err := granted.OpenHead(keys.SealHead([]byte("versions"))); string(plain) != "versions" {
			t.Errorf("%s reads %q: %v", name, plain, err)
		}
	}
	d := keys.Edit()
	set(t, d, "owner", "changed", true)
	file := finish(t, d).File
	for passphrase, want := range map[string]error{"owner": ErrWrongPassphrase, "": ErrWrongPassphrase, "changed": nil, "kiosk": nil} {
		if _, err := unlock(file, passphrase); !errors.Is(err, want) {
			t.Errorf("after a change %q gives %v, want %v", passphrase, err, want)
		}
	}
}

func TestARandomKeyIsNotStretched(t *testing.T) {
	d := newKeys(t).Edit()
	must(t, d.SetSlot("random", d.File.Random([]byte("key")), false))
	file := *finish(t, d).File
	file.Cost = Cost{} // with which Argon2 panics
	if keys := unlocked(t, &file, "key"); keys.Label != "random" {
		t.Errorf("it opens %s", keys.Label)
	}
}

func TestEveryDataKeyStaysAndOnlyTheNewestSeals(t *testing.T) {
	history := []*Keys{newKeys(t)}
	for i := range 3 {
		d := history[i].Edit()
		must(t, d.Rekey(i == 1))
		history = append(history, finish(t, d))
	}
	for i, writer := range history {
		blob := writer.Seal(nil, Blob, []byte("x"))
		for j, other := range history {
			reader := unlocked(t, other.File, "kiosk")
			if _, err := reader.Open(nil, Blob, blob); (err == nil) != (j >= i) || j >= i && reader.Stale(blob) != (j > i) {
				t.Errorf("key %d reads a blob of key %d: %v, stale: %v", j, i, err, reader.Stale(blob))
			}
			if followed, err := writer.Follow(other.File); err != nil || followed.newest() != max(i, j) {
				t.Errorf("key %d follows the file of key %d: %v", i, j, err)
			}
		}
	}
	// A nonce of the first key may look like the number of a later one.
	lookalike := history[0].sealers[0].seal(nil, Blob, 2, []byte("x"))
	if _, err := history[3].Open(nil, Blob, lookalike); err != nil {
		t.Error(err)
	}
	for _, signer := range []bool{false, true} {
		d := history[0].Edit()
		must(t, d.Rekey(signer))
		if _, err := history[1].Follow(finish(t, d).File); !errors.Is(err, ErrUnrelated) {
			t.Errorf("a copy that was rekeyed by itself gives %v", err)
		}
	}
}

func TestEveryFlippedOrMissingByteIsNoticed(t *testing.T) {
	d := newKeys(t).Edit()
	must(t, d.Rekey(true))
	keys := finish(t, d)
	for name, c := range map[string]struct {
		object []byte
		open   func([]byte) error
	}{
		"key file":       {keys.File.Object, func(o []byte) error { _, err := Parse(o); return err }},
		"head":           {keys.SealHead([]byte("x")), func(o []byte) error { _, err := keys.OpenHead(o); return err }},
		"head, unopened": {keys.SealHead([]byte("x")), keys.CheckHead},
		"index":          {keys.SealObject(Index, []byte("x")), func(o []byte) error { _, err := keys.OpenObject(Index, o); return err }},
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
	keys, stranger := newKeys(t), newKeys(t)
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
	keys, other := newKeys(t), newKeys(t)
	reader := unlocked(t, keys.File, "kiosk")
	reader.private = other.private
	if _, err := keys.OpenHead(reader.SealHead([]byte("x"))); !errors.Is(err, ErrDamaged) {
		t.Errorf("a head with another signature: %v", err)
	}
	// It can make the owner's slot a grant of keys of its own, but not under the signer that the slot names.
	d := reader.Edit()
	d.File.PublicKey = other.File.PublicKey
	must(t, d.Rekey(false))
	set(t, d, "kiosk", "kiosk", true)
	if _, err := unlock(finish(t, d).File, "owner"); !errors.Is(err, ErrDamaged) {
		t.Errorf("a key file with another signer: %v", err)
	}
}

func TestImplausibleKeyFilesAreRefusedBeforeAnyWork(t *testing.T) {
	for name, change := range map[string]func(*File){
		"4 GiB of memory":         func(f *File) { f.Cost.MemoryKiB = 4 << 20 },
		"no passes":               func(f *File) { f.Cost.Passes = 0 },
		"endless passes":          func(f *File) { f.Cost.Passes = 1 << 30 },
		"no lanes":                func(f *File) { f.Cost.Lanes = 0 },
		"no chunk size":           func(f *File) { f.ChunkSize = 0 },
		"odd chunks":              func(f *File) { f.ChunkSize = 48 << 10 },
		"huge chunks":             func(f *File) { f.ChunkSize = 1 << 30 },
		"a short key":             func(f *File) { f.PublicKey = f.PublicKey[:31] },
		"no such signer":          func(f *File) { f.HeadsFrom = 1 },
		"signer -1":               func(f *File) { f.HeadsFrom = -1 },
		"an unendorsed successor": func(f *File) { f.Successors = []successor{{PublicKey: f.PublicKey}} },
	} {
		keys := newKeys(t)
		change(keys.File)
		if _, err := Parse(signed(t, keys.File, keys)); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestNamesAreTheSameOnlyWithinAStore(t *testing.T) {
	keys, stranger := newKeys(t), newKeys(t)
	d := keys.Edit()
	must(t, d.Rekey(true))
	reader := unlocked(t, finish(t, d).File, "kiosk")
	a, b := []byte("a"), []byte("b")
	if keys.Tag(a) != reader.Tag(a) || keys.Tag(a) == keys.Tag(b) || keys.Tag(a) == stranger.Tag(a) {
		t.Error("a tag does not depend on just the store and the data")
	}
	if name := keys.Pseudonym("a"); name != reader.Pseudonym("a") || name == keys.Pseudonym("b") || name == stranger.Pseudonym("a") {
		t.Error("a pseudonym does not depend on just the store and the name")
	}
}
