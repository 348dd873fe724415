package crashfs

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"
	"path"
	"slices"
	"syscall"

	"github.com/transpart/transpart/isr/internal/backend"
)

// Mount is one process's use of a Disk. It implements backend.FS.
type Mount struct {
	disk *Disk
	dead bool
	pins map[uint32]bool
}

// Mount returns the drive as a new process sees it.
func (d *Disk) Mount() *Mount {
	d.mu.Lock()
	defer d.mu.Unlock()
	m := &Mount{disk: d, pins: map[uint32]bool{}}
	d.mounts = append(d.mounts, m)
	return m
}

// Via is for store.Options, and puts the store on this drive whatever its location.
func (m *Mount) Via(backend.Backend) backend.Backend { return backend.NewFolder(m) }

// Kill ends the process: its locks go, its later calls fail, and what it wrote
// stays, synced or not.
func (m *Mount) Kill() {
	m.disk.mu.Lock()
	defer m.disk.mu.Unlock()
	m.dead = true
	clear(m.pins)
	maps.DeleteFunc(m.disk.locks, func(_ string, l *lock) bool { return l.owner == m })
}

var errKilled = errors.New("the process has been killed")

func (m *Mount) call(call, name string, do func(*Disk) error) (err error) {
	d := m.disk
	d.mu.Lock()
	hook, dead := d.hook, m.dead
	d.mu.Unlock()
	if hook != nil && !dead {
		err = hook(call, name)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if m.dead {
		err = errKilled
	} else if err == nil {
		err = do(d)
	}
	if err != nil {
		return &fs.PathError{Op: call, Path: name, Err: err}
	}
	return nil
}

// WriteFile implements backend.FS.
func (m *Mount) WriteFile(name string, data []byte) error {
	return m.call("WriteFile", name, func(d *Disk) error {
		if _, err := d.find(path.Dir(name)); err != nil {
			return err
		}
		if d.names[name] == nil {
			d.change(link{add: name, file: &file{}})
		}
		f := d.names[name]
		f.data, f.dirty = nil, true
		if room := max(0, d.capacity-d.used()); d.capacity > 0 && int64(len(data)) > room {
			f.data = slices.Clone(data[:room])
			return syscall.ENOSPC
		}
		f.data = slices.Clone(data)
		return nil
	})
}

// Sync implements backend.FS.
func (m *Mount) Sync(name string) error {
	return m.call("Sync", name, func(d *Disk) error {
		f, err := d.find(name)
		if err != nil {
			return err
		}
		f.synced, f.dirty = f.data, false
		d.pending = slices.DeleteFunc(d.pending, func(l link) bool {
			if l.folder() == name {
				l.apply(d.durable)
			}
			return l.folder() == name
		})
		return nil
	})
}

// Rename implements backend.FS, within one folder.
func (m *Mount) Rename(from, to string) error {
	return m.call("Rename", to, func(d *Disk) error {
		f, err := d.find(from)
		if err == nil {
			d.change(link{from, to, f})
		}
		return err
	})
}

// Remove implements backend.FS.
func (m *Mount) Remove(name string) error {
	return m.call("Remove", name, func(d *Disk) error {
		_, err := d.find(name)
		if err == nil {
			d.change(link{remove: name})
		}
		return err
	})
}

// Mkdir implements backend.FS.
func (m *Mount) Mkdir(name string) error {
	return m.call("Mkdir", name, func(d *Disk) error {
		if d.names[name] != nil {
			return fs.ErrExist
		}
		d.change(link{add: name, file: &file{isFolder: true}})
		return nil
	})
}

// ReadFile implements backend.FS.
func (m *Mount) ReadFile(name string) (data []byte, err error) {
	err = m.call("ReadFile", name, func(d *Disk) error {
		f, err := d.find(name)
		if err == nil {
			data = append([]byte{}, f.data...)
		}
		return err
	})
	return data, err
}

// ReadAt implements backend.FS.
func (m *Mount) ReadAt(name string, p []byte, offset int64) error {
	return m.readAt("ReadAt", name, p, offset, func(f *file) []byte { return f.data })
}

// ReadMedium implements backend.FS, and sees only what has been synced.
func (m *Mount) ReadMedium(name string, p []byte, offset int64) error {
	return m.readAt("ReadMedium", name, p, offset, func(f *file) []byte { return f.synced })
}

func (m *Mount) readAt(call, name string, p []byte, offset int64, content func(*file) []byte) error {
	return m.call(call, name, func(d *Disk) error {
		f, err := d.find(name)
		if err != nil {
			return err
		}
		if offset+int64(len(p)) > int64(len(content(f))) {
			return io.ErrUnexpectedEOF
		}
		copy(p, content(f)[offset:])
		return nil
	})
}

// List implements backend.FS.
func (m *Mount) List(folder string) (objects []backend.Object, err error) {
	err = m.call("List", folder, func(d *Disk) error {
		for _, name := range slices.Concat(slices.Sorted(maps.Keys(d.names)), slices.Sorted(maps.Keys(d.locks))) {
			if name != "." && path.Dir(name) == folder {
				objects = append(objects, backend.Object{Name: name})
				if f := d.names[name]; f != nil {
					objects[len(objects)-1].Size = int64(len(f.data))
				}
			}
		}
		return nil
	})
	return objects, err
}

// Exclude implements backend.FS.
func (m *Mount) Exclude(ctx context.Context) (func(), error) {
	select {
	case m.disk.excluded <- struct{}{}:
		return func() { <-m.disk.excluded }, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// Lock implements backend.FS.
func (m *Mount) Lock(name string, note []byte) (func(), error) {
	held := &lock{m, note}
	err := m.call("Lock", name, func(d *Disk) error {
		if d.locks[name] != nil {
			return backend.ErrLocked
		}
		d.locks[name] = held
		return nil
	})
	if err != nil {
		return nil, err
	}
	return func() {
		m.disk.mu.Lock()
		defer m.disk.mu.Unlock()
		maps.DeleteFunc(m.disk.locks, func(_ string, l *lock) bool { return l == held })
	}, nil
}

// Holder implements backend.FS.
func (m *Mount) Holder(name string) (note []byte, held bool, err error) {
	err = m.call("Holder", name, func(d *Disk) error {
		if l := d.locks[name]; l != nil {
			note, held = l.note, true
		}
		return nil
	})
	return note, held, err
}

// Pin implements backend.FS.
func (m *Mount) Pin(key uint32) {
	m.disk.mu.Lock()
	defer m.disk.mu.Unlock()
	m.pins[key] = true
}

// Pinned implements backend.FS.
func (m *Mount) Pinned(key uint32) bool {
	m.disk.mu.Lock()
	defer m.disk.mu.Unlock()
	return slices.ContainsFunc(m.disk.mounts, func(other *Mount) bool { return other != m && other.pins[key] })
}

// Free implements backend.FS.
func (m *Mount) Free() (int64, bool) {
	m.disk.mu.Lock()
	defer m.disk.mu.Unlock()
	return max(0, m.disk.capacity-m.disk.used()), m.disk.capacity > 0
}

// Writable implements backend.FS.
func (m *Mount) Writable() bool { return true }

// Close implements backend.FS.
func (m *Mount) Close() error {
	m.disk.mu.Lock()
	defer m.disk.mu.Unlock()
	clear(m.pins)
	return nil
}
