// Package image writes sticks, and tries them in an emulated PC.
//
// A stick is a GPT drive with GRUB for BIOS, a FAT32 partition with the system
// and its settings, and an ext4 partition with a store. Writing an image file
// needs mtools and e2fsprogs, but not root.
package image

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/transpart/transpart/internal/stick/layout"
)

// System is the folder with what a stick boots, as `make` builds it.
type System string

// FindSystem returns the system that belongs to the running program: the
// folder ../share/transpart beside it.
func FindSystem() (System, error) {
	program, err := os.Executable()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(filepath.Dir(program), "..", "share", "transpart")
	if _, err := os.Stat(filepath.Join(dir, layout.SystemHashes)); err != nil {
		return "", fmt.Errorf("the system for sticks is not in %s: build it with `make`, and install it with `make install`", dir)
	}
	return System(dir), nil
}

func (s System) path(name string) string { return filepath.Join(string(s), name) }

// check compares each file of the boot partition, as read copies it, with the system's list of hashes.
func (s System) check(read func(name string, into io.Writer) error) error {
	list, err := os.ReadFile(s.path(layout.SystemHashes))
	if err != nil {
		return err
	}
	for line := range strings.Lines(string(list)) {
		want, name, _ := strings.Cut(strings.TrimSpace(line), "  ")
		hash := sha256.New()
		if err := read(name, hash); err != nil {
			return err
		}
		if fmt.Sprintf("%x", hash.Sum(nil)) != want {
			return fmt.Errorf("%s is not as it was built", name)
		}
	}
	return nil
}

// checkSelf comes before anything is overwritten.
func (s System) checkSelf() error {
	err := s.check(func(name string, into io.Writer) error {
		return copyFile(into, filepath.Join(s.path(layout.SystemBoot), name))
	})
	if err != nil {
		return fmt.Errorf("the system in %s is damaged, so build or install it again: %w", s, err)
	}
	return nil
}

func copyFile(into io.Writer, path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = io.Copy(into, file)
	return err
}

// tool is a program of another package.
type tool struct{ name, debianPackage string }

var (
	mformat = tool{"mformat", "mtools"}
	mcopy   = tool{"mcopy", "mtools"}
	mdir    = tool{"mdir", "mtools"}
	mke2fs  = tool{"mke2fs", "e2fsprogs"}
	debugfs = tool{"debugfs", "e2fsprogs"}
	e2fsck  = tool{"e2fsck", "e2fsprogs"}
)

func (t tool) find() (string, error) {
	// Debian leaves the sbin folders out of an ordinary user's PATH.
	for _, candidate := range []string{"/usr/sbin/" + t.name, "/sbin/" + t.name, t.name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("%s is missing: install %s", t.name, t.debianPackage)
}

// invocation is one run of a tool on a drive. The tool gets the drive as
// toolsDrive, so no character in its real name can be taken for an option.
type invocation struct {
	tool   tool
	args   []string
	dir    string
	input  io.Reader
	output io.Writer
}

const toolsDrive = "/proc/self/fd/3"

// run returns what the tool wrote to standard error.
func (i invocation) run(ctx context.Context, drive *os.File) (string, error) {
	path, err := i.tool.find()
	if err != nil {
		return "", err
	}
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, path, i.args...)
	cmd.Dir, cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.ExtraFiles = i.dir, i.input, i.output, &stderr, []*os.File{drive}
	cmd.Env = append(os.Environ(), "MTOOLS_SKIP_CHECK=1", "LC_ALL=C", "DEBUGFS_PAGER=__none__")
	err = cmd.Run()
	complaints := strings.TrimSpace(stderr.String())
	if ctx.Err() != nil {
		return "", context.Cause(ctx)
	}
	if err != nil {
		return complaints, fmt.Errorf("%s: %w: %s", i.tool.name, err, complaints)
	}
	return complaints, nil
}

func run(ctx context.Context, drive *os.File, t tool, args ...string) error {
	_, err := invocation{tool: t, args: args}.run(ctx, drive)
	return err
}
