package stick_test

import (
	"context"
	"path/filepath"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/emulatedpc"
	"github.com/transpart/transpart/internal/testing/hostfixture"
	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testguest"
	"github.com/transpart/transpart/internal/testing/teststick"
)

func TestLongDebianGoesOnAtASecondPC(t *testing.T) {
	testenv.Long(t)
	teststick.Binary(t)
	image, err := testguest.DebianImage(t.Context())
	must(t, err)
	dir := t.TempDir()
	store, stick := testcli.New(t, filepath.Join(dir, "store")), testcli.New(t, filepath.Join(dir, "stick.img"))
	store.Run("import", "--memory", testguest.DebianMemory, teststick.Parcel, image)
	store.Run("stick", "--out", stick.Path, "--size", "4G")

	// Under KVM in an emulated PC, this guest's boot outlasts the usual patience.
	ctx, stop := context.WithTimeout(t.Context(), 45*time.Minute)
	defer stop()
	begin := func(config emulatedpc.Config, kind hostfixture.Kind) (*teststick.PC, *testguest.Console) {
		config.Stick = stick.Path
		config.Disks = []emulatedpc.Disk{{Path: ownersDisk(t, hostfixture.Volume{Kind: kind, Size: 8 * bytesize.GiB, Label: "owner", Files: 20})}}
		pc := teststick.Boot(t, config)
		must(t, pc.Begin(ctx, emulatedpc.Answers{Passphrase: testcli.Passphrase}))
		expect(t, pc.Transcript(), "Borrowing")
		return pc, testguest.NewConsole(pc.Serial())
	}
	shell := func(guest *testguest.Console, command string) string {
		t.Helper()
		output, err := guest.Run(ctx, command)
		must(t, err)
		return output
	}
	const identity = "cat /proc/1/comm /proc/sys/kernel/random/boot_id; systemctl show --property=MainPID --property=ActiveState job; echo $secret"

	began := time.Now()
	pc, guest := begin(emulatedpc.Config{}, hostfixture.NTFS)
	must(t, guest.Login(ctx))
	t.Logf("The guest reached its shell after %v.", time.Since(began).Round(time.Second))
	shell(guest, "systemd-run --quiet --unit=job sleep 99999; secret=only-in-memory; echo first >/root/journey; sync")
	before := shell(guest, identity)
	expect(t, before, "systemd\n", "ActiveState=active", "only-in-memory")
	pc.Save()

	pc, guest = begin(emulatedpc.Config{Firmware: emulatedpc.UEFI, CPU: emulatedpc.OtherCPU()}, hostfixture.Ext4)
	must(t, guest.Ready(ctx))
	if after := shell(guest, identity); after != before {
		t.Errorf("at the first PC the guest said:\n%s\nand at the second:\n%s", before, after)
	}
	shell(guest, "echo second >>/root/journey; sync")
	pc.Save()

	stick.Run("verify")
	if got := guestFile(t, stick, "/root/journey"); got != "first\nsecond\n" {
		t.Errorf("the guest's file holds %q", got)
	}
}
