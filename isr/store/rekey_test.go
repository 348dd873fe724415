package store

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/crashfs"
	"github.com/transpart/transpart/isr/internal/keyring"
)

var (
	keyFiles  = []string{backend.Keys, backend.Keys + backend.CopySuffix}
	headFiles = []string{backend.Head, backend.Head + backend.CopySuffix}
)

func putFiles(t *testing.T, dir string, data []byte, names ...string) {
	t.Helper()
	for _, name := range names {
		check(t, os.WriteFile(filepath.Join(dir, name), data, 0o644))
	}
}

// wantShutOut tries old keys on every part of the heads, and of the files that are not among before.
func wantShutOut(t *testing.T, old *keyring.Keys, s *Store, dir string, before map[string]int64) {
	t.Helper()
	blobs := 0
	for path, size := range files(t, dir) {
		name, _ := filepath.Rel(dir, path)
		if _, existed := before[path]; existed && !slices.Contains(headFiles, name) || !backend.IsObject(name) {
			continue
		}
		data, err := os.ReadFile(path)
		check(t, err)
		try := func(kind keyring.Kind, sealed []byte) {
			if _, err := s.keys.Load().Open(nil, kind, sealed); err != nil {
				t.Errorf("the owner cannot open %q in %s", kind, name)
			} else if _, err := old.Open(nil, kind, sealed); err == nil {
				t.Errorf("the removed key opens %q in %s", kind, name)
			}
		}
		switch kind := keyring.Kind(data[2:keyring.HeaderSize]); kind {
		case keyring.Head:
			try(kind, data[keyring.HeaderSize:size-64])
		case keyring.Pack:
			p, err := s.readPackTable(t.Context(), backend.Object{Name: name, Size: size})
			check(t, err)
			for i := range p.entries {
				start, end := p.span(i)
				try(keyring.Blob, data[start:end])
				blobs++
			}
			try(kind, data[p.entries[len(p.entries)-1].end:size-4])
		default:
			try(kind, data[keyring.HeaderSize:])
		}
	}
	if blobs == 0 {
		t.Error("no blob was written")
	}
}

func TestARemovedKeyReadsNothingThatIsWrittenLater(t *testing.T) {
	for name, c := range map[string]struct {
		leaver string
		rekey  func(*Store) error
	}{
		"a reader":     {"reader", func(s *Store) error { return s.RemoveKey(t.Context(), "reader") }},
		"a writer":     {"writer", func(s *Store) error { return s.RemoveKey(t.Context(), "writer") }},
		"a passphrase": {"secret", func(s *Store) error { return s.ChangePassphrase(t.Context(), []byte("changed")) }},
	} {
		t.Run(name, func(t *testing.T) {
			dir, ctx := t.TempDir(), t.Context()
			admin := open(t, dir)
			for label, writes := range map[string]bool{"reader": false, "writer": true, "kiosk": false, "session": true} {
				check(t, admin.AddKey(ctx, label, []byte(label), writes))
			}
			first, second := noise(1, 2*chunkSize), noise(2, 70*chunkSize)
			save(t, admin, "p", first)
			leaver, kiosk, session := openWith(t, dir, testOptions(c.leaver)), openWith(t, dir, testOptions("kiosk")), openWith(t, dir, testOptions("session"))
			old := leaver.keys.Load()
			w := lock(t, session, "p")
			disk, err := overwrite(ctx, w, Image{Size: int64(len(second))}, 0, second[:chunkSize])
			check(t, err)

			check(t, c.rekey(admin))
			before := files(t, dir)
			_, err = admin.Lock(ctx, "p")
			wantError(t, err, ErrLocked, "pid")
			disk, err = overwrite(ctx, w, disk, 1, second[chunkSize:]) // more than a pack
			check(t, err)
			_, err = w.Commit(ctx, State{Disk: disk}, Detached)
			check(t, err)
			check(t, session.UpdateProfile(ctx, "p", "boot", func([]byte) []byte { return []byte("order") }))
			wantShutOut(t, old, session, dir, before)

			for _, s := range []*Store{kiosk, admin, openWith(t, dir, testOptions("kiosk"))} {
				wantDisk(t, s, "p@1", first)
				wantDisk(t, s, "p@2", second)
				wantSound(t, s)
			}
			if admin.ID() != leaver.ID() || (admin.SignerID() != admin.ID()) != old.CanWrite() {
				t.Errorf("the store was %s, and is %s, signed by %s", leaver.ID(), admin.ID(), admin.SignerID())
			}
			_, err = leaver.Parcels(ctx)
			wantError(t, err, keyring.ErrShutOut)
			putFiles(t, dir, old.File.Object, backend.Keys)
			_, err = Open(ctx, dir, testOptions(c.leaver))
			wantError(t, err, ErrWrongPassphrase)
			wantDisk(t, openWith(t, dir, testOptions("kiosk")), "p", second)
			putFiles(t, dir, old.File.Object, keyFiles...)
			_, err = Open(ctx, dir, testOptions(c.leaver))
			wantError(t, err, ErrDamaged, "older")

			// Whoever still has the newest keys in memory puts them back.
			w.Close()
			check(t, admin.AddKey(ctx, "late", []byte("late"), false))
			wantDisk(t, openWith(t, dir, testOptions("late")), "p", second)
		})
	}
}

