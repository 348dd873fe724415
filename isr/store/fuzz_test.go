package store

import (
	"bytes"
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/crashfs"
	"github.com/transpart/transpart/isr/internal/keyring"
)

// These targets start behind the encryption, which anyone with a reading key can get past.

func fuzzStore(f *testing.F) (*Store, *crashfs.Mount) {
	mount := crashfs.New().Mount()
	s := openWith(f, "drive", onDrive(mount))
	save(f, s, "p", bytes.Repeat([]byte("text"), chunkSize))
	return s, mount
}

func FuzzKeyFile(f *testing.F) {
	seed, err := os.ReadFile(filepath.Join(goldenStore, backend.Keys))
	check(f, err)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, object []byte) {
		if _, err := keyring.Parse(object); err == nil && !bytes.Equal(object, seed) {
			t.Fatal("a changed key file was taken")
		}
	})
}

func FuzzHead(f *testing.F) {
	s, _ := fuzzStore(f)
	seed, err := json.Marshal(s.view.Load().head)
	check(f, err)
	f.Add(seed)
	f.Add([]byte(`{"parcels":{"p":{"checkpoint":{"state":{"disk":{"size":1125899906842624}}}},"q":{"lineage":["a"]}}}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		h, err := parseHead(text)
		if err != nil {
			return
		}
		h = h.clone()
		h.recoverAll()
		for _, name := range h.names() {
			_, _ = s.readProfile(t.Context(), h, name, "boot")
		}
		for _, state := range h.states() {
			_ = s.Map(state.Disk).Walk(t.Context(), 0, func(chunk int64, _ Hash) bool {
				if chunk*chunkSize >= state.Disk.Size {
					t.Fatalf("chunk %d is outside the disk", chunk)
				}
				return true
			})
		}
	})
}

func FuzzSegment(f *testing.F) {
	s, _ := fuzzStore(f)
	for _, g := range s.view.Load().segments {
		f.Add(g.marshal())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		g, err := parseSegment(data)
		if err != nil {
			return
		}
		if !bytes.Equal(g.marshal(), data) {
			t.Fatal("the segment does not come back as it was")
		}
		x := newIndex()
		x.adopt(&view{head: &head{Index: []Hash{{1}}}, segments: map[Hash]segment{{1}: g}})
		for _, p := range x.packs {
			for _, e := range p.entries {
				if at, found := x.find(e.key, nil); !found || at.start >= at.end || at.end > backend.MaxObjectSize {
					t.Fatalf("found %v at %d to %d", found, at.start, at.end)
				}
			}
		}
	})
}

func FuzzPack(f *testing.F) {
	s, mount := fuzzStore(f)
	seed := s.index.packs[0]
	f.Add(compressor().EncodeAll(zeros[:chunkSize], []byte{encodedZstd}), appendEntries(nil, seed.entries), []byte{})
	f.Add(make([]byte, 1+nodeSize), appendEntries(nil, []entry{{end: uint32(keyring.HeaderSize + 1 + nodeSize + keyring.Overhead)}}), []byte{})
	f.Add([]byte{}, []byte{}, []byte{255, 255, 255, 255})
	f.Fuzz(func(t *testing.T, blob, table, tail []byte) {
		data := s.keys.Load().Seal(keyring.Pack.Header(), keyring.Blob, blob)
		sealed := s.keys.Load().Seal(nil, keyring.Pack, table)
		data = append(append(append(data, sealed...), byte(len(sealed)), byte(len(sealed)>>8), 0, 0), tail...)
		name := objectName(backend.Packs, Hash{1})
		check(t, mount.WriteFile(name, data))
		p, err := s.readPackTable(context.Background(), backend.Object{Name: name, Size: int64(len(data))})
		if err != nil {
			return
		}
		if health, _, err := s.checkPack(context.Background(), p); err != nil || health.problem == "" {
			t.Fatalf("a pack under a wrong name: %+v, %v", health, err)
		}
	})
}

func FuzzParseRef(f *testing.F) {
	for _, seed := range []string{"work", "büro@12", "a@0", "@1", "a@b@1", "../x", "a@+1"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if ref, err := ParseRef(text); err == nil {
			if again, err := ParseRef(ref.String()); err != nil || again != ref {
				t.Fatalf("%q gives %v, then %v, %v", text, ref, again, err)
			}
		}
	})
}
