package store

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/keyring"
)

func TestPassphrasesChangeAndTheRecoveryKeyOpens(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	s := open(t, dir)
	data := noise(1, 100)
	save(t, s, "p", data)
	old, err := s.NewRecoveryKey(ctx)
	check(t, err)
	recovery, err := s.NewRecoveryKey(ctx)
	check(t, err)
	check(t, s.ChangePassphrase(ctx, []byte("second")))

	asCopied := strings.NewReplacer("-", " ", "0", "o", "1", "l").Replace(strings.ToLower(recovery))
	check(t, openWith(t, dir, testOptions(asCopied)).ChangePassphrase(ctx, []byte("third")))
	for _, spareOnly := range []bool{false, true} {
		if spareOnly {
			check(t, os.Remove(filepath.Join(dir, backend.Keys)))
		}
		for _, gone := range []string{"secret", "second", old} {
			_, err := Open(ctx, dir, testOptions(gone))
			wantError(t, err, ErrWrongPassphrase)
		}
		wantDisk(t, openWith(t, dir, testOptions("third")), "p", data)
		wantDisk(t, openWith(t, dir, testOptions(recovery)), "p", data)
	}
}

func TestKeysCannotLockTheUserOut(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	s := open(t, dir)
	check(t, s.AddKey(ctx, "kiosk", []byte("lab"), false))
	wantError(t, s.RemoveKey(ctx, firstSlot), nil, "in use")
	wantError(t, s.ChangePassphrase(ctx, []byte("lab")), nil, "already belongs")
	wantError(t, s.ChangePassphrase(ctx, nil), nil, "empty")
	wantError(t, s.AddKey(ctx, firstSlot, []byte("other"), false), nil, "already")
	check(t, s.RemoveKey(ctx, "kiosk"))
	_, err := Open(ctx, dir, testOptions("lab"))
	wantError(t, err, ErrWrongPassphrase)
	_, err = Open(ctx, dir, testOptions("secret ")) // as `echo secret > file` writes it on Windows
	wantError(t, err, ErrWrongPassphrase, "white space")
}

func TestAReadingKeyNeitherWritesNorForges(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	admin := open(t, dir)
	data := noise(1, chunkSize)
	save(t, admin, "p", data)
	check(t, admin.AddKey(ctx, "kiosk", []byte("lab"), false))
	kiosk := openWith(t, dir, testOptions("lab"))
	wantDisk(t, kiosk, "p", data)
	_, lockErr := kiosk.Lock(ctx, "p")
	_, pruneErr := kiosk.Prune(ctx, PruneOptions{Keep: 1})
	for _, err := range []error{lockErr, pruneErr, kiosk.ChangePassphrase(ctx, []byte("mine")), kiosk.AddKey(ctx, "me", []byte("mine"), true),
		kiosk.UpdateProfile(ctx, "p", "boot", func(old []byte) []byte { return old })} {
		wantError(t, err, ErrReadOnly)
	}

	// With write access to the files, a kiosk can encrypt what it likes: first a chunk in another's place.
	at, _ := kiosk.index.find(kiosk.Sum(data).key(), nil)
	path := filepath.Join(dir, at.pack.name())
	stored, err := os.ReadFile(path)
	check(t, err)
	copy(stored[at.start:at.end], kiosk.sealBlob(nil, noise(2, chunkSize)))
	check(t, os.WriteFile(path, stored, 0o644))
	_, err = load(ctx, admin, admin.view.Load().head.Parcels["p"].latest().Disk)
	wantError(t, err, ErrDamaged)

	// Then a head, under the signature of the real one.
	real := admin.view.Load().stored
	forged := append(kiosk.keys.Load().SealObject(keyring.Head, compressor().EncodeAll([]byte(`{"generation":99}`), nil)), real[len(real)-64:]...)
	for _, name := range []string{backend.Head, backend.Head + backend.CopySuffix} {
		check(t, os.WriteFile(filepath.Join(dir, name), forged, 0o644))
	}
	_, err = Open(ctx, dir, testOptions("lab"))
	wantError(t, err, ErrDamaged, "signed")

	// Or a whole store with the same passphrase, which only its identity gives away.
	impostor, pinned := t.TempDir(), testOptions("lab")
	openWith(t, impostor, pinned)
	pinned.ID = admin.ID()
	_, err = Open(ctx, impostor, pinned)
	wantError(t, err, nil, "identity")
}

func TestAStoreWithOnlyItsKeyFileTakesAParcel(t *testing.T) {
	dir, data := t.TempDir(), noise(1, 100)
	open(t, dir)
	for _, name := range []string{backend.Head, backend.Head + backend.CopySuffix, backend.Keys + backend.CopySuffix} {
		check(t, os.Remove(filepath.Join(dir, name)))
	}
	save(t, open(t, dir), "p", data)
	wantDisk(t, open(t, dir), "p", data)
	wantSound(t, open(t, dir))
}
