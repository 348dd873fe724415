// Package testguest builds real Linux guests for the demo, tests and
// benchmarks, and talks to their shells.
package testguest

import (
	"bytes"
	"context"
	"crypto/sha256"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/u-root/u-root/pkg/cpio"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/tools/debian"
)

const (
	// Memory is enough for the small guest, as `import --memory` takes it.
	Memory = "192M"
	// Banner is what the small guest prints on its serial console and its screen once it has booted.
	Banner = "The test guest is ready."

	smallSize = 512 * bytesize.MiB

	// Under emulation the self-tests, the timer check and the mitigations are much of a boot.
	quickBoot = "console=tty0 console=ttyS0,115200 quiet loglevel=2 panic=0 nokaslr mitigations=off init_on_alloc=0 " +
		"no_timer_check cryptomgr.notests rcupdate.rcu_expedited=1 audit=0 lsm=capability tsc=reliable"
)

// recipe is everything that shapes the small guest, so that a change builds it anew.
//
//go:embed files small.go disk.go installer.go
var recipe embed.FS

// Image returns the raw disk of a small guest for BIOS: GRUB, Debian's kernel
// and busybox on ext4, with a root shell on the serial console and on the
// screen. It starts no network. The file is shared and must not be changed.
func Image(ctx context.Context) (string, error) { return small(ctx, false) }

// UEFIImage is Image for UEFI only.
func UEFIImage(ctx context.Context) (string, error) { return small(ctx, true) }

func small(ctx context.Context, uefi bool) (string, error) {
	parts, err := findParts(ctx)
	if err != nil {
		return "", err
	}
	return cached(recipe, fmt.Sprint(parts, uefi), "disk.img", func(path string) error {
		tree := filepath.Join(filepath.Dir(path), "tree")
		defer os.RemoveAll(tree)
		if err := parts.fillTree(ctx, tree); err != nil {
			return err
		}
		return disk{tree: tree, size: smallSize, commandLine: quickBoot, uefi: uefi}.write(ctx, path)
	})
}

// cached returns the path of a file that build makes once for each recipe and variant.
func cached(recipe fs.FS, variant, name string, build func(path string) error) (string, error) {
	key := sha256.New()
	key.Write([]byte(variant))
	err := fs.WalkDir(recipe, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := fs.ReadFile(recipe, path)
		key.Write(content)
		return err
	})
	if err != nil {
		return "", err
	}
	base, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(base, "transpart", "guests", fmt.Sprintf("%.8x", key.Sum(nil)))
	if err := debian.Once(dir, func(dir string) error { return build(filepath.Join(dir, name)) }); err != nil {
		return "", fmt.Errorf("building a test guest: %w", err)
	}
	return filepath.Join(dir, name), nil
}

// parts are what the small guest is made of.
type parts struct {
	kernel  debian.Linux
	busybox string
}

func findParts(ctx context.Context) (parts, error) {
	kernel, err := debian.Kernel(ctx)
	if err != nil {
		return parts{}, err
	}
	files, err := debian.Unpack(ctx, "busybox-static")
	if err != nil {
		return parts{}, err
	}
	busybox := filepath.Join(files, "bin", "busybox")
	if _, err := os.Stat(busybox); err != nil {
		busybox = filepath.Join(files, "usr", "bin", "busybox")
	}
	return parts{kernel, busybox}, nil
}

func (p parts) fillTree(ctx context.Context, tree string) error {
	for _, dir := range []string{"dev", "mnt", "proc", "root", "sys", "tmp"} {
		if err := os.MkdirAll(filepath.Join(tree, dir), 0o755); err != nil {
			return err
		}
	}
	for _, name := range []string{"inittab", "rc", "profile", "agent"} {
		if err := writeFile(filepath.Join(tree, "etc", name), recipeFile(name)); err != nil {
			return err
		}
	}
	initramfs, err := p.initramfs(ctx, recipeFile("init"))
	if err != nil {
		return err
	}
	return errors.Join(
		writeFile(filepath.Join(tree, "initrd.img"), initramfs),
		copyFile(p.kernel.Image, filepath.Join(tree, "vmlinuz")),
		p.installBusybox(ctx, tree),
		p.installModules(ctx, tree),
	)
}

