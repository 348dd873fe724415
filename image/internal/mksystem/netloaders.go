package main

import (
	"context"
	"errors"
	"path/filepath"

	"github.com/transpart/transpart/internal/stick/layout"
)

// buildNetworkLoaders gathers what a PC's firmware fetches by TFTP. Both GRUBs
// then read /grub/grub.cfg, where Debian's signed one has to look.
func buildNetworkLoaders(ctx context.Context, system, shim, efi, biosFolder string) error {
	dir := filepath.Join(system, layout.SystemNetboot)
	return errors.Join(
		writeGRUBScript(filepath.Join(dir, "grub"), "netboot.cfg"),
		concatenate(filepath.Join(dir, "bootx64.efi"), filepath.Join(shim, "usr/lib/shim/shimx64.efi.signed")),
		concatenate(filepath.Join(dir, "grubx64.efi"), filepath.Join(efi, "usr/lib/grub/x86_64-efi-signed/grubnetx64.efi.signed")),
		run(ctx, "grub-mkimage", "--format", "i386-pc-pxe", "--directory", biosFolder, "--output", filepath.Join(dir, "bios.0"),
			"--prefix", "/grub", "pxe", "tftp", "normal", "linux", "smbios", "test", "echo", "vbe"),
	)
}
