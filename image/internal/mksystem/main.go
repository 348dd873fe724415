// Command mksystem builds the system that `transpart stick` puts on a stick,
// from this checkout and Debian's packages. It needs no root, and keeps each
// part in the user's cache until what it is made of changes.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/image/internal/formats"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/tools/debian"
	"github.com/transpart/transpart/isr/store"
)

func main() {
	out := flag.String("out", "build/share/transpart", "the system's `folder`")
	extra := flag.String("packages", "", "more Debian `packages` to put in whole, such as firmware, separated by spaces")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	if err := build(ctx, *out, strings.Fields(*extra)); err != nil {
		fmt.Fprintln(os.Stderr, "mksystem:", err)
		os.Exit(1)
	}
}

// parts are folders in the cache. Their names change with their content.
type parts struct {
	kernel                                     debian.Linux
	loaders, root, drivers, shell, initProgram string
}

func build(ctx context.Context, out string, extra []string) error {
	// The system is for every user of this PC, and for QEMU's user on the stick.
	unix.Umask(0o022)
	var p parts
	var err error
	if p.kernel, err = debian.Kernel(ctx); err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() (err error) {
		if p.loaders, err = buildLoaders(ctx); err != nil {
			return err
		}
		if p.drivers, err = buildEarlyDrivers(ctx, p.kernel); err != nil {
			return err
		}
		p.root, err = buildRoot(ctx, p.kernel, extra)
		return err
	})
	group.Go(func() (err error) {
		if p.shell, err = buildShell(ctx); err != nil {
			return err
		}
		p.initProgram, err = buildInit(ctx, out+".init")
		return err
	})
	if err := group.Wait(); err != nil {
		return err
	}
	return p.install(out)
}

// install replaces the folder out, unless it was made of the same parts.
func (p parts) install(out string) error {
	stamp, made := out+".parts", fmt.Sprintln(p)
	previous, _ := os.ReadFile(stamp) // without it the folder is made anew
	if _, err := os.Stat(out); err == nil && string(previous) == made {
		return nil
	}
	if err := errors.Join(os.RemoveAll(stamp), os.RemoveAll(out)); err != nil {
		return err
	}
	if err := debian.Once(out, p.assemble); err != nil {
		return err
	}
	return os.WriteFile(stamp, []byte(made), 0o644)
}

func (p parts) assemble(dir string) error {
	boot := filepath.Join(dir, layout.SystemBoot)
	licenses := filepath.Join(dir, layout.SystemLicenses)
	err := errors.Join(
		os.CopyFS(dir, os.DirFS(p.loaders)),
		os.CopyFS(licenses, os.DirFS(filepath.Join(p.root, layout.SystemLicenses))),
		copyLicense(licenses, p.kernel.Files, "linux-image-"+p.kernel.Release),
		concatenate(filepath.Join(boot, layout.KernelFile), p.kernel.Image),
		concatenate(filepath.Join(boot, layout.RootFile), filepath.Join(p.root, rootName)),
		// The kernel unpacks one archive after another.
		concatenate(filepath.Join(boot, layout.InitramfsFile),
			filepath.Join(p.initProgram, archiveName), filepath.Join(p.shell, archiveName), filepath.Join(p.drivers, archiveName)),
	)
	if err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(boot, formats.File), formats.Text(store.NewestFormat), 0o644); err != nil {
		return err
	}
	return writeHashes(filepath.Join(dir, layout.SystemHashes), boot)
}
