package store

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/keyring"
)

// makeFormat1 makes a store like the golden one, whose passphrases cost nothing to try.
func makeFormat1(t *testing.T, location string, options Options) {
	draft := keyring.New(chunkSize, keyring.CheapCost())
	draft.File.Format = 1
	check(t, setPassphrase(draft, firstSlot, []byte(goldenPassphrase), true))
	check(t, setPassphrase(draft, "kiosk", []byte(goldenReadingKey), false))
	keys, err := draft.Finish()
	check(t, err)
	var folder backend.Backend = backend.NewFolder(backend.NewDir(location))
	if options.Via != nil {
		folder = options.Via(folder)
	}
	check(t, folder.Swap(t.Context(), backend.Keys, nil, keys.File.Object))
	options.Passphrase = testOptions(goldenPassphrase).Passphrase
	s := openWith(t, location, options)
	save(t, s, "work", goldenDisk(1))
	save(t, s, "work", goldenDisk(2))
}

func format1(t *testing.T) string {
	dir := t.TempDir()
	makeFormat1(t, dir, Options{})
	return dir
}

func TestAStoreOfFormat1StaysInIt(t *testing.T) {
	dir, ctx := format1(t), t.Context()
	s := openWith(t, dir, testOptions(goldenPassphrase))
	random, err := s.AddRandomKey(ctx, "random", false)
	check(t, err)
	_, err = s.NewRecoveryKey(ctx)
	check(t, err)
	check(t, s.RemoveKey(ctx, "kiosk"))
	check(t, s.ChangePassphrase(ctx, []byte("changed")))
	save(t, s, "work", goldenDisk(3))
	for path := range files(t, dir) {
		if data, _ := os.ReadFile(path); len(data) > 0 && string(data[6:8]) != "\x01\x00" || strings.Contains(string(data), "grant") {
			t.Errorf("%s is not in format 1", path)
		}
	}
	for _, passphrase := range []string{"changed", random} {
		r := pageReader{t: t, dir: dir}
		if r.unlock(passphrase); !slices.Equal(r.disk("work", 3), goldenDisk(3)) {
			t.Error("the disk differs")
		}
	}
}

func TestKeysFromFormat1NeverDieSilently(t *testing.T) {
	dir, ctx := format1(t), t.Context()
	s, kiosk := openWith(t, dir, testOptions(goldenPassphrase)), openWith(t, dir, testOptions(goldenReadingKey))
	recovery, err := s.NewRecoveryKey(ctx)
	check(t, err)
	for label, writes := range map[string]bool{"used": true, "dropped": true, "leaver": false} {
		check(t, s.AddKey(ctx, label, []byte(label), writes))
	}
	w := lock(t, openWith(t, dir, testOptions("used")), "other")
	wantError(t, s.Upgrade(ctx), ErrLocked)
	w.Close()
	id, packs := s.ID(), files(t, filepath.Join(dir, backend.Packs))
	check(t, s.Upgrade(ctx))
	if s.Format() != 2 || s.ID() != id || !maps.Equal(packs, files(t, filepath.Join(dir, backend.Packs))) {
		t.Fatalf("the upgrade gave format %d and identity %s, or changed packs", s.Format(), s.ID())
	}
	openWith(t, dir, testOptions("used"))
	wantError(t, s.RemoveKey(ctx, "leaver"), nil, "kiosk", "nothing was changed")

	options, answers := testOptions(goldenPassphrase), map[string]string{"kiosk": goldenReadingKey, recoverySlot: "used"}
	var asked []string
	options.OlderKey = func(key Key) ([]byte, bool, error) {
		asked = append(asked, key.Label)
		return []byte(answers[key.Label]), key.Label == "dropped", nil
	}
	s = openWith(t, dir, options)
	wantError(t, s.RemoveKey(ctx, "leaver"), nil, "not the passphrase of the key recovery")
	old, before := openWith(t, dir, testOptions("dropped")).keys.Load(), files(t, dir)
	putFiles(t, dir, s.keys.Load().File.Object, keyFiles...) // as if that had not given it its pair
	asked, answers[recoverySlot] = nil, strings.ToLower(recovery)
	check(t, s.RemoveKey(ctx, "leaver"))
	if !slices.Equal(asked, []string{"kiosk", recoverySlot, "dropped"}) || s.SignerID() == id {
		t.Errorf("it asked about %v, and the signer is %s", asked, s.SignerID())
	}
	save(t, s, "work", noise(1, 100))
	wantShutOut(t, old, s, dir, before)
	wantDisk(t, kiosk, "work", noise(1, 100))
	for _, passphrase := range []string{goldenPassphrase, goldenReadingKey, recovery, "used"} {
		wantDisk(t, openWith(t, dir, testOptions(passphrase)), "work@2", goldenDisk(2))
	}
	for _, passphrase := range []string{"dropped", "leaver"} {
		_, err := Open(ctx, dir, testOptions(passphrase))
		wantError(t, err, ErrWrongPassphrase, "recovery key")
	}
}
