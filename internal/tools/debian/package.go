// Package debian fetches Debian packages from the machine's configured sources
// and unpacks them into a cache, without installing them.
package debian

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// aptLists changes whenever `apt-get update` learns something new.
const aptLists = "/var/lib/apt/lists"

// Unpack returns a folder with the files of the newest version of a package.
// The folder is shared, so callers must not change it. Its path names the
// version, and so serves as a key for whatever is built from it.
func Unpack(ctx context.Context, name string) (string, error) {
	entry, err := fetch(ctx, name)
	if err != nil {
		return "", err
	}
	return filepath.Join(entry, "files"), nil
}

// fetch returns a cache entry, which holds the package's "files" and "control" folders.
func fetch(ctx context.Context, name string) (string, error) {
	cache, err := cacheDir()
	if err != nil {
		return "", err
	}
	// Asking apt takes a second or more, so a link remembers its last answer.
	newest := filepath.Join(cache, name+".newest")
	if entry, err := filepath.EvalSymlinks(newest); err == nil && !olderThan(newest, aptLists) {
		return entry, nil
	}
	archive, err := archiveName(ctx, name)
	if err != nil {
		return "", err
	}
	entry := filepath.Join(cache, strings.TrimSuffix(archive, ".deb"))
	err = Once(entry, func(dir string) error { return download(ctx, name, archive, dir) })
	if err != nil {
		return "", err
	}
	// Without the link the next call is only slower.
	_ = os.Remove(newest)
	_ = os.Symlink(filepath.Base(entry), newest)
	return entry, nil
}

func cacheDir() (string, error) {
	base, err := os.UserCacheDir()
	if err != nil {
		return "", fmt.Errorf("no folder to keep Debian packages in: %w", err)
	}
	dir := filepath.Join(base, "transpart", "debian")
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(dir)
}

func olderThan(path, other string) bool {
	a, errA := os.Lstat(path)
	b, errB := os.Stat(other)
	return errA != nil || errB != nil || a.ModTime().Before(b.ModTime())
}

// archiveName returns the name of the file that apt would download.
func archiveName(ctx context.Context, name string) (string, error) {
	// In a folder that already holds the file, apt would print nothing.
	line, err := run(ctx, "/", "apt-get", "download", "--print-uris", name)
	if err != nil {
		return "", fmt.Errorf("cannot find the Debian package %s (try `apt-get update`): %w", name, err)
	}
	fields := strings.Fields(line) // address, file name, size, hash
	if len(fields) < 2 {
		return "", fmt.Errorf("no source offers the Debian package %s: try `apt-get update`", name)
	}
	return fields[1], nil
}

func download(ctx context.Context, name, archive, dir string) error {
	for _, command := range [][]string{
		{"apt-get", "download", "--quiet", name},
		{"dpkg-deb", "--extract", archive, "files"},
		{"dpkg-deb", "--control", archive, "control"},
	} {
		if _, err := run(ctx, dir, command[0], command[1:]...); err != nil {
			return fmt.Errorf("fetching the Debian package %s: %w", name, err)
		}
	}
	return os.Remove(filepath.Join(dir, archive))
}

// Once makes the folder dir with fill, unless it exists. The folder appears
// whole or not at all, and processes that ask at the same time fill it once.
func Once(dir string, fill func(dir string) error) error {
	if _, err := os.Stat(dir); err == nil {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(dir), 0o755); err != nil {
		return err
	}
	lock, err := os.Create(dir + ".lock")
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return fmt.Errorf("locking %s: %w", lock.Name(), err)
	}
	if _, err := os.Stat(dir); err == nil {
		return nil
	}
	partial := dir + ".partial"
	if err := os.RemoveAll(partial); err != nil {
		return err
	}
	if err := os.Mkdir(partial, 0o755); err != nil {
		return err
	}
	defer os.RemoveAll(partial)
	if err := fill(partial); err != nil {
		return err
	}
	return os.Rename(partial, dir)
}

// atStart is read before a test clears the environment.
var atStart = os.Environ()

// UserEnvironment returns the variables that the program was started with, which may name a proxy for downloads.
func UserEnvironment() []string { return slices.Clone(atStart) }

func run(ctx context.Context, dir, program string, args ...string) (string, error) {
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = dir, atStart, &stdout, &stderr
	if err := cmd.Run(); err != nil {
		return "", fmt.Errorf("%s: %w: %s", program, err, bytes.TrimSpace(stderr.Bytes()))
	}
	return stdout.String(), nil
}
