package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/tools/debian"
)

// grubFolder is where Debian's signed GRUB looks for grub.cfg.
const grubFolder = "/EFI/debian"

// biosModules are built into the core image, so that it needs no more files.
var biosModules = []string{
	"biosdisk", "part_gpt", "fat", "normal", "linux", "probe", "smbios", "test", "echo", "vbe",
}

// buildLoaders gathers the boot chain: Debian's signed shim and GRUB for UEFI,
// and a GRUB for BIOS. Shim's fallback loader is left out on purpose: it would
// add a boot entry to the owner's firmware.
func buildLoaders(ctx context.Context) (string, error) {
	const shimPackage, efiPackage, biosPackage = "shim-signed", "grub-efi-amd64-signed", "grub-pc-bin"
	shim, errShim := debian.Unpack(ctx, shimPackage)
	efi, errEFI := debian.Unpack(ctx, efiPackage)
	bios, errBIOS := debian.Unpack(ctx, biosPackage)
	if err := errors.Join(errShim, errEFI, errBIOS); err != nil {
		return "", err
	}
	return cached("loaders", []string{"loaders.go", "netloaders.go", "kernel.cfg", "grub.cfg", "netboot.cfg"}, fmt.Sprintln(shim, efi, bios), func(dir string) error {
		boot, licenses := filepath.Join(dir, layout.SystemBoot), filepath.Join(dir, layout.SystemLicenses)
		modules := filepath.Join(bios, "usr/lib/grub/i386-pc")
		return errors.Join(
			writeGRUBScript(filepath.Join(boot, grubFolder), "grub.cfg"),
			concatenate(filepath.Join(boot, "EFI/BOOT/BOOTX64.EFI"), filepath.Join(shim, "usr/lib/shim/shimx64.efi.signed")),
			concatenate(filepath.Join(boot, "EFI/BOOT/grubx64.efi"), filepath.Join(efi, "usr/lib/grub/x86_64-efi-signed/grubx64.efi.signed")),
			concatenate(filepath.Join(dir, layout.SystemBootCode), filepath.Join(modules, "boot.img")),
			run(ctx, "grub-mkimage", append([]string{
				"--format", "i386-pc", "--directory", modules, "--output", filepath.Join(dir, layout.SystemCore),
				"--prefix", fmt.Sprintf("(,gpt%d)%s", layout.BootPartition, grubFolder),
			}, biosModules...)...),
			buildNetworkLoaders(ctx, dir, shim, efi, modules),
			copyLicense(licenses, shim, shimPackage),
			copyLicense(licenses, efi, efiPackage),
		)
	})
}

// writeGRUBScript puts what every kernel is told before one of the ways to start it.
func writeGRUBScript(dir, name string) error {
	common, errCommon := source.ReadFile("kernel.cfg")
	script, errScript := source.ReadFile(name)
	return errors.Join(errCommon, errScript, writeFile(filepath.Join(dir, "grub.cfg"), append(common, script...)))
}