func recipeFile(name string) []byte {
	content, err := recipe.ReadFile("files/" + name)
	if err != nil {
		panic(err)
	}
	return content
}

func (p parts) installBusybox(ctx context.Context, tree string) error {
	if err := copyFile(p.busybox, filepath.Join(tree, "bin", "busybox")); err != nil {
		return err
	}
	applets, err := exec.CommandContext(ctx, p.busybox, "--list").Output()
	if err != nil {
		return fmt.Errorf("listing busybox's programs: %w", err)
	}
	for applet := range strings.FieldsSeq(string(applets)) {
		if err := os.Symlink("busybox", filepath.Join(tree, "bin", applet)); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	return nil
}

// installModules lets modprobe load the drivers of the guest's other devices.
func (p parts) installModules(ctx context.Context, tree string) error {
	modules, err := p.kernel.Modules("virtio_balloon", "virtio_console", "virtio_net", "e1000e", "efivarfs", "ahci", "sd_mod", "sr_mod", "isofs",
		"xhci_pci", "usb_storage", "usbhid", "hid_generic", "evdev", "vfat", "nls_cp437", "nls_ascii", "nls_utf8",
		"snd_hda_intel", "snd_hda_codec_generic", "snd_pcm_oss")
	if err != nil {
		return err
	}
	dir := filepath.Join(tree, "lib", "modules", p.kernel.Release)
	for _, module := range modules {
		content, err := decompress(ctx, module)
		if err != nil {
			return err
		}
		if err := writeFile(filepath.Join(dir, strings.TrimSuffix(filepath.Base(module), ".xz")), content); err != nil {
			return err
		}
	}
	return run(ctx, "/sbin/depmod", "--basedir", tree, p.kernel.Release)
}

// initramfs returns an archive with busybox, the given init script and the disk drivers.
func (p parts) initramfs(ctx context.Context, init []byte) ([]byte, error) {
	busybox, err := os.ReadFile(p.busybox)
	if err != nil {
		return nil, err
	}
	records := []cpio.Record{cpio.StaticFile("init", string(init), 0o755)}
	for _, dir := range []string{"bin", "dev", "root", "modules", "modules/always", "modules/sata"} {
		records = append(records, cpio.Directory(dir, 0o755))
	}
	records = append(records, cpio.StaticFile("bin/busybox", string(busybox), 0o755))
	always, errAlways := p.kernel.Modules("virtio_blk", "crc32c_generic", "ext4")
	sata, errSATA := p.kernel.Modules("ahci", "sd_mod", "sr_mod", "isofs")
	if err := errors.Join(errAlways, errSATA); err != nil {
		return nil, err
	}
	// Unpacking xz is slow under emulation, and so is reading a larger archive:
	// only what every boot needs is unpacked here.
	for i, module := range always {
		content, err := decompress(ctx, module)
		if err != nil {
			return nil, err
		}
		records = append(records, cpio.StaticFile(fmt.Sprintf("modules/always/%02d.ko", i), string(content), 0o644))
	}
	for i, module := range sata {
		content, err := os.ReadFile(module)
		if err != nil {
			return nil, err
		}
		records = append(records, cpio.StaticFile(fmt.Sprintf("modules/sata/%02d-%s", i, filepath.Base(module)), string(content), 0o644))
	}
	var archive bytes.Buffer
	writer := cpio.Newc.Writer(&archive)
	if err := errors.Join(cpio.WriteRecords(writer, records), cpio.WriteTrailer(writer)); err != nil {
		return nil, err
	}
	return archive.Bytes(), nil
}

func decompress(ctx context.Context, module string) ([]byte, error) {
	content, err := exec.CommandContext(ctx, "xz", "--decompress", "--force", "--stdout", module).Output()
	if err != nil {
		return nil, fmt.Errorf("unpacking %s with xz: %w", module, err)
	}
	return content, nil
}
