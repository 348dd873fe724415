package testguest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/transpart/transpart/internal/base/bytesize"
)

// Installed is what the installer prints when it has written the disk.
const Installed = "The test guest is installed."

// InstallerImage returns a CD that boots on BIOS, puts the small guest on the
// first disk without asking, and restarts. The file is shared and must not be changed.
func InstallerImage(ctx context.Context) (string, error) {
	const (
		label    = "INSTALLER"
		diskSize = 64 * bytesize.MiB
	)
	parts, err := findParts(ctx)
	if err != nil {
		return "", err
	}
	return cached(recipe, fmt.Sprint(parts, label), "installer.iso", func(path string) error {
		tree, cd := filepath.Join(filepath.Dir(path), "tree"), filepath.Join(filepath.Dir(path), "cd")
		defer os.RemoveAll(tree)
		defer os.RemoveAll(cd)
		initramfs, errInitramfs := parts.initramfs(ctx, recipeFile("install"))
		loader, _, errLoader := grub(ctx, "grub-pc-bin", "i386-pc", "i386-pc-eltorito", label, quickBoot, "biosdisk", "iso9660")
		err := errors.Join(errInitramfs, errLoader,
			parts.fillTree(ctx, tree),
			writeFile(filepath.Join(cd, "initrd.img"), initramfs),
			writeFile(filepath.Join(cd, "loader"), loader),
			copyFile(parts.kernel.Image, filepath.Join(cd, "vmlinuz")),
		)
		if err != nil {
			return err
		}
		if err := (disk{tree: tree, size: diskSize, commandLine: quickBoot}).write(ctx, filepath.Join(cd, "disk.img")); err != nil {
			return err
		}
		return run(ctx, "xorrisofs", "-r", "-V", label, "-b", "loader", "-no-emul-boot", "-boot-load-size", "4", "-boot-info-table", "-o", path, cd)
	})
}
