package stick_test

import (
	"context"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/emulatedpc"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testguest"
	"github.com/transpart/transpart/internal/testing/teststick"
)

func finish(pc *teststick.PC) (text string) {
	text = pc.See(dialog.Saved)
	pc.Must(pc.SwitchOff)
	return text
}

// checkpoint waits until all that the guest has written is on the stick.
func checkpoint(t *testing.T, pc *teststick.PC) {
	t.Helper()
	pc.Guest("sync")
	for saved := false; !saved; pc.See(dialog.Running) {
		_, port := pc.Serial()
		_, err := port.Write([]byte{dialog.MenuKey})
		must(t, err)
		saved = strings.Contains(pc.Say(dialog.Menu, dialog.Back), "All changes")
	}
}

func TestLongCrashOffersBothWaysOn(t *testing.T) {
	testenv.Long(t)
	stick, disk := teststick.New(t), ownersDisk(t, linux)
	teststick.Configure(t, stick.Path, `checkpoint = "2s"`)
	config := emulatedpc.Config{Stick: stick.Path, Disks: []emulatedpc.Disk{{Path: disk}}}

	t.Log("A low battery suspends the guest by itself.")
	pc := bootInspected(t, config)
	pc.Run(nil)
	pc.Guest("in_memory=remembered")
	pc.inside("cd /sys/class/power_supply && mount -t tmpfs battery . && cd $PWD && mkdir BAT0 && cd BAT0 && " +
		"echo Battery >type && echo Discharging >status && echo 3 >capacity")
	expect(t, finish(pc.PC), "battery", "version 2")

	t.Log("When the appliance itself dies, the user gets a page and a log.")
	pc = bootInspected(t, config)
	pc.Run(nil)
	pc.Guest("echo private words >/root/newest")
	checkpoint(t, pc.PC)
	pc.inside("echo saving " + teststick.Parcel + " failed >/dev/kmsg; kill -ABRT $(pidof transpart)")
	expect(t, pc.See(dialog.Failure), "crashed", "last checkpoint", layout.LogFile)
	pc.Must(pc.SwitchOff)
	log := testenv.Run(t, "mtype", "-i", teststick.BootPartition(stick.Path), "::"+layout.LogFile)
	expect(t, log, "goroutine", "page consent", "saving (parcel) failed")
	if strings.Contains(log, testcli.Passphrase) || strings.Contains(log, "private words") {
		t.Error("the log has a secret")
	}
	twin := filepath.Join(t.TempDir(), "twin.img")
	testenv.Run(t, "cp", "--sparse=always", stick.Path, twin)

	t.Log("Resuming goes back to the suspended memory, and keeps the checkpoint.")
	pc = bootInspected(t, config)
	pc.Run(map[dialog.ID]string{dialog.Recovery: dialog.Resume})
	expect(t, pc.Guest("echo $in_memory; ls /root/newest || echo absent"), "remembered", "absent")
	pc.Save()
	expect(t, stick.Run("log", teststick.Parcel), "recovered")

	t.Log("Booting has the newest files. A guest that powers off is saved without memory.")
	config.Stick = twin
	pc = bootInspected(t, config)
	pc.Run(map[dialog.ID]string{dialog.Recovery: dialog.Boot, dialog.Consent: dialog.Decline})
	expect(t, pc.Guest("echo ${in_memory:-forgotten}; cat /root/newest"), "forgotten", "private words")
	must(t, pc.Answer("poweroff"))
	expect(t, finish(pc.PC), "boots afresh")
}

func TestLongStickFillsUp(t *testing.T) {
	testenv.Long(t)
	stick := filepath.Join(t.TempDir(), "small.img")
	teststick.New(t).Run("stick", "--out", stick, "--size", "630M")
	teststick.Configure(t, stick, `checkpoint = "2s"`)
	pc := bootInspected(t, emulatedpc.Config{Stick: stick, Disks: []emulatedpc.Disk{{Path: ownersDisk(t, linux)}}})
	pc.Run(nil)
	expect(t, pc.Transcript(), "The stick is nearly full", "prune")
	must(t, pc.Answer("head -c 60000000 /dev/urandom >/root/big; sync"))
	expect(t, pc.Say(dialog.Notice, ""), "store is full")
	pc.Save()
	expect(t, testcli.New(t, stick).Run("log", teststick.Parcel), "suspended")
}

func TestLongOldVersionsMakeRoomOnAFullStick(t *testing.T) {
	testenv.Long(t)
	store, _ := smallStore(t, 60*bytesize.MiB)
	for range 2 {
		store.Run("import", "--memory", "64M", "data", writeFile(t, strings.Repeat("a small disk    ", 4096)))
	}
	stick := filepath.Join(t.TempDir(), "stick.img")
	store.Run("stick", "--out", stick, "--size", "485M")
	pc := bootInspected(t, emulatedpc.Config{Stick: stick})
	pc.Say(dialog.Passphrase, testcli.Passphrase)
	expect(t, pc.Say(dialog.StoreFull, dialog.Prune), "old versions for good (1)")
	pc.Must(func(ctx context.Context) error { return pc.Begin(ctx, emulatedpc.Answers{}) })
	pc.Save()
	if log := testcli.New(t, stick).Run("log", "data"); strings.Count(log, "imported") != 2 || !strings.Contains(log, "suspended") {
		t.Errorf("two imports and the suspend should be left:\n%s", log)
	}
}

