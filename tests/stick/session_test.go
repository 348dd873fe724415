package stick_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/emulatedpc"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/teststick"
)

func storePartition(stick string) string { return fmt.Sprint(stick, "?offset=", layout.StoreOffset) }

// One session meets all of this, since each boot is slow.
func TestEventfulSession(t *testing.T) {
	stick, other := teststick.New(t), filepath.Join(t.TempDir(), "other.img")
	testenv.Run(t, teststick.Binary(t), "stick", "--empty", "--out", other, "--size", "420M")
	teststick.Configure(t, stick.Path, "checkpoint = \"2s\"\nswapp = \"1G\"\n")
	must(t, os.Truncate(stick.Path, 5*bytesize.GiB)) // as if written to a larger drive
	pc := bootInspected(t, emulatedpc.Config{
		Stick: stick.Path,
		Disks: []emulatedpc.Disk{
			{Path: other, Bus: emulatedpc.USB2},
			{Path: ownersDisk(t, linux), Bus: emulatedpc.AHCI},
			{Path: ownersDisk(t, windows), Bus: emulatedpc.NVMe},
		},
		// The only thing on this network is a program that QEMU starts.
		Network: "user,model=e1000e,restrict=on,net=192.168.76.0/24,guestfwd=tcp:192.168.76.100:7-cmd:echo the wired link works",
	})
	menu := func(key string) { pc.Must(func(ctx context.Context) error { return pc.Choose(ctx, key) }) }

	t.Log("The stick comes late, and another one that is there is not taken for it.")
	must(t, pc.PullStick())
	pc.See(dialog.FindStick)
	pc.Must(pc.PlugStick)
	expect(t, pc.Say(dialog.BadSettings, ""), `Did you mean "swap"?`)

	t.Log("The disks are scanned before the passphrase is in. Only the fast one lends, and only what the session can use.")
	pc.See(dialog.Passphrase)
	pc.Must(func(ctx context.Context) error { return pc.AwaitLog(ctx, "scanned") })
	must(t, pc.Answer(testcli.Passphrase))
	consent := pc.Say(dialog.Consent, dialog.Borrow)
	expect(t, consent, "Borrow 1.5 GiB", "Windows  ntfs  1.5 GiB: lends 1.", "plug-in")
	pc.Run(nil)

	t.Log("QEMU is unprivileged, and has and can get no disk.")
	expect(t, pc.inside("qemu=$(pidof qemu-system-x86_64); cat /proc/$qemu/status"),
		"Uid:\t65534\t65534\t65534\t65534", "Gid:\t65534\t65534\t65534\t65534", "CapPrm:\t0000000000000000", "NoNewPrivs:\t1", "Seccomp:\t2")
	if open := pc.inside("ls -lL /proc/$qemu/fd/ | grep ^b; ls -l /proc/$qemu/fd/ | grep -e /run/stick -e /run/cache; true"); open != "" {
		t.Errorf("QEMU has these open:\n%s", open)
	}
	const tryAll = `for f in /dev/sd* /dev/nvme0n* /dev/dm-* /run/stick/data/store/keys; do %s head -c1 $f >/dev/null 2>&1 && echo $f; done; true`
	expect(t, pc.inside(fmt.Sprintf(tryAll, "")), "/dev/sda", "/dev/nvme0n1", "/dev/dm-", "store/keys")
	expect(t, pc.inside("nsenter -S 65534 -G 65534 id"), "uid=65534")
	if opened := pc.inside(fmt.Sprintf(tryAll, "nsenter -S 65534 -G 65534")); opened != "" {
		t.Errorf("QEMU's user can open:\n%s", opened)
	}

	t.Log("The guest reaches the PC's network.")
	pc.Must(func(ctx context.Context) error { return pc.AwaitLog(ctx, "eth0 is connected") })
	expect(t, pc.Guest("modprobe virtio_net; ifconfig eth0 10.0.2.15 up; route add default gw 10.0.2.2; sleep 5 | nc 192.168.76.100 7"), "the wired link works")

	t.Log("The other drive is handed to the guest, and taken back.")
	pc.Guest("for m in xhci_pci usb_storage sd_mod vfat nls_cp437 nls_ascii nls_utf8; do modprobe $m; done")
	menu(dialog.HandOver)
	offered := strings.Split(pc.See(dialog.Drives), "\n")
	if len(offered) != 6 { // the title, a sentence, the drive twice, and two ways out
		t.Fatalf("offered: %q", offered)
	}
	must(t, pc.Answer(strings.Fields(offered[2])[0]))
	pc.See(dialog.Running)
	pc.Guest("until [ -b /dev/sda2 ]; do sleep 1; done; mount /dev/sda2 /mnt && echo carried >/mnt/moved.txt && umount /mnt")
	menu(dialog.TakeBack)
	expect(t, pc.Say(dialog.Notice, ""), "can be pulled out")
	pc.See(dialog.Running)

	t.Log("The stick is pulled out. The guest works on, and suspending waits for the stick.")
	must(t, pc.PullStick())
	pc.Say(dialog.StickMissing, dialog.Back)
	pc.See(dialog.Running)
	pc.Guest("echo written without the stick >/root/meanwhile; sync")
	menu(dialog.Suspend)
	pc.See(dialog.StickMissing)
	pc.Must(pc.PlugStick)
	pc.Must(func(ctx context.Context) error {
		_, err := pc.Finish(ctx)
		return err
	})

	expect(t, testenv.Run(t, "mtype", "-i", teststick.BootPartition(other), "::moved.txt"), "carried")
	expect(t, testenv.Run(t, "sfdisk", "--verify", stick.Path), "No errors detected")
	expect(t, testenv.Run(t, "e2fsck", "-f", "-n", storePartition(stick.Path)),
		fmt.Sprintf("/%d blocks", (5*bytesize.GiB-layout.StoreOffset-bytesize.MiB)/4096))
	stick.Run("verify")
	expect(t, guestFile(t, stick, "/root/meanwhile"), "written without the stick")
}
