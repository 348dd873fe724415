package store

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// goldenStore2 may be made again, by `go test ./isr/store -run Format2 -golden`,
// until a release has written format 2. Its made-up keys lie beside it.
const goldenStore2 = "testdata/format-2"

var remakeGolden = flag.Bool("golden", false, "write "+goldenStore2+" anew")

func goldenKey(t *testing.T, label string) string {
	key, err := os.ReadFile(goldenStore2 + "." + label)
	check(t, err)
	return strings.TrimSpace(string(key))
}

func goldenRandomKey(t *testing.T) string { return goldenKey(t, "kiosk") }

func copyOf(t *testing.T, store string) string {
	dir := filepath.Join(t.TempDir(), "store")
	check(t, os.CopyFS(dir, os.DirFS(store)))
	return dir
}

// makeGoldenStore2 leaves blobs under three data keys, and two signers.
func makeGoldenStore2(t *testing.T) {
	ctx := t.Context()
	check(t, os.RemoveAll(goldenStore2))
	s := openWith(t, goldenStore2, testOptions("the first passphrase"))
	recovery, err := s.NewRecoveryKey(ctx)
	check(t, err)
	kiosk, err := s.AddRandomKey(ctx, "kiosk", false)
	check(t, err)
	check(t, s.AddKey(ctx, "guest", []byte("a guest"), false))
	save(t, s, "work", goldenDisk(1))
	check(t, s.RemoveKey(ctx, "guest"))
	save(t, s, "work", goldenDisk(2))
	check(t, s.ChangePassphrase(ctx, []byte(goldenPassphrase)))
	save(t, s, "work", goldenDisk(3))
	check(t, s.UpdateProfile(ctx, "work", "example", func([]byte) []byte { return []byte("a profile") }))

	for label, key := range map[string]string{recoverySlot: recovery, "kiosk": kiosk, "id": s.ID()} {
		check(t, os.WriteFile(goldenStore2+"."+label, []byte(key+"\n"), 0o644))
	}
	check(t, s.Close())
	for _, name := range []string{"locks", "pins", ballastFile} {
		check(t, os.RemoveAll(filepath.Join(goldenStore2, name)))
	}
}

func TestTheStoreOfFormat2StillWorks(t *testing.T) {
	if *remakeGolden {
		makeGoldenStore2(t)
	}
	dir := copyOf(t, goldenStore2)
	for passphrase, writes := range map[string]bool{goldenPassphrase: true, goldenKey(t, recoverySlot): true, goldenRandomKey(t): false} {
		options := testOptions(passphrase)
		options.ID = goldenKey(t, "id")
		s := openWith(t, dir, options)
		if s.Format() != 2 || s.Writable() != writes || s.SignerID() == s.ID() {
			t.Errorf("%q opens format %d with %+v", passphrase, s.Format(), s.Keys())
		}
		wantSound(t, s)
		for i, ref := range []string{"work@1", "work@2", "work@3"} {
			wantDisk(t, s, ref, goldenDisk(i+1))
		}
		if profile, err := s.Profile(t.Context(), "work", "example"); string(profile) != "a profile" {
			t.Errorf("the profile is %q, %v", profile, err)
		}
	}
	s := openWith(t, dir, testOptions(goldenPassphrase))
	check(t, s.RemoveKey(t.Context(), "kiosk"))
	save(t, s, "work", goldenDisk(2))
	pruneTo(t, s, PruneOptions{Keep: 1})
	wantDisk(t, openWith(t, dir, testOptions(goldenKey(t, recoverySlot))), "work", goldenDisk(2))
}
