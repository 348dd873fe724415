// Package sealed is a store as those see it who hold or pass on its blobs
// without opening them: a swarm, or a cache that outlives a session. The store
// checks every blob that they hand it, so none of them is trusted.
package sealed

import (
	"context"
	"iter"

	"github.com/transpart/transpart/isr/internal/backend"
)

// Key is the start of the hash of a blob's content. Whoever sees one can test
// for known data, so it stays in memory.
type Key [20]byte

// Tag stands for a Key outside memory. It takes the store's key to compute.
type Tag [16]byte

// Blob is where a chunk, or a node of a chunk map, lies.
type Blob struct {
	Key        Key
	Pack       string // the object's name
	Start, End uint32
}

// Size is the blob's length as it is stored.
func (b Blob) Size() int { return int(b.End - b.Start) }

// Pack yields the blobs of one pack, in order.
type Pack = iter.Seq[Blob]

// Source is asked for blobs before a store's medium is.
type Source interface {
	// Fetch offers what it has of keys, one blob at a time. offer says whether
	// the blob is good, and keeps no reference to it.
	Fetch(ctx context.Context, keys []Key, offer func(i int, blob []byte) (good bool, err error)) error
}

// Shelf is a Source on this machine.
type Shelf interface {
	Source
	Has(Key) bool
	// Keep is told each good blob that came from further away.
	Keep(key Key, blob []byte)
}

// Store is the sealed side of a store.
type Store interface {
	// Server is the store's backend if that is a web server, or else nil.
	Server() *backend.Web
	// Tag returns a keyed hash of any bytes, such as a Key's.
	Tag(data []byte) Tag
	// Packs returns the blobs of each pack that versions may use, in the same
	// order for all who have read the same head.
	Packs() []Pack
	// Locate finds one copy of a blob.
	Locate(Key) (Blob, bool)
	// ReadPack reads from the medium itself.
	ReadPack(ctx context.Context, pack string, p []byte, offset int64) error
	// Check reports whether blob authenticates, and holds the content that key names.
	Check(key Key, blob []byte) bool
	// Near reports whether a blob can be had on this machine.
	Near(Key) bool
	// SetShelf and SetSwarm set the sources, which are asked in that order. nil removes one.
	SetShelf(Shelf)
	SetSwarm(Source)
}

type guessKey struct{}

// Guess marks the reads under a context as ones that no guest is waiting for.
func Guess(ctx context.Context) context.Context { return context.WithValue(ctx, guessKey{}, true) }

// IsGuess reports whether a context comes from Guess.
func IsGuess(ctx context.Context) bool { return ctx.Value(guessKey{}) != nil }
