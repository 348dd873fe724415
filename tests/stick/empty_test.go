package stick_test

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/bytesize"
	"github.com/transpart/transpart/internal/dialog"
	"github.com/transpart/transpart/internal/emulatedpc"
	"github.com/transpart/transpart/internal/testcli"
	"github.com/transpart/transpart/internal/testenv"
	"github.com/transpart/transpart/internal/testguest"
	"github.com/transpart/transpart/internal/testserver"
	"github.com/transpart/transpart/internal/teststick"
	"github.com/transpart/transpart/isr/server"
)

// emptyStick is the least image, as if written to a drive of 2 GiB.
func emptyStick(t *testing.T) string {
	t.Helper()
	stick := filepath.Join(t.TempDir(), "stick.img")
	transpart(t, 0, "", "stick", "--empty", "--out", stick, "--size", "420M")
	must(t, os.Truncate(stick, 2*bytesize.GiB))
	return stick
}

func TestLongEmptyStickPullsFromAServer(t *testing.T) {
	testenv.Long(t)
	const ownPassphrase = "not the server's"
	remote, disk := smallStore(t, 20*bytesize.MiB)
	// QEMU's NAT takes this address for the loopback of the machine that it runs on.
	address := strings.Replace(testserver.Serve(t, remote.Path, server.Options{}).URL, "http://127.0.0.1", "192.168.76.2", 1)
	stick := emptyStick(t)
	pc := person{teststick.Boot(t, emulatedpc.Config{
		Stick: stick, StickBus: emulatedpc.USB2, Screen: emulatedpc.HiddenScreen, Network: "user,model=virtio-net-pci,net=192.168.76.0/24",
	}), t}
	pc.Say(dialog.Layout, "")
	pc.Say(dialog.NewPassphrase, ownPassphrase)
	pc.Say(dialog.SamePassphrase, ownPassphrase)
	pc.Say(dialog.Import, dialog.Pull)
	pc.Must(func(ctx context.Context) error { return pc.AwaitLog(ctx, "eth0 is connected") })
	pc.Say(dialog.Server, address+"/elsewhere")
	expect(t, pc.read(dialog.Server), "no store")
	must(t, pc.Answer(address))
	pc.Say(dialog.ServerSecret, ownPassphrase)
	expect(t, pc.Say(dialog.ServerSecret, testcli.Passphrase), "does not open it")
	expect(t, pc.read(dialog.RemoteParcel), "data", "20 MiB")
	pc.press("ret")
	expect(t, pc.Say(dialog.NothingToLend, dialog.PowerOff), "No disk was found")
	pc.See(dialog.Goodbye)
	pc.Must(pc.SwitchOff)

	exported := filepath.Join(t.TempDir(), "data.img")
	testcli.New(t, stick).Run("export", "--passphrase-file", writeFile(t, ownPassphrase), "data", exported)
	testenv.Run(t, "cmp", exported, writeFile(t, string(disk)))
}

func TestLongEmptyStickImportsFromAnotherDrive(t *testing.T) {
	testenv.Long(t)
	dir := t.TempDir()
	stick, drive, image := emptyStick(t), filepath.Join(dir, "drive.img"), filepath.Join(dir, "My Work.qcow2")
	guest, err := testguest.Image(t.Context())
	must(t, err)
	testenv.Run(t, "qemu-img", "convert", "-O", "qcow2", guest, image)
	testenv.Run(t, "mkfs.fat", "-C", drive, "200000")
	testenv.Run(t, "mcopy", "-i", drive, image, "::")
	before := fingerprint(t, drive)

	pc := person{teststick.Boot(t, emulatedpc.Config{
		Stick: stick, Screen: emulatedpc.HiddenScreen, Disks: []emulatedpc.Disk{{Path: drive, Bus: emulatedpc.USB3}},
	}), t}
	pc.Say(dialog.Layout, "")
	pc.read(dialog.NewPassphrase)
	pc.write("one\n")
	pc.Say(dialog.SamePassphrase, "another")
	expect(t, pc.Say(dialog.NewPassphrase, testcli.Passphrase), "differ")
	pc.Say(dialog.SamePassphrase, testcli.Passphrase)
	expect(t, pc.read(dialog.Import), "My Work.qcow2")
	pc.press("ret")
	pc.read(dialog.Memory)
	must(t, pc.Answer("256M"))
	pc.See(dialog.Importing)
	pc.glance("importing")
	pc.Run(nil)
	pc.look("guest-on-bios", showsGuest)
	pc.Save()
	expect(t, testcli.New(t, stick).Run("log", "My-Work"), "imported", "suspended")
	if fingerprint(t, drive) != before {
		t.Error("the drive that was imported from has changed")
	}
}
