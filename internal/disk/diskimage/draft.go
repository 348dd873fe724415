package diskimage

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// draft is a file that takes the place of another once it is whole. It holds a
// disk in the clear, so it is the user's alone and, where the filesystem allows,
// has no name until then: a killed export leaves nothing behind.
type draft struct {
	*os.File
	path        string // by which other programs reach it
	temp, final string
}

func newDraft(final string) (*draft, error) {
	folder := filepath.Dir(final)
	d := &draft{temp: filepath.Join(folder, ".transpart-export-"+rand.Text()[:8]), final: final}
	self, err := os.Readlink("/proc/self")
	if err == nil {
		d.File, err = os.OpenFile(folder, os.O_RDWR|unix.O_TMPFILE, 0o600)
	}
	if err == nil {
		d.path = fmt.Sprintf("/proc/%s/fd/%d", self, d.Fd())
		return d, nil
	}
	if d.File, err = os.OpenFile(d.temp, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600); err != nil {
		return nil, fmt.Errorf("cannot write %s (%w): check that its folder exists and is writable", final, errors.Unwrap(err))
	}
	d.path = d.temp
	return d, nil
}

// publish gives the draft, whose content has been synced, its final name durably.
func (d *draft) publish() error {
	if d.path != d.temp {
		// A link cannot replace a file, as a rename does.
		if err := unix.Linkat(unix.AT_FDCWD, d.path, unix.AT_FDCWD, d.temp, unix.AT_SYMLINK_FOLLOW); err != nil {
			return fmt.Errorf("cannot write %s: %w", d.final, err)
		}
	}
	if err := os.Rename(d.temp, d.final); err != nil {
		return err
	}
	if folder, err := os.Open(filepath.Dir(d.final)); err == nil {
		defer folder.Close()
		if err := folder.Sync(); !errors.Is(err, unix.EINVAL) {
			return err
		}
	}
	return nil
}

// release deletes the draft, unless it has been published.
func (d *draft) release() {
	d.Close()
	_ = os.Remove(d.temp)
}
