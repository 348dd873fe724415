package stick_test

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/emulatedpc"
	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testguest"
	"github.com/transpart/transpart/internal/testing/testserver"
	"github.com/transpart/transpart/internal/testing/teststick"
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

func TestLongEmptyStickImportsAGuestThatHasPointerAndSound(t *testing.T) {
	testenv.Long(t)
	dir := t.TempDir()
	stick, drive, image := emptyStick(t), filepath.Join(dir, "drive.img"), filepath.Join(dir, "My Work.qcow2")
	guest, err := testguest.Image(t.Context())
	must(t, err)
	testenv.Run(t, "qemu-img", "convert", "-O", "qcow2", guest, image)
	testenv.Run(t, "mkfs.fat", "-C", drive, "200000")
	testenv.Run(t, "mcopy", "-i", drive, image, "::")
	before, recording := fingerprint(t, drive), filepath.Join(dir, "speakers.wav")

	pc := person{teststick.Boot(t, emulatedpc.Config{
		Stick: stick, Screen: emulatedpc.HiddenScreen, Disks: []emulatedpc.Disk{{Path: drive, Bus: emulatedpc.USB3}},
		Options: []string{"-audiodev", "wav,id=speakers,path=" + recording, "-device", "ich9-intel-hda", "-device", "hda-output,audiodev=speakers"},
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

	pc.Guest("echo >/dev/tty3") // Linux switches only to a console that has been opened
	pc.press("ctrl-alt-f3")
	pc.Guest("until grep tty3 /sys/class/tty/tty0/active; do sleep 1; done")
	pc.Guest("modprobe -a xhci_pci usbhid hid_generic evdev snd_hda_intel snd_hda_codec_generic snd_pcm_oss; " +
		"until [ -c /dev/dsp ] && [ -c /dev/input/mouse0 ]; do sleep 1; done; cat /dev/input/$(basename /sys/class/input/mouse0/device/event*) >/tmp/events & sleep 1")
	pc.Must(func(ctx context.Context) error {
		const leftButtonDown = "0001 0110 0001"
		for !strings.Contains(pc.Guest("od -An -tx2 -w24 /tmp/events"), leftButtonDown) && ctx.Err() == nil {
			_, errDown := pc.Monitor("mouse_button 1")
			_, errUp := pc.Monitor("mouse_button 0")
			must(t, errDown, errUp)
		}
		return ctx.Err()
	})
	// The guest's mixer is muted, so what shows is that the PC's card plays, not what it plays.
	silent, errSilent := os.Stat(recording)
	pc.Guest("head -c 24000 /dev/urandom >/dev/dsp")
	played, errPlayed := os.Stat(recording)
	if must(t, errSilent, errPlayed); silent.Size() > 4096 || played.Size() < 44100 {
		t.Errorf("the speakers got %d bytes before the guest played, and %d after", silent.Size(), played.Size())
	}
	pc.Save()
	expect(t, testcli.New(t, stick).Run("log", "My-Work"), "imported", "suspended")
	if fingerprint(t, drive) != before {
		t.Error("the drive that was imported from has changed")
	}
}
