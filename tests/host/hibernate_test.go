package host

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/transpart/transpart/freeblocks"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/emulatedpc"
	"github.com/transpart/transpart/internal/testing/hostfixture"
	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/teststick"
	"github.com/transpart/transpart/internal/testing/testvm"
)

const swapSize = 128 * mib

func TestLongLinuxAsleepInASwapPartition(t *testing.T) {
	testenv.Long(t)
	system := ownersDisk(t, hostfixture.Volume{Kind: hostfixture.Ext4, Size: 64 * mib, Files: 5}, hostfixture.Volume{Kind: hostfixture.Swap, Size: swapSize})
	sleepThroughASession(t, system, "/dev/vda2", testvm.Config{WakeFrom: "/dev/vda2"})
}

func TestLongLinuxAsleepInASwapFile(t *testing.T) {
	testenv.Long(t)
	system := ownersDisk(t, hostfixture.Volume{
		Kind: hostfixture.Ext4, Size: 600 * mib, Files: 5, // large enough for blocks of one page
		Extra: map[string][]byte{"swapfile": bytes.Repeat([]byte{1}, swapSize)}, // zeros would become holes
	})
	root := fmt.Sprint(system.Path, "?offset=", system.Offset(1))
	wantIn(t, strings.Join(strings.Fields(testenv.Run(t, "dumpe2fs", "-h", root)), " "), "Block size: 4096")
	page, err := strconv.ParseInt(strings.TrimSpace(testenv.Run(t, "debugfs", "-R", "bmap /swapfile 0", root)), 10, 64)
	must(t, err)
	sleepThroughASession(t, system, "/system/swapfile", testvm.Config{WakeFrom: "/dev/vda1", WakeOffset: page})
}

// sleepThroughASession hibernates a Linux that has its system and a data volume
// mounted. A third volume is clean, so that only the veto keeps it from lending.
func sleepThroughASession(t *testing.T, system *hostfixture.Disk, swap string, wake testvm.Config) {
	volume := hostfixture.Volume{Kind: hostfixture.Ext4, Size: 128 * mib, Files: 10}
	data := ownersDisk(t, volume, volume)
	images := []string{system.Path, data.Path}
	awake := testvm.Config{Disks: testvm.Disks(images...), MemoryMiB: 256, Bare: true}
	linux := testvm.Boot(t, awake)
	linux.Run(t, "mkdir /system /data", "mount -t ext4 /dev/vda1 /system", "mount -t ext4 /dev/vdb1 /data",
		"[ -b "+swap+" ] || mkswap "+swap, "swapon "+swap,
		fmt.Sprintf("echo %d >/sys/power/resume_offset; echo %s >/sys/power/resume", wake.WakeOffset, wake.WakeFrom),
		"exec 3>/data/letter; echo begun >&3; thought=remembered")
	linux.Stop(t, "echo shutdown >/sys/power/disk; echo disk >/sys/power/state || { dmesg; poweroff -f; }")

	scan := func() freeblocks.Report {
		return parseReport(t, testenv.Run(t, testenv.Binary(t), append([]string{"scan", "--json"}, images...)...))
	}
	asleep := scan()
	if asleep.Veto == nil || asleep.Veto.Reason != freeblocks.Hibernated || len(asleep.Extents) > 0 {
		t.Fatalf("the scan of a sleeping PC gave %+v. Its console:\n%s", asleep, linux.Console.Transcript())
	}
	before := hashes(t, images...)
	stick := teststick.New(t)
	configure(t, stick.Path, "consent = \"yes\"\nmin-size = \"64M\"\n")
	pc := teststick.Boot(t, emulatedpc.Config{Stick: stick.Path, Disks: []emulatedpc.Disk{{Path: system.Path}, {Path: data.Path, Bus: emulatedpc.NVMe}}})
	pc.Say(dialog.Passphrase, testcli.Passphrase)
	page := pc.Say(dialog.NothingToLend, dialog.OK)
	for part := range strings.SplitSeq(asleep.Veto.Message, system.Path) { // the appliance has its own name for the disk
		wantIn(t, page, part)
	}
	pc.Must(func(ctx context.Context) error { return pc.Begin(ctx, emulatedpc.Answers{}) })
	pc.Save()
	if !slices.Equal(hashes(t, images...), before) {
		t.Fatal("the session changed the sleeping PC's disks")
	}

	awake.WakeFrom, awake.WakeOffset = wake.WakeFrom, wake.WakeOffset
	linux = testvm.Boot(t, awake)
	if got := linux.Run(t, "echo $thought >&3; exec 3>&-", "umount /data; mount -t ext4 /dev/vdb1 /data", "echo $(cat /data/letter)"); got != "begun remembered" {
		t.Errorf("after waking, the letter reads %q", got)
	}
	linux.Run(t, "rm /data/letter", "swapoff "+swap, "umount /data /system")
	linux.PowerOff(t)
	must(t, data.CheckFiles(t.Context()))
	testenv.Run(t, "e2fsck", "-fn", fmt.Sprint(system.Path, "?offset=", system.Offset(1)))
	if report := scan(); report.Veto != nil || report.TotalBytes < 64*mib {
		t.Errorf("once shut down the same PC should lend, but: %+v", report)
	}
}
