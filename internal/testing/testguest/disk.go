package testguest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/diskfs/go-diskfs/partition/mbr"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/tools/debian"
)

// RootOffset is where the ext4 root starts on every guest's disk. The tools of
// e2fsprogs reach it as "DISK?offset=1048576".
const RootOffset = bytesize.MiB

const (
	sectorSize   = 512
	bootCodeSize = 440 // of the MBR; the disk's identity and table follow
	espSize      = 8 * bytesize.MiB
	rootLabel    = "guestroot"
)

// disk describes a bootable disk. Its tree holds /vmlinuz and /initrd.img.
type disk struct {
	tree        string
	size        int64
	commandLine string
	uefi        bool
}

// write makes the raw image at path, with scratch files beside it.
func (d disk) write(ctx context.Context, path string) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := file.Truncate(d.size); err != nil {
		return err
	}
	rootSize := d.size - RootOffset
	var others []*mbr.Partition
	if d.uefi {
		rootSize -= espSize
		others = append(others, partition(2, mbr.EFISystem, RootOffset+rootSize, espSize))
		err = d.installUEFILoader(ctx, path, RootOffset+rootSize)
	} else {
		err = d.installBIOSLoader(ctx, file)
	}
	if err != nil {
		return err
	}
	root := partition(1, mbr.Linux, RootOffset, rootSize)
	root.Bootable = !d.uefi
	table := mbr.Table{Partitions: append([]*mbr.Partition{root}, others...), LogicalSectorSize: sectorSize, PhysicalSectorSize: sectorSize}
	if err := table.Write(file, d.size); err != nil {
		return err
	}
	// The file is all zeros, so the guest need not spend its first minutes zeroing inode tables.
	options := fmt.Sprintf("offset=%d,root_owner=0:0,assume_storage_prezeroed=1,nodiscard", RootOffset)
	return run(ctx, "/sbin/mke2fs", "-q", "-F", "-t", "ext4", "-b", "4096", "-L", rootLabel, "-E", options,
		"-d", d.tree, path, fmt.Sprintf("%dk", rootSize/bytesize.KiB))
}

func partition(index int, kind mbr.Type, offset, size int64) *mbr.Partition {
	return &mbr.Partition{Index: index, Type: kind, Start: uint32(offset / sectorSize), Size: uint32(size / sectorSize)}
}

func (d disk) installBIOSLoader(ctx context.Context, file *os.File) error {
	core, modules, err := grub(ctx, "grub-pc-bin", "i386-pc", "i386-pc", rootLabel, d.commandLine, "biosdisk")
	if err != nil {
		return err
	}
	first, err := os.ReadFile(filepath.Join(modules, "boot.img"))
	if err != nil {
		return err
	}
	// As shipped, boot.img looks for the core image in the sector after its own.
	_, errFirst := file.WriteAt(first[:bootCodeSize], 0)
	_, errCore := file.WriteAt(core, sectorSize)
	return errors.Join(errFirst, errCore)
}

func (d disk) installUEFILoader(ctx context.Context, path string, offset int64) error {
	loader, _, err := grub(ctx, "grub-efi-amd64-bin", "x86_64-efi", "x86_64-efi", rootLabel, d.commandLine, "efi_gop")
	if err != nil {
		return err
	}
	tree := filepath.Join(filepath.Dir(path), "EFI")
	defer os.RemoveAll(tree)
	if err := writeFile(filepath.Join(tree, "BOOT", "BOOTX64.EFI"), loader); err != nil {
		return err
	}
	err = run(ctx, "/sbin/mkfs.vfat", "--offset", fmt.Sprint(offset/sectorSize), "-F", "12", path, fmt.Sprint(espSize/bytesize.KiB))
	if err != nil {
		return err
	}
	return run(ctx, "mcopy", "-s", "-i", fmt.Sprintf("%s@@%d", path, offset), tree, "::")
}

// grub returns a boot loader that starts the kernel on the labelled filesystem
// at once, and the folder of the GRUB modules from which it was made.
func grub(ctx context.Context, pkg, platform, format, label, commandLine string, drivers ...string) ([]byte, string, error) {
	files, err := debian.Unpack(ctx, pkg)
	if err != nil {
		return nil, "", err
	}
	scratch, err := os.MkdirTemp("", "grub")
	if err != nil {
		return nil, "", err
	}
	defer os.RemoveAll(scratch)
	config, out := filepath.Join(scratch, "config"), filepath.Join(scratch, "loader")
	script := fmt.Sprintf("search.fs_label %s root\nlinux /vmlinuz %s\ninitrd /initrd.img\nboot\n", label, commandLine)
	if err := writeFile(config, []byte(script)); err != nil {
		return nil, "", err
	}
	modules := filepath.Join(files, "usr", "lib", "grub", platform)
	args := []string{"--directory", modules, "--format", format, "--prefix", "/", "--config", config, "--output", out,
		"part_msdos", "ext2", "search_label", "linux", "boot"}
	if err := run(ctx, "grub-mkimage", append(args, drivers...)...); err != nil {
		return nil, "", err
	}
	loader, err := os.ReadFile(out)
	return loader, modules, err
}

func run(ctx context.Context, program string, args ...string) error {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = debian.UserEnvironment() // some of them download
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", program, err, output[max(0, len(output)-4000):])
	}
	return nil
}

func writeFile(path string, content []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return os.WriteFile(path, content, 0o755)
}

func copyFile(from, to string) error {
	content, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	return writeFile(to, content)
}
