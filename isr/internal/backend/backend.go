// Package backend moves a store's objects to and from where they are kept. It
// sees only names and encrypted bytes.
package backend

import (
	"context"
	"errors"
	"regexp"
)

// The objects at the top of a store, which are replaced in place.
const (
	Keys = "keys"
	Head = "head"
	// CopySuffix names the spare that each of the two has.
	CopySuffix = ".copy"
)

// The folders of a store. Except for locks, an object in them never changes
// and is named by the BLAKE3 hash of its bytes.
const (
	Packs    = "packs"
	Index    = "index"
	Profiles = "profiles"
	Locks    = "locks"
)

// MaxObjectSize bounds what is read into memory on a server's or a medium's word.
const MaxObjectSize = 32 << 20

// Errors of every backend. A missing object is fs.ErrNotExist, a read past an
// object's end is io.ErrUnexpectedEOF, and a full medium is syscall.ENOSPC.
var (
	ErrChanged   = errors.New("the object has changed")
	ErrLocked    = errors.New("in use")
	ErrReadOnly  = errors.New("read-only")
	ErrNoListing = errors.New("the server does not list its files")
	ErrTooLarge  = errors.New("larger than any object of a store")
	ErrNotKept   = errors.New("the drive did not keep what was written to it")
)

// Object is an entry of a listing. Name includes the folder.
type Object struct {
	Name string `json:"name"`
	Size int64  `json:"size"`
}

// Traits are what a store must know about its backend.
type Traits struct {
	Remote   bool
	Writable bool
}

// Backend holds named objects. All methods may be called concurrently.
type Backend interface {
	// Read returns a whole object.
	Read(ctx context.Context, name string) ([]byte, error)
	// ReadAt fills p from an object.
	ReadAt(ctx context.Context, name string, p []byte, offset int64) error
	// Write makes an object appear whole, and returns once it is durable.
	Write(ctx context.Context, name string, data []byte) error
	// Swap is Write on the condition that the object still holds old, or is
	// missing if old is nil. Otherwise it returns ErrChanged.
	Swap(ctx context.Context, name string, old, data []byte) error
	// Remove deletes an object. A missing one is no error.
	Remove(ctx context.Context, name string) error
	// List returns what is in a folder, or at the top for "". It includes what
	// interrupted writes left behind.
	List(ctx context.Context, folder string) ([]Object, error)

	// Lock takes a lock that ends with its process, and leaves a note for those
	// who find it taken. They get ErrLocked.
	Lock(ctx context.Context, name string, note []byte) (unlock func(), err error)
	// Holder says whether a lock is held. The note may be empty or damaged.
	Holder(ctx context.Context, name string) (note []byte, held bool, err error)

	// Pin tells other processes on this machine, until Close, that what key
	// stands for is being read. A remote backend ignores it.
	Pin(key uint32)
	// Pinned reports whether another user of the store has pinned key.
	Pinned(key uint32) bool
	// Free returns the room that is left, if it is known.
	Free() (bytes int64, known bool)
	Traits(ctx context.Context) (Traits, error)
	// Close drops the pins. The backend may be used again afterwards.
	Close() error
}

// ServedPin is pinned by a server for as long as it offers the store.
const ServedPin = 0

var objectNames = regexp.MustCompile(`^((keys|head)(\.copy)?|(packs|index|profiles)/[0-9a-f]{64})$`)

// IsObject reports whether a name is that of a store's object, and not of a
// lock, a leftover or someone else's file.
func IsObject(name string) bool { return objectNames.MatchString(name) }
