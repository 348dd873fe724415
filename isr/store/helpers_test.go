package store

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const chunkSize = defaultChunkSize

func testOptions(passphrase string) Options {
	return Options{Create: true, CheapKey: true, Passphrase: func(bool) ([]byte, error) { return []byte(passphrase), nil }}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wantError checks an error's kind, if one is given, and that it says each of the phrases.
func wantError(t testing.TB, err, kind error, phrases ...string) {
	t.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) {
		t.Fatalf("got error %v, want %v %q", err, kind, phrases)
	}
	for _, phrase := range phrases {
		if !strings.Contains(err.Error(), phrase) {
			t.Fatalf("error %q does not say %q", err, phrase)
		}
	}
}

func openWith(t testing.TB, location string, options Options) *Store {
	t.Helper()
	s, err := Open(t.Context(), location, options)
	check(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

func open(t testing.TB, location string) *Store {
	t.Helper()
	return openWith(t, location, testOptions("secret"))
}

func lock(t testing.TB, s *Store, name string) *Writer {
	t.Helper()
	w, err := s.Lock(t.Context(), name)
	check(t, err)
	t.Cleanup(func() { w.Close() })
	return w
}

// noise returns bytes that do not compress, the same for each seed.
func noise(seed uint64, size int) []byte {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(key).Read(data)
	return data
}

// save adds a version whose disk holds data.
func save(t testing.TB, s *Store, name string, data []byte) Version {
	t.Helper()
	w := lock(t, s, name)
	defer w.Close()
	disk, err := w.WriteImage(t.Context(), bytes.NewReader(data), int64(len(data)))
	check(t, err)
	v, err := w.Commit(t.Context(), State{Disk: disk}, Imported)
	check(t, err)
	return v
}

// overwrite puts data into an image, from a chunk on.
func overwrite(ctx context.Context, w *Writer, image Image, first int64, data []byte) (Image, error) {
	var changes []Change
	for offset := 0; offset < len(data); offset += chunkSize {
		h, err := w.Put(ctx, data[offset:min(offset+chunkSize, len(data))])
		if err != nil {
			return Image{}, err
		}
		changes = append(changes, Change{first + int64(offset/chunkSize), h})
	}
	return w.Update(ctx, image, changes)
}

type memory []byte

func (m memory) WriteAt(p []byte, offset int64) (int, error) {
	return copy(m[offset:offset+int64(len(p))], p), nil
}

func load(ctx context.Context, s *Store, image Image) ([]byte, error) {
	data := make([]byte, image.Size)
	return data, s.ReadImage(ctx, image, memory(data))
}

func wantImage(t testing.TB, s *Store, image Image, want []byte) {
	t.Helper()
	got, err := load(t.Context(), s, image)
	check(t, err)
	if !bytes.Equal(got, want) {
		t.Fatalf("an image of %d bytes differs from the %d that were saved", len(got), len(want))
	}
}

func wantDisk(t testing.TB, s *Store, text string, want []byte) Version {
	t.Helper()
	ref, err := ParseRef(text)
	check(t, err)
	v, err := s.findVersion(t.Context(), ref)
	check(t, err)
	wantImage(t, s, v.Disk, want)
	return v
}

func wantSound(t testing.TB, s *Store) {
	t.Helper()
	if report, err := s.Verify(t.Context(), nil); err != nil || !report.OK() {
		t.Fatalf("verify: %+v, %v", report, err)
	}
}

func flipBit(t testing.TB, path string, offset int64, bit uint) {
	t.Helper()
	data, err := os.ReadFile(path)
	check(t, err)
	data[offset] ^= 1 << bit
	check(t, os.WriteFile(path, data, 0o644))
}

// spoil flips a bit in the stored copy of a blob.
func spoil(t testing.TB, s *Store, dir string, h Hash) {
	t.Helper()
	at, _ := s.index.find(h.key(), nil)
	flipBit(t, filepath.Join(dir, at.pack.name()), at.end-20, 0)
}

// files returns the size of each file under a folder.
func files(t testing.TB, folder string) map[string]int64 {
	t.Helper()
	sizes := map[string]int64{}
	check(t, filepath.Walk(folder, func(path string, info os.FileInfo, err error) error {
		if err == nil && !info.IsDir() {
			sizes[path] = info.Size()
		}
		return err
	}))
	return sizes
}

func folderSize(t testing.TB, folder string) (total int64) {
	t.Helper()
	for _, size := range files(t, folder) {
		total += size
	}
	return total
}
