package swarm

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/zeebo/blake3"

	"github.com/transpart/transpart/isr/internal/sealed"
)

const (
	// pieceLength holds three chunks that do not compress, with little to spare.
	pieceLength = 196 << 10
	// maxPieces bounds a PC's memory. Beyond these 12 GiB it reads from the server.
	maxPieces = 1 << 16
)

// layout cuts a store into pieces of whole blobs: first those of the profile in
// its order, then all others as they lie in the packs. It follows from the index
// and the profile alone, so every PC works out the same one by itself.
type layout struct {
	blobs []sealed.Blob
	// starts has each piece's first blob, and last the number of blobs.
	starts []int32
	// profiled is the number of pieces that the profile fills.
	profiled int
	// byKey finds a blob by the start of its key.
	byKey map[uint64]int32
	room  int // in the last piece
}

func shortKey(key sealed.Key) uint64 { return binary.LittleEndian.Uint64(key[:]) }

// newLayout lays out the store for an image. root is the key of its map's top node.
func newLayout(store sealed.Store, profile []sealed.Key, root sealed.Key) *layout {
	l := &layout{byKey: map[uint64]int32{}}
	used := map[string]bool{}
	for _, key := range profile {
		if blob, found := store.Locate(key); found {
			l.add(blob)
			used[blob.Pack] = true
		}
	}
	l.profiled, l.room = len(l.starts), 0
	top, _ := store.Locate(root)
	for _, pack := range likeliestFirst(store.Packs(), used, top.Pack) {
		for blob := range pack {
			l.add(blob)
		}
	}
	l.starts = append(l.starts, int32(len(l.blobs)))
	return l
}

// likeliestFirst matters in a store above maxPieces. An image lies in the packs
// that its profile uses, and else mostly in those written just before its root.
func likeliestFirst(packs []sealed.Pack, used map[string]bool, root string) []sealed.Pack {
	var first, before, after []sealed.Pack
	passed := false
	for _, pack := range packs {
		name := ""
		for blob := range pack {
			name = blob.Pack
			break
		}
		switch {
		case used[name]:
			first = append(first, pack)
		case !passed:
			before = append(before, pack)
		default:
			after = append(after, pack)
		}
		passed = passed || name == root
	}
	slices.Reverse(before)
	return slices.Concat(first, before, after)
}

func (l *layout) add(blob sealed.Blob) {
	if _, twice := l.byKey[shortKey(blob.Key)]; twice || blob.Size() > pieceLength {
		return
	}
	if blob.Size() > l.room {
		if len(l.starts) == maxPieces {
			return
		}
		l.starts, l.room = append(l.starts, int32(len(l.blobs))), pieceLength
	}
	l.byKey[shortKey(blob.Key)] = int32(len(l.blobs))
	l.blobs, l.room = append(l.blobs, blob), l.room-blob.Size()
}

func (l *layout) pieces() int { return len(l.starts) - 1 }

func (l *layout) piece(index int) []sealed.Blob { return l.blobs[l.starts[index]:l.starts[index+1]] }

func sizeOf(blobs []sealed.Blob) (size int) {
	for _, blob := range blobs {
		size += blob.Size()
	}
	return size
}

// position is where a blob lies in a piece.
type position struct{ piece, offset, size int }

func (l *layout) find(key sealed.Key) (position, bool) {
	i, found := l.byKey[shortKey(key)]
	if !found || l.blobs[i].Key != key {
		return position{}, false
	}
	next, _ := slices.BinarySearch(l.starts, i+1)
	return position{next - 1, sizeOf(l.blobs[l.starts[next-1]:i]), l.blobs[i].Size()}, true
}

// name differs between any two layouts, and tells an outsider nothing.
func (l *layout) name(store sealed.Store) string {
	digest := blake3.New()
	var record []byte
	for _, blob := range l.blobs {
		record = binary.LittleEndian.AppendUint32(append(record[:0], blob.Pack...), blob.Start)
		_, _ = digest.Write(record)
	}
	tag := store.Tag(fmt.Appendf(digest.Sum(nil), "swarm 1 %d", l.profiled))
	return fmt.Sprintf("%x", tag)
}
