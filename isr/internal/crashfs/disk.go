// Package crashfs is a drive in memory for tests. It can fail any call, fill
// up, be pulled, and show what a power cut would leave at any instant.
//
// It promises no more than POSIX does. What has not been synced is kept, lost or
// torn at random: each file's content, and each change to a folder, apart from the others.
package crashfs

import (
	"io/fs"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"sync"
)

type file struct {
	data, synced []byte // never changed in place
	dirty        bool
	isFolder     bool
}

// link is a change to a folder. A rename sets both names, and is atomic.
type link struct {
	remove, add string
	file        *file
}

func (l link) apply(names map[string]*file) {
	delete(names, l.remove)
	if l.add != "" {
		names[l.add] = l.file
	}
}

func (l link) folder() string { return path.Dir(max(l.remove, l.add)) }

// Disk is the drive. Processes reach it through Mount.
type Disk struct {
	mu       sync.Mutex
	names    map[string]*file
	durable  map[string]*file
	pending  []link
	capacity int64
	hook     func(call, name string) error
	locks    map[string]*lock
	mounts   []*Mount
	excluded chan struct{}
}

type lock struct {
	owner *Mount
	note  []byte
}

// New returns an empty drive of unlimited size.
func New() *Disk { return newDisk(map[string]*file{".": {isFolder: true}}) }

func newDisk(names map[string]*file) *Disk {
	return &Disk{names: names, durable: maps.Clone(names), locks: map[string]*lock{}, excluded: make(chan struct{}, 1)}
}

// SetCapacity limits the bytes in all files. 0 is no limit.
func (d *Disk) SetCapacity(bytes int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.capacity = bytes
}

// Before sets a function that runs before each call, such as "Rename", in the
// caller's goroutine. If it returns an error, the call fails with that and does
// nothing. It may call Crash.
func (d *Disk) Before(hook func(call, name string) error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hook = hook
}

// Used returns the bytes in all files.
func (d *Disk) Used() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.used()
}

func (d *Disk) used() (bytes int64) {
	for _, f := range d.names {
		bytes += int64(len(f.data))
	}
	return bytes
}

// Crash returns a new drive with what a power cut could leave now. d goes on unharmed.
func (d *Disk) Crash(random *rand.Rand) *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	left := newDisk(d.survivors(random))
	left.capacity = d.capacity
	return left
}

// Replug leaves d itself as Crash would, as when it is pulled and put back.
func (d *Disk) Replug(random *rand.Rand) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.names = d.survivors(random)
	d.durable, d.pending = maps.Clone(d.names), nil
}

func (d *Disk) survivors(random *rand.Rand) map[string]*file {
	names := maps.Clone(d.durable)
	for _, change := range d.pending {
		if random.IntN(2) == 0 {
			change.apply(names)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(names)) {
		if names[path.Dir(name)] == nil {
			delete(names, name)
			continue
		}
		data := names[name].survivor(random)
		names[name] = &file{data: data, synced: data, isFolder: names[name].isFolder}
	}
	return names
}

func (f *file) survivor(random *rand.Rand) []byte {
	if !f.dirty {
		return f.data
	}
	switch random.IntN(4) {
	case 0:
		return f.synced
	case 1:
		return f.data[:random.IntN(len(f.data)+1)]
	case 2:
		torn := slices.Clone(f.data)
		for sector := range slices.Chunk(torn, 512) {
			if random.IntN(2) == 0 {
				clear(sector)
			}
		}
		return torn
	}
	return f.data
}

func (d *Disk) change(l link) {
	l.apply(d.names)
	d.pending = append(d.pending, l)
}

func (d *Disk) find(name string) (*file, error) {
	if f := d.names[name]; f != nil {
		return f, nil
	}
	return nil, fs.ErrNotExist
}
