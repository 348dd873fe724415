package testenv

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

// SmallFilesystem mounts a tmpfs of the given size until the test ends.
func SmallFilesystem(t testing.TB, size int64) string {
	t.Helper()
	Needs(t, Superuser)
	dir := t.TempDir()
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprint("size=", size)); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	return dir
}

// Filler is the file that Fill grows.
const Filler = "filler"

// Fill takes all the room that is left on a small filesystem, as another program would.
func Fill(t testing.TB, dir string) {
	t.Helper()
	file, err := os.OpenFile(filepath.Join(dir, Filler), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	for _, step := range []int{1 << 20, 512} {
		for err = nil; err == nil; {
			_, err = file.Write(make([]byte, step))
		}
		if !errors.Is(err, unix.ENOSPC) {
			t.Fatal(err)
		}
	}
}
