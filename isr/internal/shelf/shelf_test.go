package shelf

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io"
	"math/rand/v2"
	"testing"

	_ "github.com/transpart/transpart/internal/testing/testenv" // keeps the user's environment out
	"github.com/transpart/transpart/isr/internal/sealed"
)

// hashing is a store whose blobs are not encrypted.
type hashing struct {
	sealed.Store
	secret string
}

func (h hashing) Tag(data []byte) sealed.Tag {
	sum := sha256.Sum256(append([]byte(h.secret), data...))
	return sealed.Tag(sum[:])
}

func (hashing) Check(key sealed.Key, blob []byte) bool { return key == keyOf(blob) }

func keyOf(blob []byte) sealed.Key {
	sum := sha256.Sum256(blob)
	return sealed.Key(sum[:])
}

type memory []byte

func (m memory) ReadAt(p []byte, offset int64) (int, error) {
	return bytes.NewReader(m).ReadAt(p, offset)
}

func (m memory) WriteAt(p []byte, offset int64) (int, error) {
	if n := copy(m[offset:], p); n < len(p) {
		return n, io.ErrShortWrite
	}
	return len(p), nil
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, medium memory, keeping Keeping) *Shelf {
	t.Helper()
	s, err := Open(t.Context(), medium, int64(len(medium)), hashing{}, keeping)
	must(t, err)
	return s
}

// third is a size of which a segment holds three.
const third = bodySize / 3

func blobs(count, size int) (all [][]byte) {
	random := rand.NewChaCha8([32]byte{})
	for range count {
		blob := make([]byte, size)
		_, _ = random.Read(blob)
		all = append(all, blob)
	}
	return all
}

func add(t *testing.T, s *Shelf, blobs ...[]byte) {
	t.Helper()
	for _, blob := range blobs {
		must(t, s.Add(keyOf(blob), blob))
	}
}

// gives returns a + for each blob that the shelf gives back whole, and a - for each other.
func gives(t *testing.T, s *Shelf, blobs ...[]byte) string {
	t.Helper()
	var keys []sealed.Key
	for _, blob := range blobs {
		keys = append(keys, keyOf(blob))
	}
	found := bytes.Repeat([]byte("-"), len(blobs))
	must(t, s.Fetch(t.Context(), keys, func(i int, blob []byte) (bool, error) {
		if bytes.Equal(blob, blobs[i]) {
			found[i] = '+'
		}
		return found[i] == '+', nil
	}))
	return string(found)
}

func expect(t *testing.T, when, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %s, want %s", when, got, want)
	}
}

func TestBlobsAreFoundAgainByTheirStoreAlone(t *testing.T) {
	medium, all := make(memory, 2*SegmentSize), blobs(4, third)
	add(t, open(t, medium, KeepNone), append(all, all[0])...)
	moved := append(append(make(memory, SegmentSize), medium[SegmentSize:]...), medium[:SegmentSize]...)
	s := open(t, moved, KeepNone)
	expect(t, "in other segments", gives(t, s, all...), "++++")
	if key := keyOf(all[0]); s.Bytes() != 4*third || bytes.Contains(medium, key[:]) {
		t.Errorf("it holds %d bytes, or shows a key", s.Bytes())
	}
	stranger, err := Open(t.Context(), medium, int64(len(medium)), hashing{secret: "other"}, KeepNone)
	if must(t, err); stranger.Bytes() != 0 {
		t.Error("another store finds blobs")
	}
}

func TestDamageCostsOnlyWhatItHits(t *testing.T) {
	medium, all := make(memory, 4*SegmentSize), blobs(7, third)
	add(t, open(t, medium, KeepNone), all...)
	medium[headerSize+third+5] ^= 1
	medium[SegmentSize+entriesAt+tagSize] ^= 1
	s := open(t, medium, KeepNone)
	expect(t, "with a bad blob and a bad header", gives(t, s, all...), "+-+---+")
	if s.Has(keyOf(all[1])) {
		t.Error("a bad blob is not forgotten")
	}
	add(t, s, all[1])
	expect(t, "with a second copy", gives(t, open(t, medium, KeepNone), all...), "+++---+")

	cut, err := Open(t.Context(), medium[:headerSize+third+1], SegmentSize, hashing{}, KeepNone)
	must(t, err)
	expect(t, "cut short", gives(t, cut, all[:3]...), "+--")
}

func TestAFullShelfRefusesOrDropsWhatWasUsedLongestAgo(t *testing.T) {
	medium, all := make(memory, 2*SegmentSize), blobs(7, third)
	s := open(t, medium, KeepNone)
	s.Keep(keyOf(all[6]), all[6])
	add(t, s, all[:6]...)
	if err := s.Add(keyOf(all[6]), all[6]); !errors.Is(err, ErrFull) {
		t.Errorf("got %v", err)
	}
	s = open(t, medium, KeepRecent)
	gives(t, s, all[0])
	s.Keep(keyOf(all[6]), all[6])
	expect(t, "at once", gives(t, s, all...), "+++---+")
	expect(t, "opened again", gives(t, open(t, medium, KeepNone), all...), "+++---+")
}

func TestRetainDropsTheRestAndClosesTheGaps(t *testing.T) {
	medium, all := make(memory, 3*SegmentSize), blobs(15, third)
	add(t, open(t, medium, KeepNone), all[:9]...)
	medium[headerSize+third] ^= 1
	s := open(t, medium, KeepNone)
	must(t, s.Retain(t.Context(), []sealed.Key{keyOf(all[0]), keyOf(all[1]), keyOf(all[4]), keyOf(all[8])}))
	add(t, s, all[9:]...)
	expect(t, "opened again", gives(t, open(t, medium, KeepNone), all...), "+---+---+++++++")
}

func TestWhatRoomPromisesFits(t *testing.T) {
	const size = 3 * SegmentSize
	for _, length := range []int{50, bodySize/maxEntries + 1, 40 << 10, 64<<10 + 41} {
		s := open(t, make(memory, size), KeepNone)
		add(t, s, blobs(int(Room(size)/Cost(length)), length)...)
		if want := Room(size) / Cost(length) * int64(length); s.Bytes() != want {
			t.Errorf("blobs of %d bytes: it holds %d, want %d", length, s.Bytes(), want)
		}
	}
}
