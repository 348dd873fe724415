package backend

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"sync"
)

// TempSuffix ends the name of a file that is still being written.
const TempSuffix = ".tmp"

// readBackTail is how much of a pack is read back. A drive that drops writes
// beyond its real size loses a file's end first.
const readBackTail = 4096

// FS is the filesystem calls that a folder is built on, so that tests can fail
// or crash each one. Names are relative to the store, whose own name is ".".
type FS interface {
	// WriteFile creates or truncates a file and writes data, without syncing.
	WriteFile(name string, data []byte) error
	// Sync flushes a file's content, or a folder's entries.
	Sync(name string) error
	Rename(from, to string) error
	Remove(name string) error
	Mkdir(name string) error
	// ReadFile refuses a file above MaxObjectSize.
	ReadFile(name string) ([]byte, error)
	ReadAt(name string, p []byte, offset int64) error
	// ReadMedium is ReadAt past the page cache.
	ReadMedium(name string, p []byte, offset int64) error
	List(folder string) ([]Object, error)
	// Exclude waits until no other caller, in any process, is between Exclude and release.
	Exclude(ctx context.Context) (release func(), err error)

	Lock(name string, note []byte) (unlock func(), err error)
	Holder(name string) (note []byte, held bool, err error)
	Pin(key uint32)
	Pinned(key uint32) bool
	Free() (bytes int64, known bool)
	Writable() bool
	Close() error
}

// Folder is a store on a filesystem.
type Folder struct {
	fs      FS
	durable sync.Map // the folders whose entries have been synced
}

// NewFolder returns the backend on a filesystem.
func NewFolder(filesystem FS) *Folder { return &Folder{fs: filesystem} }

// Read implements Backend.
func (f *Folder) Read(_ context.Context, name string) ([]byte, error) { return f.fs.ReadFile(name) }

// ReadAt implements Backend.
func (f *Folder) ReadAt(_ context.Context, name string, p []byte, offset int64) error {
	return f.fs.ReadAt(name, p, offset)
}

// Write implements Backend.
func (f *Folder) Write(_ context.Context, name string, data []byte) error {
	return f.publish(name+"."+rand.Text()[:8]+TempSuffix, name, data)
}

// Swap implements Backend.
func (f *Folder) Swap(ctx context.Context, name string, old, data []byte) error {
	var release func()
	err := f.inFolder(".", func() (err error) {
		release, err = f.fs.Exclude(ctx)
		return err
	})
	if err != nil {
		return err
	}
	defer release()
	current, err := f.fs.ReadFile(name)
	switch {
	case err == nil && (old == nil || !bytes.Equal(current, old)), errors.Is(err, fs.ErrNotExist) && old != nil:
		return ErrChanged
	case err != nil && old != nil:
		return err
	}
	// A file that cannot be read counts as missing, so that it can be replaced.
	return f.publish(name+TempSuffix, name, data)
}

// publish reads the file back before it gets its name, so that a drive which
// loses writes never replaces a good head with a bad one.
func (f *Folder) publish(temp, name string, data []byte) error {
	folder := path.Dir(name)
	err := f.inFolder(folder, func() error { return f.fs.WriteFile(temp, data) })
	if err == nil {
		err = f.fs.Sync(temp)
	}
	if err == nil {
		err = f.readBack(temp, data, folder == Packs)
	}
	if err == nil {
		err = f.fs.Rename(temp, name)
	}
	if err != nil {
		_ = f.fs.Remove(temp) // or else the next sweep does
		return err
	}
	if err := f.fs.Sync(folder); err != nil || folder == "." {
		return err
	}
	return f.syncEntry(folder)
}

// syncEntry makes sure, once, that a folder's own name is durable: the process
// that made it may have died before it could.
func (f *Folder) syncEntry(folder string) error {
	if _, done := f.durable.Load(folder); done {
		return nil
	}
	if err := f.fs.Sync("."); err != nil {
		return err
	}
	f.durable.Store(folder, true)
	return nil
}

func (f *Folder) readBack(name string, data []byte, onlyTail bool) error {
	start := 0
	if onlyTail {
		start = max(0, len(data)-readBackTail)
	}
	got := make([]byte, len(data)-start)
	if err := f.fs.ReadMedium(name, got, int64(start)); err != nil {
		return err
	}
	if !bytes.Equal(got, data[start:]) {
		return fmt.Errorf("%w: it is failing, or smaller than it claims; copy the store to another drive", ErrNotKept)
	}
	return nil
}

// inFolder runs do, and again after making the folder if that was missing.
func (f *Folder) inFolder(folder string, do func() error) error {
	if err := do(); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := f.fs.Mkdir(folder); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return do()
}

// Remove implements Backend.
func (f *Folder) Remove(_ context.Context, name string) error {
	if err := f.fs.Remove(name); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// List implements Backend.
func (f *Folder) List(_ context.Context, folder string) ([]Object, error) {
	objects, err := f.fs.List(path.Clean(folder))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return objects, err
}

// Lock implements Backend.
func (f *Folder) Lock(_ context.Context, name string, note []byte) (unlock func(), err error) {
	err = f.inFolder(Locks, func() error {
		unlock, err = f.fs.Lock(name, note)
		return err
	})
	return unlock, err
}

// Holder implements Backend.
func (f *Folder) Holder(_ context.Context, name string) ([]byte, bool, error) {
	return f.fs.Holder(name)
}

// Pin implements Backend.
func (f *Folder) Pin(key uint32) { f.fs.Pin(key) }

// Pinned implements Backend.
func (f *Folder) Pinned(key uint32) bool { return f.fs.Pinned(key) }

// Free implements Backend.
func (f *Folder) Free() (int64, bool) { return f.fs.Free() }

// Traits implements Backend.
func (f *Folder) Traits(context.Context) (Traits, error) {
	return Traits{Writable: f.fs.Writable()}, nil
}

// Close implements Backend.
func (f *Folder) Close() error { return f.fs.Close() }
