package debian

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// Linux is an unpacked kernel package.
type Linux struct {
	Image      string // the signed vmlinuz
	ModulesDir string // lib/modules/RELEASE, with modules.dep and modules.alias
	Release    string // as `uname -r` prints it
	Files      string // the top of the unpacked package
}

var dependsOnKernel = regexp.MustCompile(`(?m)^Depends:.*?(linux-image-([^\s,]+))`)

// Kernel returns Debian's signed kernel for PCs, version 6.12 or later.
func Kernel(ctx context.Context) (Linux, error) {
	// Debian 12 offers 6.12 beside its default kernel; later releases default to it or newer.
	meta, err := fetch(ctx, "linux-image-6.12-amd64")
	if err != nil {
		if _, unknown := archiveName(ctx, "linux-image-6.12-amd64"); unknown == nil {
			return Linux{}, err
		}
		return DefaultKernel(ctx)
	}
	return kernelOf(ctx, meta)
}

// DefaultKernel returns the kernel that this release of Debian installs.
func DefaultKernel(ctx context.Context) (Linux, error) {
	meta, err := fetch(ctx, "linux-image-amd64")
	if err != nil {
		return Linux{}, err
	}
	return kernelOf(ctx, meta)
}

func kernelOf(ctx context.Context, meta string) (Linux, error) {
	control, err := os.ReadFile(filepath.Join(meta, "control", "control"))
	if err != nil {
		return Linux{}, err
	}
	match := dependsOnKernel.FindStringSubmatch(string(control))
	if match == nil {
		return Linux{}, fmt.Errorf("%s depends on no kernel", filepath.Base(meta))
	}
	files, err := Unpack(ctx, match[1])
	if err != nil {
		return Linux{}, err
	}
	release := match[2]
	base := files
	if _, err := os.Stat(filepath.Join(files, "usr", "lib", "modules")); err == nil {
		base = filepath.Join(files, "usr")
	}
	// Installing the package would run depmod. The empty folder records that we have.
	err = Once(files+".indexed", func(dir string) error {
		_, err := run(ctx, dir, "/sbin/depmod", "--basedir", base, release)
		return err
	})
	if err != nil {
		return Linux{}, fmt.Errorf("indexing the kernel's modules (is kmod installed?): %w", err)
	}
	return Linux{
		Image:      filepath.Join(files, "boot", "vmlinuz-"+release),
		ModulesDir: filepath.Join(base, "lib", "modules", release),
		Release:    release,
		Files:      files,
	}, nil
}

// Modules returns the paths of the named modules and of all that they depend
// on, each once, in an order in which they can be loaded. The files are
// compressed as Debian ships them. Built-in modules need no file. Soft
// dependencies, such as a cipher or a checksum, must be named.
func (l Linux) Modules(names ...string) ([]string, error) {
	dependencies, errDep := os.ReadFile(filepath.Join(l.ModulesDir, "modules.dep"))
	builtin, errBuiltin := os.ReadFile(filepath.Join(l.ModulesDir, "modules.builtin"))
	if err := errors.Join(errDep, errBuiltin); err != nil {
		return nil, err
	}
	// A line of modules.dep is a module and all that it needs, to be loaded from right to left.
	needs := map[string][]string{}
	for _, file := range strings.Fields(string(builtin)) {
		needs[moduleName(file)] = nil
	}
	for line := range strings.Lines(string(dependencies)) {
		if files := strings.Fields(strings.Replace(line, ":", " ", 1)); len(files) > 0 {
			needs[moduleName(files[0])] = files
		}
	}
	var paths []string
	for _, name := range names {
		files, known := needs[moduleName(name)]
		if !known {
			return nil, fmt.Errorf("Linux %s has no module %s", l.Release, name)
		}
		for _, file := range slices.Backward(files) {
			if path := filepath.Join(l.ModulesDir, file); !slices.Contains(paths, path) {
				paths = append(paths, path)
			}
		}
	}
	return paths, nil
}

// moduleName turns "kernel/drivers/md/dm-crypt.ko.xz" and "dm-crypt" into "dm_crypt".
func moduleName(file string) string {
	name, _, _ := strings.Cut(filepath.Base(file), ".ko")
	return strings.ReplaceAll(name, "-", "_")
}
