package store

import (
	"slices"
	"strings"
	"testing"
)

func backUp(t *testing.T, original *Store, passphrase string) (dir string, labels []string) {
	t.Helper()
	dir, options := t.TempDir(), testOptions(passphrase)
	options.BackupOf = original
	backup := openWith(t, dir, options)
	_, err := original.Transfer(t.Context(), Ref{Name: "work"}, backup, TransferOptions{Latest: true})
	check(t, err)
	for _, key := range backup.Keys() {
		labels = append(labels, key.Label)
	}
	return dir, labels
}

func TestABackupHasTheKeyInUseAndTheRecoveryKey(t *testing.T) {
	dir, ctx, data := t.TempDir(), t.Context(), noise(1, 100)
	s := open(t, dir)
	save(t, s, "work", data)
	recovery, err := s.NewRecoveryKey(ctx)
	check(t, err)
	check(t, s.AddKey(ctx, "laptop", []byte("laptop"), true))
	check(t, s.AddKey(ctx, "kiosk", []byte("kiosk"), false))
	check(t, s.ChangePassphrase(ctx, []byte("owner")))
	for _, c := range []struct {
		inUse, given string
		labels       []string
	}{
		{"owner", "owner", []string{firstSlot, recoverySlot}},
		{"laptop", "laptop", []string{"laptop", recoverySlot}},
		{recovery, recovery, []string{recoverySlot}},
		{"owner", "another", []string{firstSlot}},
		{"owner", "laptop", []string{firstSlot}},
		{"kiosk", "kiosk", []string{firstSlot}},
	} {
		original := openWith(t, dir, testOptions(c.inUse))
		backup, labels := backUp(t, original, c.given)
		if !slices.Equal(labels, c.labels) {
			t.Fatalf("%+v: the backup has the keys %v", c, labels)
		}
		hasRecovery := slices.Contains(labels, recoverySlot)
		for _, passphrase := range []string{"owner", "laptop", "kiosk", "another", recovery} {
			if passphrase == c.given || passphrase == recovery && hasRecovery {
				wantSaved(t, openWith(t, backup, testOptions(passphrase)), "work", data)
			} else if _, err := Open(ctx, backup, testOptions(passphrase)); err == nil || strings.Contains(err.Error(), "recovery key") != hasRecovery {
				t.Errorf("%+v: %s gives %v", c, passphrase, err)
			}
		}
		opened := openWith(t, backup, testOptions(c.given))
		if _, err := original.keys.Load().OpenHead(opened.view.Load().stored); err == nil || opened.ID() == s.ID() || opened.SignerID() != opened.ID() {
			t.Errorf("%+v: the backup has keys or an identity of the original", c)
		}
		for _, id := range []string{s.ID(), s.SignerID()} {
			options := testOptions(c.given)
			options.ID = id
			_, err = Open(ctx, backup, options)
			wantError(t, err, nil, "identity")
		}
	}

	// The recovery key outlasts a rekey there, and goes on to a backup of the backup.
	first, _ := backUp(t, s, "owner")
	backup := openWith(t, first, testOptions("owner"))
	check(t, backup.ChangePassphrase(ctx, []byte("later")))
	second, _ := backUp(t, backup, "later")
	check(t, openWith(t, second, testOptions(recovery)).ChangePassphrase(ctx, []byte("found again")))
	wantSaved(t, openWith(t, second, testOptions("found again")), "work", data)
}

func TestARecoveryKeyOfFormat1IsCarriedOnceItIsGiven(t *testing.T) {
	dir, options := format1(t), testOptions(goldenPassphrase)
	s := openWith(t, dir, options)
	recovery, err := s.NewRecoveryKey(t.Context())
	check(t, err)
	if _, labels := backUp(t, s, goldenPassphrase); len(labels) != 1 {
		t.Errorf("without it the backup has the keys %v", labels)
	}
	options.OlderKey = func(Key) ([]byte, bool, error) { return []byte(recovery), false, nil }
	backup, _ := backUp(t, openWith(t, dir, options), goldenPassphrase)
	wantDisk(t, openWith(t, backup, testOptions(recovery)), "work", goldenDisk(2))
}
