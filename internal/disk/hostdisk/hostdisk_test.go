package hostdisk

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/transpart/transpart/freeblocks"
	"github.com/transpart/transpart/internal/testing/testenv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fakeSysfs makes files from "path=content" and links from "path>target", both under devices.
func fakeSysfs(t *testing.T, entries ...string) sysfs {
	root := t.TempDir()
	for _, entry := range entries {
		at := strings.IndexAny(entry, "=>")
		path := filepath.Join(root, "devices", entry[:at])
		must(t, os.MkdirAll(filepath.Dir(path), 0o755))
		if entry[at] == '=' {
			must(t, os.WriteFile(path, []byte(entry[at+1:]+"\n"), 0o644))
		} else {
			must(t, os.Symlink(filepath.Join(root, "devices", entry[at+1:]), path))
		}
	}
	return sysfs(root)
}

func TestOnlyBuiltInDisksMayLend(t *testing.T) {
	for name, c := range map[string]struct {
		entries []string
		want    string
	}{
		"SATA":                {[]string{"port/subsystem>pci"}, ""},
		"USB SSD":             {[]string{"port/subsystem>usb"}, "plug-in"},
		"removable":           {[]string{"port/drive/disk/removable=1"}, "plug-in"},
		"NVMe":                {[]string{"port/drive/subsystem>nvme", "port/drive/transport=pcie"}, ""},
		"NVMe on Thunderbolt": {[]string{"port/subsystem>pci", "port/removable=removable"}, "plug-in"},
		"NVMe over TCP":       {[]string{"port/drive/subsystem>nvme", "port/drive/transport=tcp"}, "network"},
		"iSCSI":               {[]string{"port/iscsi_session/name=x"}, "network"},
		"eMMC":                {[]string{"port/drive/subsystem>mmc", "port/drive/type=MMC"}, ""},
		"SD card":             {[]string{"port/drive/subsystem>mmc", "port/drive/type=SD"}, "plug-in"},
		"stacked on USB":      {[]string{"hub/subsystem>usb", "hub/sdb/sdb1/partition=1", "port/drive/disk/slaves/sdb1>hub/sdb/sdb1"}, "plug-in"},
		"read-only":           {[]string{"port/drive/disk/ro=1"}, "read-only"},
		"zoned":               {[]string{"port/drive/disk/queue/zoned=host-managed"}, "zoned"},
	} {
		sys := fakeSysfs(t, append(c.entries, "port/drive/disk/size=100")...)
		if got := node(sys + "/devices/port/drive/disk").unavailable(); (got == "") != (c.want == "") || !strings.Contains(got, c.want) {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestDiscoveryListsHardwareWithAMedium(t *testing.T) {
	entries := []string{"a/sda/size=9", "b/sdb/size=0", "c/sr0/size=9", "d/mmcblk0/size=9", "d/mmcblk0/mmcblk0boot0/size=9"}
	for _, entry := range slices.Clone(entries) {
		disk := filepath.Dir(entry)
		entries = append(entries, disk+"/device>a", "../block/"+filepath.Base(disk)+">"+disk)
	}
	sys := fakeSysfs(t, append(entries, "virtual/loop0/size=9", "../block/loop0>virtual/loop0")...)
	disks, err := sys.disks()
	must(t, err)
	if len(disks) != 2 || disks[0].devicePath() != "/dev/mmcblk0" || disks[1].devicePath() != "/dev/sda" {
		t.Errorf("got %v", disks)
	}
}

func newImage(t *testing.T) string {
	image := filepath.Join(t.TempDir(), "disk.img")
	testenv.Run(t, "mke2fs", "-q", "-t", "ext4", "-b", "4096", image, "32M")
	return image
}

func attachedLoop(t *testing.T, image string) string {
	device := strings.TrimSpace(testenv.Run(t, "losetup", "--find", "--show", image))
	t.Cleanup(func() { testenv.Run(t, "losetup", "--detach", device) })
	return device
}

func open(t *testing.T, path string, exclusive bool) *Host {
	t.Helper()
	host, err := Open([]string{path}, exclusive)
	must(t, err)
	t.Cleanup(host.Close)
	return host
}

func TestWriteAfterTheScanIsNoticed(t *testing.T) {
	for _, path := range []string{newImage(t), attachedLoop(t, newImage(t))} {
		host := open(t, path, true)
		if open(t, path, true).Disks()[0].Unavailable == "" {
			t.Errorf("%s can be held twice", path)
		}
		must(t, checkUnchanged(host.disks))
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		must(t, err)
		defer file.Close()
		_, err = file.WriteAt([]byte("a new file"), 20<<20)
		must(t, err)
		if err := checkUnchanged(host.disks); err == nil || !strings.Contains(err.Error(), "changed after it was scanned") {
			t.Errorf("%s: got %v", path, err)
		}
	}
}

func TestDiskThatWasNotHeldCannotLend(t *testing.T) {
	host := open(t, newImage(t), false)
	report, err := host.Scan(t.Context(), freeblocks.Options{})
	must(t, err)
	_, handover := host.Handover(report.Extents)
	if err := handover(func() error { return nil }); err == nil || !strings.Contains(err.Error(), "not held") {
		t.Errorf("got %v", err)
	}
}

func TestBadNames(t *testing.T) {
	image, pipe := newImage(t), filepath.Join(t.TempDir(), "pipe")
	must(t, syscall.Mkfifo(pipe, 0o600))
	for want, paths := range map[string][]string{
		"there is no disk": {image + ".missing"},
		"neither a disk":   {pipe},
		"the same disk":    {image, attachedLoop(t, image)},
	} {
		if _, err := Open(paths, false); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want %q", paths, err, want)
		}
	}
}
