package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/stick/settings"
	"github.com/transpart/transpart/internal/tools/debian"
)

const rootName = "root.squashfs"

// rootPackages supply the root's files, together with their dependencies.
var rootPackages = []string{
	"qemu-system-x86", "qemu-system-gui", "qemu-utils", "ovmf", "fonts-dejavu-core", "e2fsprogs", "kmod", "dash",
	"xserver-xorg-core", "xserver-xorg-video-fbdev", "xserver-xorg-input-libinput", "matchbox-window-manager", "udev",
	"kbd", "console-setup", "console-setup-linux", "alsa-utils", "ca-certificates",
}

// unusedPackages are large dependencies of parts that are left out. Unpacking
// them would only take time.
var unusedPackages = []string{
	"libllvm", "libz3", "libgl1-mesa-dri", "libicu", "adwaita", "libgtk-3", "libperl", "perl", "iso-codes", "libgstreamer", "systemd_", "dpkg",
}

// rootFiles are the patterns under /usr that go into the root. The libraries
// that they link to follow by themselves.
var rootFiles = []string{
	"lib64/*", "bin/dash", "bin/sh", "sbin/mke2fs", "bin/kmod", "sbin/modprobe", "lib/x86_64-linux-gnu/libgcc_s.so.1",

	"bin/qemu-system-x86_64", "bin/qemu-img", "bin/qemu-nbd",
	"lib/x86_64-linux-gnu/qemu/accel-tcg-x86_64.so", "lib/x86_64-linux-gnu/qemu/audio-alsa.so",
	"lib/x86_64-linux-gnu/qemu/ui-sdl.so", "lib/x86_64-linux-gnu/qemu/ui-opengl.so",
	"share/qemu/kvmvapic.bin", "share/qemu/keymaps", "share/seabios",
	"share/OVMF/OVMF_CODE_4M.fd", "share/OVMF/OVMF_VARS_4M.fd",

	"lib/xorg/Xorg", "lib/xorg/protocol.txt", "lib/xorg/modules/drivers/fbdev_drv.so", "lib/xorg/modules/input/libinput_drv.so",
	"lib/xorg/modules/libfbdevhw.so", "lib/xorg/modules/libshadow.so", "bin/xkbcomp", "bin/matchbox-window-manager",
	"share/X11/xkb", "share/X11/xorg.conf.d", "share/X11/locale/locale.*", "share/X11/locale/C", "share/libinput", "share/themes", "share/matchbox",

	// libinput needs udev to say what each input device is. No rule that looks at a disk is included.
	"bin/udevadm", "lib/systemd/systemd-udevd", "lib/udev/libinput-device-group",
	"lib/udev/rules.d/60-input-id.rules", "lib/udev/rules.d/80-libinput-device-groups.rules",

	"bin/loadkeys", "bin/setfont", "share/doc/console-setup-linux/copyright", "share/fonts/truetype/dejavu/DejaVuSans.ttf",
	"sbin/alsactl", "share/alsa", "share/ca-certificates",
}

// mergedFolders are links into /usr, as on every current Debian.
var mergedFolders = []string{"bin", "sbin", "lib", "lib64"}

// buildRoot makes the compressed /usr. No package's scripts are run.
func buildRoot(ctx context.Context, kernel debian.Linux, extra []string) (string, error) {
	archives, err := debian.Archives(ctx, slices.Concat(rootPackages, extra)...)
	if err != nil {
		return "", err
	}
	recipe := []string{"root.go", "pick.go", "drivers.go"}
	return cached("root", recipe, fmt.Sprintln(kernel, archives, extra, settings.Layouts), func(dir string) error {
		all, tree := filepath.Join(dir, "all"), filepath.Join(dir, "tree")
		defer os.RemoveAll(all)
		defer os.RemoveAll(tree)
		picker, err := unpack(ctx, archives, all, tree)
		if err != nil {
			return err
		}
		for _, pattern := range rootFiles {
			if err := picker.pickPattern(pattern); err != nil {
				return err
			}
		}
		for _, name := range extra {
			if err := picker.pickPackage(name); err != nil {
				return err
			}
		}
		return errors.Join(
			picker.writeLicenses(filepath.Join(dir, layout.SystemLicenses)),
			compileKeymaps(ctx, all, tree),
			unpackFonts(ctx, all, tree),
			installDrivers(ctx, kernel, tree, slices.Concat(earlyDrivers, lateDrivers)),
			run(ctx, "mksquashfs", filepath.Join(tree, "usr"), filepath.Join(dir, rootName),
				"-comp", "zstd", "-Xcompression-level", "9", "-all-root", "-no-xattrs", "-no-progress", "-mkfs-time", "0", "-all-time", "0"),
		)
	})
}

// compileKeymaps derives the console's keymaps from X's, so that a passphrase
// is typed with the same keys as on a desktop.
func compileKeymaps(ctx context.Context, all, tree string) error {
	for _, keyboard := range settings.Layouts {
		name, variant, _ := strings.Cut(keyboard.Code, "-")
		keymap, err := output(ctx, "perl", filepath.Join(all, "usr/bin/ckbcomp"), "-compact",
			"-I"+filepath.Join(all, "usr/share/X11/xkb"), "-model", "pc105", "-layout", name, "-variant", variant)
		if err != nil {
			return err
		}
		if err := writeFile(filepath.Join(tree, "usr/share/keymaps", keyboard.Code+".map"), keymap); err != nil {
			return err
		}
	}
	return nil
}

// unpackFonts spares the root the gzip that setfont would run.
func unpackFonts(ctx context.Context, all, tree string) error {
	const folder = "usr/share/consolefonts"
	fonts, err := filepath.Glob(filepath.Join(all, folder, "Uni2-TerminusBold[123]*.gz"))
	for _, packed := range fonts {
		font, unpackErr := output(ctx, "gzip", "--decompress", "--stdout", packed)
		err = errors.Join(err, unpackErr, writeFile(filepath.Join(tree, folder, strings.TrimSuffix(filepath.Base(packed), ".gz")), font))
	}
	return err
}
