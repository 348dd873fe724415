package stick_test

import (
	"path/filepath"
	"testing"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/testing/hostfixture"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/teststick"
)

var smallLinux = hostfixture.Volume{Kind: hostfixture.Ext4, Size: 100 * bytesize.MiB, Files: 5}

func TestWrongPassphraseChangesNoByte(t *testing.T) {
	store, _ := smallStore(t, bytesize.MiB)
	stick, disk := filepath.Join(t.TempDir(), "stick.img"), ownersDisk(t, smallLinux)
	store.Run("stick", "--out", stick, "--size", "420M")
	before := fingerprint(t, stick) + fingerprint(t, disk)
	expect(t, transpart(t, 1, "", "try", "--headless", "--stick", stick, "--disk", disk, "--passphrase-file", writeFile(t, "another\n")),
		"transpart: Wrong passphrase", "Check Caps Lock", "Safe to remove")
	if fingerprint(t, stick)+fingerprint(t, disk) != before {
		t.Error("the stick or the disk has changed")
	}
}

func TestFullStickStartsNothing(t *testing.T) {
	store, _ := smallStore(t, bytesize.MiB) // its guest has more memory than the stick has room
	stick, disk := filepath.Join(t.TempDir(), "stick.img"), ownersDisk(t, smallLinux)
	store.Run("stick", "--out", stick, "--size", "420M")
	teststick.Configure(t, stick, `min-size = "64M"`)
	before := store.Run("log", "data") + fingerprint(t, disk)
	expect(t, transpart(t, 1, "", "try", "--headless", "--stick", stick, "--disk", disk), "transpart: The stick is full", "transpart prune")
	if transpart(t, 0, "", "log", "--store", stick, "data")+fingerprint(t, disk) != before {
		t.Error("the parcel or the disk has changed")
	}
}

func TestLongPCWithNothingToLendRunsFromTheStick(t *testing.T) {
	testenv.Long(t)
	stick, disk := teststick.New(t), ownersDisk(t, smallLinux)
	before := fingerprint(t, disk)
	expect(t, transpart(t, 0, "", "try", "--headless", "--stick", stick.Path, "--disk", disk, "--suspend-after", "5s"),
		"nothing to lend", "1 GiB is needed", "free some space", "Safe to remove")
	if fingerprint(t, disk) != before {
		t.Error("the disk has changed")
	}
	expect(t, stick.Run("log", teststick.Parcel), "suspended")
}
