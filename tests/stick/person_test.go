package stick_test

import (
	"context"
	"image"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/emulatedpc"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/teststick"
)

func TestLongPersonCarriesTheirScreenToASecureBootPCWithFastStartup(t *testing.T) {
	testenv.Long(t)
	stick := teststick.New(t)
	// The accent is a character of its own here. The console's keyboard composes it.
	stick.Run("passwd", "--new-passphrase-file", writeFile(t, "cafe\u0301 zu\n"))

	first := person{teststick.Boot(t, emulatedpc.Config{
		Firmware: emulatedpc.UEFI, Stick: stick.Path, Screen: emulatedpc.HiddenScreen,
		Disks: []emulatedpc.Disk{{Path: ownersDisk(t, efiPartition, windows), Bus: emulatedpc.Virtio}},
	}), t}
	first.read(dialog.Layout)
	first.write("g\n") // German
	first.read(dialog.Passphrase)
	first.write("wrong\n")
	expect(t, first.read(dialog.TryAgain), "Caps Lock")
	const onGermanKeys = "caf=e yu\n"
	first.write(onGermanKeys)
	expect(t, first.read(dialog.Consent), "Windows", "lends", "can no longer be recovered")
	first.press("down", "ret")
	first.Run(nil)
	empty := first.look("guest-started", showsGuest)
	first.write("echo Typed on the first PC >/tmp/note; cat /tmp/note\n")
	expect(t, first.Guest("until [ -s /tmp/note ]; do sleep 1; done; cat /tmp/note"), "Typed on the first PC")
	const aLineOfText = 2000 // pixels
	typed := first.look("guest", func(screen *image.RGBA) bool { return difference(empty, screen) > aLineOfText })
	first.Guest("date >/root/unsaved; sync")
	first.press("ctrl-alt-esc")
	expect(t, first.See(dialog.Menu), "saved")
	first.glance("menu")
	first.press("ret")
	first.See(dialog.Saving)
	first.glance("saving")
	expect(t, first.read(dialog.Saved), "Safe to remove", "version 2")
	first.Must(first.SwitchOff)

	asleep := windows
	asleep.Size, asleep.Extra = 200*bytesize.MiB, map[string][]byte{"hiberfil.sys": []byte("HIBR" + strings.Repeat("z", 8188))}
	disk := ownersDisk(t, efiPartition, asleep)
	before := fingerprint(t, disk)
	teststick.Configure(t, stick.Path, "\ufeffLayout = \"DE\"\r\nconsent = \"yes\"\r\n")
	second := person{teststick.Boot(t, emulatedpc.Config{
		Firmware: emulatedpc.SecureBoot, CPU: emulatedpc.OtherCPU(), Stick: stick.Path, Screen: emulatedpc.HiddenScreen,
		Disks: []emulatedpc.Disk{{Path: disk, Bus: emulatedpc.NVMe}},
	}), t}
	second.read(dialog.Passphrase)
	expect(t, second.Log(), "Secure boot enabled")
	second.write(onGermanKeys)
	expect(t, second.read(dialog.NothingToLend), "Fast Startup", "Restart", "full speed")
	// The memory does not wait for a cache.
	second.Must(func(ctx context.Context) error { return second.AwaitLog(ctx, "the memory is loaded") })
	second.press("ret")
	second.Run(nil)
	// The pointer and an echo of the chord may differ.
	second.look("guest-resumed", func(screen *image.RGBA) bool { return difference(typed, screen) < aLineOfText/2 })
	second.Guest("head -c 20000000 /dev/urandom >/root/more; sync")
	must(t, second.PressPower())
	second.See(dialog.Menu)
	second.glance("power-button")
	second.press("ret")
	expect(t, second.See(dialog.Saved), "version 3")
	second.Must(second.SwitchOff)
	if fingerprint(t, disk) != before {
		t.Error("the sleeping PC's disk has changed")
	}

	stick.Run("verify", "--passphrase-file", writeFile(t, "café zu\r\n"))
}

// showsGuest looks for text in the top quarter of a screen that is not the appliance's.
func showsGuest(screen *image.RGBA) bool {
	for i := 0; i < len(screen.Pix)/4; i += 4 {
		if screen.Pix[i] > 100 {
			return !hasHeader(screen)
		}
	}
	return false
}
