package main

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/transpart/transpart/internal/tools/debian"
)

// The lists name modules, or with a slash whole folders of the kernel's tree.

// earlyDrivers go into the initramfs. They reach the stick wherever it is
// plugged in, and a keyboard for when it cannot be found.
var earlyDrivers = []string{
	"drivers/usb/host/", "usb_storage", "uas", "ums_realtek", "sd_mod",
	"ahci", "ata_piix", "nvme", "vmd", "virtio_blk", "virtio_scsi",
	"mmc_block", "sdhci_pci", "sdhci_acpi", "rtsx_pci_sdmmc", "rtsx_usb_sdmmc",
	"usbhid", "hid_generic", "evdev", "button",
	"vfat", "nls_cp437", "nls_ascii", "nls_utf8", "loop", "squashfs",
}

// lateDrivers join them in the compressed root. There is no graphics driver:
// most need firmware that Debian's main archive lacks, and would take the
// firmware's framebuffer away before they fail.
var lateDrivers = []string{
	// Disks, and the filesystems of the stick and of drives to import from.
	"drivers/ata/", "drivers/usb/storage/", "mpt3sas", "megaraid_sas", "smartpqi", "hpsa", "aacraid", "isci", "ufshcd_pci", "vmw_pvscsi",
	"ext4", "crc32c_generic", "crc32c_intel", "exfat", "ntfs3", "efivarfs",
	// The borrowed device.
	"dm_crypt", "dm_mirror", "dm_zero", "xts", "ecb", "aesni_intel",
	"kvm_intel", "kvm_amd",
	// Keyboards, mice and touchpads.
	"drivers/hid/", "drivers/input/mouse/", "drivers/input/rmi4/", "drivers/pinctrl/", "virtio_input",
	"intel_lpss_pci", "intel_lpss_acpi", "i2c_designware_pci", "i2c_i801", "i2c_piix4",
	// Power.
	"battery", "ac", "fan", "thermal", "acpi_cpufreq",
	// Wired networks, and phones that share theirs over USB.
	"e1000", "e1000e", "igb", "igc", "e100", "r8169", "8139too", "tg3", "b44", "sky2", "skge", "forcedeth", "jme", "via_rhine",
	"atlantic", "virtio_net", "vmxnet3", "drivers/net/ethernet/atheros/", "drivers/net/usb/", "realtek", "broadcom", "marvell",
	// Sound.
	"sound/pci/hda/", "snd_usb_audio",
}

// installDrivers copies modules with what they depend on into tree/usr/lib,
// and indexes them. They are unpacked, which keeps their signatures, because
// the archives around them unpack many times faster than xz.
func installDrivers(ctx context.Context, kernel debian.Linux, tree string, wanted []string) error {
	var names []string
	for _, name := range wanted {
		if !strings.HasSuffix(name, "/") {
			names = append(names, name)
			continue
		}
		err := filepath.WalkDir(filepath.Join(kernel.ModulesDir, "kernel", name), func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() {
				names = append(names, path)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	modules, err := kernel.Modules(names...)
	if err != nil {
		return err
	}
	lists, err := filepath.Glob(filepath.Join(kernel.ModulesDir, "modules.builtin*"))
	if err != nil {
		return err
	}
	dir := filepath.Join(tree, "usr/lib/modules", kernel.Release)
	var packed []string
	for _, file := range slices.Concat(modules, lists, []string{filepath.Join(kernel.ModulesDir, "modules.order")}) {
		copied := filepath.Join(dir, filepath.Base(file))
		if err := concatenate(copied, file); err != nil {
			return err
		}
		if strings.HasSuffix(file, ".xz") {
			packed = append(packed, copied)
		}
	}
	if len(packed) > 0 {
		if err := run(ctx, "xz", append([]string{"--decompress"}, packed...)...); err != nil {
			return err
		}
	}
	return run(ctx, "/sbin/depmod", "--basedir", filepath.Join(tree, "usr"), kernel.Release)
}

func buildEarlyDrivers(ctx context.Context, kernel debian.Linux) (string, error) {
	return cached("drivers", []string{"drivers.go", "archive.go"}, fmt.Sprintln(kernel), func(dir string) error {
		tree := filepath.Join(dir, "tree")
		defer os.RemoveAll(tree)
		if err := installDrivers(ctx, kernel, tree, earlyDrivers); err != nil {
			return err
		}
		records, err := recordsOf(tree)
		if err != nil {
			return err
		}
		return writeArchive(dir, records)
	})
}
