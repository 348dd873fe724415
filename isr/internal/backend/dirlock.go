package backend

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// The locks here are the kernel's, tied to an open file, so they end with their
// process and no file's content or presence can leave one stuck.

const maxNoteSize = 4096

// Exclude implements FS.
func (d *Dir) Exclude(ctx context.Context) (func(), error) {
	folder, err := os.Open(d.root)
	if err != nil {
		return nil, err
	}
	for {
		err := unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB)
		if err == nil {
			return func() {
				// A child between fork and exec shares the descriptor, so closing is not enough.
				_ = unix.Flock(int(folder.Fd()), unix.LOCK_UN)
				folder.Close()
			}, nil
		}
		if errors.Is(err, unix.EWOULDBLOCK) {
			err = Sleep(ctx, 2*time.Millisecond)
		}
		if err != nil {
			folder.Close()
			return nil, err
		}
	}
}

// Sleep waits for a while, or until ctx ends.
func Sleep(ctx context.Context, duration time.Duration) error {
	select {
	case <-time.After(duration):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Lock implements FS.
func (d *Dir) Lock(name string, note []byte) (func(), error) {
	for {
		file, err := d.openLock(name)
		if err != nil {
			return nil, err
		}
		if err := setLock(file, unix.F_WRLCK, 0); err != nil {
			file.Close()
			if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
				return nil, ErrLocked
			}
			return nil, &fs.PathError{Op: "lock", Path: file.Name(), Err: err}
		}
		if !stillNamed(file) {
			file.Close() // the last holder removed it after we had opened it
			continue
		}
		d.Share(name)
		// The note is a courtesy: a full medium must not prevent the prune that frees it.
		_ = file.Truncate(0)
		_, _ = file.Write(note)
		return func() {
			if stillNamed(file) {
				_ = os.Remove(file.Name())
			}
			_ = setLock(file, unix.F_UNLCK, 0)
			file.Close()
		}, nil
	}
}

// openLock replaces whatever is in a lock's place if it cannot be opened and nobody holds it.
func (d *Dir) openLock(name string) (*os.File, error) {
	const flags = os.O_RDWR | os.O_CREATE | unix.O_NOFOLLOW
	file, err := os.OpenFile(d.path(name), flags, 0o666)
	if !errors.Is(err, fs.ErrPermission) && !errors.Is(err, unix.EISDIR) && !errors.Is(err, unix.ELOOP) {
		return file, err
	}
	if _, held, _ := d.Holder(name); held {
		return nil, ErrLocked
	}
	if os.RemoveAll(d.path(name)) != nil {
		return nil, err
	}
	return os.OpenFile(d.path(name), flags, 0o666)
}

func stillNamed(file *os.File) bool {
	opened, err := file.Stat()
	if err != nil {
		return false
	}
	named, err := os.Stat(file.Name())
	return err == nil && os.SameFile(opened, named)
}

// Holder implements FS.
func (d *Dir) Holder(name string) ([]byte, bool, error) {
	file, err := os.Open(d.path(name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, false, nil
	} else if err != nil {
		return nil, false, err
	}
	defer file.Close()
	if !lockedByOther(file, 0) {
		return nil, false, nil
	}
	note, _ := io.ReadAll(io.LimitReader(file, maxNoteSize))
	return note, true, nil
}

func setLock(file *os.File, kind int16, offset int64) error {
	return unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: offset, Len: 1})
}

func lockedByOther(file *os.File, offset int64) bool {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: offset, Len: 1}
	return unix.FcntlFlock(file.Fd(), unix.F_OFD_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK
}

// Pin implements FS, as a shared lock on one byte of the store's folder. That
// writes nothing, so it also works for a user who may only read.
func (d *Dir) Pin(key uint32) {
	d.withPins(func(folder *os.File) { _ = setLock(folder, unix.F_RDLCK, int64(key)) })
}

// Pinned implements FS.
func (d *Dir) Pinned(key uint32) (pinned bool) {
	d.withPins(func(folder *os.File) { pinned = lockedByOther(folder, int64(key)) })
	return pinned
}

func (d *Dir) withPins(do func(*os.File)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.pins == nil {
		d.pins, _ = os.Open(d.root)
	}
	if d.pins != nil {
		do(d.pins)
	}
}

// Close implements FS.
func (d *Dir) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.pins == nil {
		return nil
	}
	_ = unix.FcntlFlock(d.pins.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
	err := d.pins.Close()
	d.pins = nil
	return err
}
