package backend

import (
	"cmp"
	"context"
	"io"
	"io/fs"
	"maps"
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// leastWholeRoom holds about 16 packs. It is taken from RAM where the disk has no more.
const leastWholeRoom = 2 * MaxObjectSize

// wholeObjects keeps what a server that ignores Range has sent, which would
// otherwise be a whole pack for each chunk. The objects are encrypted. They lie
// in a file without a name, in which the newest overwrite the oldest.
type wholeObjects struct {
	fetching sync.Map // by name: a channel that is closed when the fetch is over

	mu        sync.RWMutex
	dir       string
	file      *os.File
	room, end int64
	at        map[string]wholeObject
}

type wholeObject struct{ start, size int64 }

// await lets one caller at a time fetch an object, so that the others find it kept.
func (w *wholeObjects) await(ctx context.Context, name string) (release func(), err error) {
	mine := make(chan struct{})
	for {
		other, taken := w.fetching.LoadOrStore(name, mine)
		if !taken {
			return sync.OnceFunc(func() {
				w.fetching.Delete(name)
				close(mine)
			}), nil
		}
		select {
		case <-other.(chan struct{}):
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

func (w *wholeObjects) readAt(name string, p []byte, offset int64) (kept bool, err error) {
	w.mu.RLock()
	defer w.mu.RUnlock()
	object, kept := w.at[name]
	if !kept {
		return false, nil
	}
	if offset+int64(len(p)) > object.size {
		return true, &fs.PathError{Op: "read", Path: name, Err: io.ErrUnexpectedEOF}
	}
	n, _ := w.file.ReadAt(p, object.start+offset)
	return n == len(p), nil
}

// keep does what it can: an object that is not kept is fetched again.
func (w *wholeObjects) keep(name string, data []byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !IsImmutable(name) || w.file == nil && !w.open() {
		return
	}
	object := wholeObject{w.end, int64(len(data))}
	if object.start+object.size > w.room {
		object.start = 0
	}
	w.end = object.start + object.size
	maps.DeleteFunc(w.at, func(_ string, o wholeObject) bool { return o.start < w.end && object.start < o.start+o.size })
	if _, err := w.file.WriteAt(data, object.start); err == nil {
		w.at[name] = object
	} else {
		w.end = 0 // the disk has filled up, and what the file has already is all the room
	}
}

// open takes less than the tenth of the free space that a session's cache leaves.
func (w *wholeObjects) open() bool {
	dir := cmp.Or(w.dir, "/var/tmp")
	free, _ := NewDir(dir).Free()
	fd, err := -1, error(unix.ENOSPC)
	if w.room = free / 16; w.room >= leastWholeRoom {
		fd, err = unix.Open(dir, unix.O_TMPFILE|unix.O_RDWR|unix.O_CLOEXEC, 0o600)
	}
	if err != nil {
		w.room = leastWholeRoom
		if fd, err = unix.MemfdCreate("packs", unix.MFD_CLOEXEC); err != nil {
			return false
		}
	}
	w.file, w.end, w.at = os.NewFile(uintptr(fd), "packs"), 0, map[string]wholeObject{}
	return true
}

// reset drops all that is kept. What comes later goes to dir.
func (w *wholeObjects) reset(dir string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.file != nil {
		w.file.Close()
	}
	w.dir, w.file, w.at = dir, nil, nil
}