func TestLongUEFIGuestSuspendedUnderEmulationBootsAfresh(t *testing.T) {
	testenv.Long(t)
	stick := teststick.New(t)
	image, err := testguest.UEFIImage(t.Context())
	must(t, err)
	stick.Run("import", "--memory", "256M", "modern", image)
	desktop := stick.Start("run", false, "--emulate", "modern")
	desktop.Until("the guest prints", func() bool { return desktop.Console.Transcript() != "" })
	desktop.Stop()

	pc := bootInspected(t, emulatedpc.Config{Stick: stick.Path, StickBus: emulatedpc.UAS})
	pc.Say(dialog.Passphrase, testcli.Passphrase)
	expect(t, pc.Say(dialog.Parcel, "modern"), teststick.Parcel)
	expect(t, pc.Say(dialog.CannotResume, dialog.Boot), "under emulation", "stays on the stick")
	pc.Run(nil)
	pc.Guest("ls /sys/firmware/efi")
	expect(t, pc.Log(), ": uas")
	pc.Save()
	if log := stick.Run("log", "modern"); strings.Count(log, "suspended") != 2 {
		t.Errorf("the parcel lacks one of its two suspended versions:\n%s", log)
	}
}

func TestLongPCWithoutVirtualisationSaysHowToSwitchItOn(t *testing.T) {
	testenv.Long(t)
	stick := teststick.New(t)
	pc := person{teststick.Boot(t, emulatedpc.Config{
		Stick: stick.Path, CPU: "Nehalem", Screen: emulatedpc.HiddenScreen,
	}), t}
	pc.Say(dialog.Layout, "")
	pc.Say(dialog.Passphrase, testcli.Passphrase)
	expect(t, pc.read(dialog.NoKVM), "firmware", "BitLocker", "Go on slowly")
	must(t, pc.PressPower())
	expect(t, pc.read(dialog.Goodbye), "Safe to remove")
	pc.Must(pc.SwitchOff)
}

func TestLongCopyOfTheStickIsNotGuessedAt(t *testing.T) {
	testenv.Long(t)
	stick, twin := emptyStick(t), filepath.Join(t.TempDir(), "twin.img")
	testenv.Run(t, "cp", "--sparse=always", stick, twin)
	// The copy is on the faster bus, so it is there first.
	pc := teststick.Boot(t, emulatedpc.Config{Stick: stick, StickBus: emulatedpc.USB2, Disks: []emulatedpc.Disk{{Path: twin, Bus: emulatedpc.USB3}}})
	expect(t, pc.See(dialog.FindStick), "Two copies")
	_, err := pc.Monitor("device_del disk0")
	must(t, err)
	pc.Say(dialog.Layout, "")
	pc.See(dialog.NewPassphrase)
}

func TestLongDamagedSystemGivesAPageAndALog(t *testing.T) {
	testenv.Long(t)
	stick := emptyStick(t)
	testenv.Run(t, "mcopy", "-o", "-i", teststick.BootPartition(stick), writeFile(t, "rot"), "::"+layout.RootFile)
	pc := person{teststick.Boot(t, emulatedpc.Config{Stick: stick, Screen: emulatedpc.HiddenScreen}), t}
	expect(t, pc.read(dialog.Failure), "system cannot be loaded", "stick --update")
	pc.press("ret")
	pc.Must(pc.Wait)
	expect(t, testenv.Run(t, "mtype", "-i", teststick.BootPartition(stick), "::"+layout.LogFile), "mounting "+layout.RootFile)
}

func TestLongRescueShellIsInTheBootMenu(t *testing.T) {
	testenv.Long(t)
	stick := emptyStick(t)
	pc := person{teststick.Boot(t, emulatedpc.Config{Stick: stick, Screen: emulatedpc.HiddenScreen}), t}
	console := testguest.NewConsole(pc.Serial())
	pc.Must(func(ctx context.Context) error {
		for pc.Log() == "" && ctx.Err() == nil { // until the kernel speaks
			pc.press("s")
		}
		if _, err := console.WaitFor(ctx, "$ "); err != nil {
			return err
		}
		must(t, pc.Answer("ls /bbin /usr/bin"))
		if _, err := console.WaitFor(ctx, "qemu-img"); err != nil {
			return err
		}
		_, err := console.WaitFor(ctx, "$ ") // the shell drops what is typed ahead
		return err
	})
	must(t, pc.Answer("exit"))
	pc.Must(pc.Wait)
	expect(t, pc.Log(), "the shell has ended", "reboot: Power down")
}