func TestARemovedWriterCannotPassForTheStore(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	admin := open(t, dir)
	check(t, admin.AddKey(ctx, "writer", []byte("writer"), true))
	check(t, admin.AddKey(ctx, "kiosk", []byte("kiosk"), false))
	data := noise(1, 100)
	save(t, admin, "p", data)
	kiosk, taken := openWith(t, dir, testOptions("kiosk")), copyOf(t, dir)
	check(t, admin.RemoveKey(ctx, "writer"))
	check(t, admin.ChangePassphrase(ctx, []byte("changed")))
	wantDisk(t, kiosk, "p", data)
	pinned := func(id string) Options {
		options := testOptions("kiosk")
		options.ID = strings.ToUpper(id)
		return options
	}
	openWith(t, dir, pinned(admin.ID()))
	openWith(t, dir, pinned(admin.SignerID()))

	// The writer goes on in a copy, and changes keys there too.
	impostor := openWith(t, taken, testOptions("writer"))
	for seed := range uint64(9) {
		save(t, impostor, "p", noise(seed+2, 100))
	}
	putFiles(t, dir, impostor.view.Load().stored, headFiles...)
	_, err := Open(ctx, dir, pinned(admin.ID()))
	wantError(t, err, ErrDamaged, "signed")
	for range 4 {
		putFiles(t, dir, impostor.keys.Load().File.Object, keyFiles...)
		putFiles(t, dir, impostor.view.Load().stored, headFiles...)
		_, err = kiosk.Parcels(ctx)
		wantError(t, err, ErrDamaged, "signed")
		_, err = Open(ctx, dir, pinned(admin.SignerID()))
		wantError(t, err, nil, "identity")
		check(t, impostor.ChangePassphrase(ctx, []byte("writer")))
	}

	// Nor does it help to take over the slot of the new passphrase.
	draft := impostor.keys.Load().Edit()
	draft.File.Slots[0].Sealed = admin.keys.Load().File.Slots[0].Sealed
	forged, err := draft.Finish()
	check(t, err)
	putFiles(t, dir, forged.File.Object, keyFiles...)
	_, err = Open(ctx, dir, testOptions("changed"))
	wantError(t, err, ErrDamaged)
}

func TestASessionIsNotStrandedByItsOwnPassphrase(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	admin, session := open(t, dir), open(t, dir)
	check(t, admin.AddKey(ctx, "other", []byte("other"), true))
	w, data := lock(t, session, "p"), noise(1, chunkSize)
	disk, err := overwrite(ctx, w, Image{Size: chunkSize}, 0, data)
	check(t, err)
	wantError(t, admin.ChangePassphrase(ctx, []byte("changed")), ErrLocked, "could no longer save", "parcel p")

	// Removing the key means to stop its holder, but adding it again undoes that.
	other := openWith(t, dir, testOptions("other"))
	check(t, other.RemoveKey(ctx, firstSlot))
	wantError(t, w.Checkpoint(ctx, State{Disk: disk}), keyring.ErrShutOut, "key add")
	check(t, other.AddKey(ctx, "reading", []byte("secret"), false))
	wantError(t, w.Checkpoint(ctx, State{Disk: disk}), keyring.ErrShutOut)
	check(t, other.RemoveKey(ctx, "reading"))
	check(t, other.AddKey(ctx, "again", []byte("secret"), true))
	check(t, w.Checkpoint(ctx, State{Disk: disk}))

	check(t, session.ChangePassphrase(ctx, []byte("changed")))
	_, err = w.Commit(ctx, State{Disk: disk}, Detached)
	check(t, err)
	wantDisk(t, openWith(t, dir, testOptions("changed")), "p", data)
}

// interrupted calls before ahead of each call that reads or changes a whole object.
type interrupted struct {
	backend.Backend
	before func()
}

func (i interrupted) Read(ctx context.Context, name string) ([]byte, error) {
	if !backend.IsImmutable(name) {
		i.before()
	}
	return i.Backend.Read(ctx, name)
}

func (i interrupted) Swap(ctx context.Context, name string, old, data []byte) error {
	i.before()
	return i.Backend.Swap(ctx, name, old, data)
}

// Each of two jobs is stopped at each of its calls in turn, while the other runs whole.
func TestARekeyAndASaveOvertakeEachOtherAtAnyCall(t *testing.T) {
	data := noise(1, 100)
	for _, rekeyStops := range []bool{false, true} {
		for stop, overtaken := 1, true; overtaken; stop++ {
			drive, ctx, before := crashfs.New(), t.Context(), func() {}
			options := testOptions("secret")
			options.Via = func(backend.Backend) backend.Backend { return interrupted{drive.Mount().Via(nil), func() { before() }} }
			admin := openWith(t, "drive", options)
			check(t, admin.AddKey(ctx, "leaver", []byte("leaver"), true))
			w := lock(t, openWith(t, "drive", options), "p")
			first, second := func() {
				disk, err := overwrite(ctx, w, Image{Size: int64(len(data))}, 0, data)
				check(t, err)
				_, err = w.Commit(ctx, State{Disk: disk}, Imported)
				check(t, err)
			}, func() { check(t, admin.RemoveKey(ctx, "leaver")) }
			if rekeyStops {
				first, second = second, first
			}
			calls := 0
			before = func() {
				if calls++; calls == stop {
					second()
				}
			}
			first()
			if overtaken = calls >= stop; !overtaken {
				continue
			}
			for _, lost := range []string{backend.Head, backend.Keys} {
				mount := drive.Crash(seeded(stop)).Mount()
				check(t, mount.Remove(lost))
				wantSaved(t, openWith(t, "drive", onDrive(mount)), "p", data)
			}
			wantSound(t, admin)
			wantHandedOver(t, admin)
		}
	}
}

// wantSaved is wantDisk for a disk of one chunk, at a fraction of the cost.
func wantSaved(t *testing.T, s *Store, name string, data []byte) {
	t.Helper()
	v, err := s.findVersion(t.Context(), Ref{Name: name})
	check(t, err)
	root, err := s.node(t.Context(), v.Disk.Root)
	check(t, err)
	if root[0] != s.Sum(data) {
		t.Fatalf("%s has another disk", name)
	}
	check(t, s.ReadChunks(t.Context(), root[:1], func(int, []byte) error { return nil }))
}

func wantHandedOver(t *testing.T, s *Store) {
	t.Helper()
	keys := s.keys.Load()
	for _, name := range headFiles {
		if head, err := s.read(t.Context(), name); err != nil || keys.StaleHead(head) || keys.File.Handover() {
			t.Fatalf("%s is under older keys, or those still count: %v", name, err)
		}
	}
}
