package store

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/klauspost/compress/zstd"
	"github.com/zeebo/blake3"
	"golang.org/x/crypto/argon2"
	"golang.org/x/crypto/chacha20poly1305"
)

// goldenStore was written by the first release and is never made again: every
// later one must open it. Its disks and memory are patterns, not a real guest.
const (
	goldenStore      = "testdata/format-1"
	goldenPassphrase = "golden café"
	goldenReadingKey = "golden kiosk"
)

// pattern is an image with a line of text at the start of each given chunk.
func pattern(label string, size int, chunks ...int) []byte {
	data := make([]byte, size)
	for _, chunk := range chunks {
		copy(data[chunk*chunkSize:], fmt.Sprintf("%s, chunk %d\n", label, chunk))
	}
	return data
}

var goldenMachine = Machine{Memory: 4 << 20, CPUs: 2, Firmware: UEFI, Type: "pc-q35-7.2", CPU: "x86-64-v2"}

func goldenDisk(version int) []byte {
	return pattern("disk", 70*chunkSize+512, []int{0, 70, 63, 64}[:1+version]...)
}

func TestTheStoreOfFormat1StillWorks(t *testing.T) {
	dir, ctx := filepath.Join(t.TempDir(), "store"), t.Context()
	check(t, os.CopyFS(dir, os.DirFS(goldenStore)))
	if openWith(t, dir, testOptions(goldenReadingKey)).Writable() {
		t.Error("the reading key writes")
	}
	s := openWith(t, dir, testOptions(goldenPassphrase))
	wantSound(t, s)
	wantDisk(t, s, "work@1", goldenDisk(1))
	v := wantDisk(t, s, "work", goldenDisk(2))
	if v.Number != 2 || v.Cause != Suspend || v.Machine != goldenMachine || v.Suspended.Machine != goldenMachine || v.Suspended.Accelerator != "kvm" {
		t.Fatalf("got %+v", v)
	}
	wantImage(t, s, v.Suspended.Memory, pattern("memory", 4<<20, 0, 9))
	wantImage(t, s, v.Suspended.Devices, noise(1, chunkSize))
	wantImage(t, s, v.Variables, pattern("variables", 1000, 0))
	if child := wantDisk(t, s, "derived", goldenDisk(3)); child.Cause != Recovered || *child.Parent != (Ref{"work", 1}) {
		t.Errorf("got %+v", child)
	}
	if profile, err := s.Profile(ctx, "derived", "example"); string(profile) != "a profile" {
		t.Errorf("the profile is %q, %v", profile, err)
	}
	// Lineage must go on as it began, or a later release would see a backup as diverged.
	var again parcel
	for _, v := range s.view.Load().head.Parcels["work"].Versions {
		again.add(v)
	}
	if stored := s.view.Load().head.Parcels["work"].Lineage; !slices.Equal(again.Lineage, stored) {
		t.Errorf("the lineage would now be %v, not %v", again.Lineage, stored)
	}
	save(t, s, "work", goldenDisk(3))
	pruneTo(t, s, PruneOptions{Keep: 1})
}

// A member that is renamed, dropped or always written is a new format.
func TestTheHeadAndKeysAreWrittenAsInFormat1(t *testing.T) {
	s := openWith(t, goldenStore, testOptions(goldenPassphrase))
	stored, err := os.ReadFile(filepath.Join(goldenStore, "keys"))
	check(t, err)
	if again, err := s.keyFile.Load().Marshal(s.keys); err != nil || !bytes.Equal(again, stored) {
		t.Errorf("the key file would now be %q, %v", again, err)
	}
	compressed, err := s.keys.OpenHead(s.view.Load().stored)
	check(t, err)
	stored, err = decompressor().DecodeAll(compressed, nil)
	check(t, err)
	if again, err := json.Marshal(s.view.Load().head); err != nil || !bytes.Equal(again, stored) {
		t.Errorf("the head was\n%s\nand would now be\n%s\n%v", stored, again, err)
	}
}

func TestTheFormatPageSuffices(t *testing.T) {
	fresh := t.TempDir()
	s := openWith(t, fresh, testOptions(goldenPassphrase))
	save(t, s, "work", goldenDisk(1))
	save(t, s, "work", goldenDisk(2))
	for _, dir := range []string{goldenStore, fresh} {
		if !bytes.Equal(readByThePage(t, dir), goldenDisk(2)) {
			t.Errorf("the disk in %s differs", dir)
		}
	}
}

// readByThePage reads work@2 by docs/store-format.md, with none of the store's code.
func readByThePage(t *testing.T, dir string) []byte {
	read := func(name string) []byte {
		data, err := os.ReadFile(filepath.Join(dir, name))
		check(t, err)
		return data
	}
	unseal := func(key []byte, kind string, sealed []byte) []byte {
		aead, err := chacha20poly1305.NewX(key)
		check(t, err)
		plain, err := aead.Open(nil, sealed[:24], sealed[24:], []byte("TP"+kind+"\x01\x00"))
		check(t, err)
		return plain
	}
	decoder, err := zstd.NewReader(nil)
	check(t, err)
	defer decoder.Close()
	unpack := func(frame []byte) []byte {
		plain, err := decoder.DecodeAll(frame, nil)
		check(t, err)
		return plain
	}

	var keys struct {
		Argon2id struct {
			Memory uint32 `json:"memory_kib"`
			Passes uint32
			Lanes  uint8
		}
		Salt  []byte
		Slots []struct{ Sealed []byte }
	}
	file := read("keys")
	check(t, json.Unmarshal(file[8:len(file)-64], &keys))
	secret := unseal(argon2.IDKey([]byte(goldenPassphrase), keys.Salt, keys.Argon2id.Passes, keys.Argon2id.Memory, keys.Argon2id.Lanes, 32), "SLOT", keys.Slots[0].Sealed)
	dataKey := make([]byte, 32)
	blake3.DeriveKey("transpart store 1 encryption", secret[:32], dataKey)

	var top struct {
		Index   []string
		Parcels map[string]struct {
			Versions []struct {
				Disk struct {
					Size int
					Root string
				}
			}
		}
	}
	file = read("head")
	if !ed25519.Verify(secret[32:64], file[:len(file)-64], file[len(file)-64:]) {
		t.Fatal("the head's signature is wrong")
	}
	check(t, json.Unmarshal(unpack(unseal(dataKey, "HEAD", file[8:len(file)-64])), &top))

	blobs := map[string][]byte{}
	for _, name := range top.Index {
		for rest := unseal(dataKey, "INDX", read("index/" + name)[8:]); len(rest) > 0; {
			pack, count, start := read("packs/"+hex.EncodeToString(rest[:32])), binary.LittleEndian.Uint32(rest[32:]), uint32(8)
			for rest = rest[36:]; count > 0; count, rest = count-1, rest[24:] {
				end := binary.LittleEndian.Uint32(rest[20:])
				blobs[string(rest[:20])], start = pack[start:end], end
			}
		}
	}
	disk := top.Parcels["work"].Versions[1].Disk
	var expand func(hash []byte, level int) []byte
	expand = func(hash []byte, level int) (data []byte) {
		if bytes.Equal(hash, make([]byte, 32)) {
			return make([]byte, 65536<<(6*level))
		}
		blob := unseal(dataKey, "BLOB", blobs[string(hash[:20])])
		content := blob[1:]
		if blob[0] == 1 {
			content = unpack(content)
		}
		if sum := blake3.Sum256(content); !bytes.Equal(sum[:], hash) {
			t.Fatal("a blob's hash is wrong")
		}
		if level == 0 {
			return content
		}
		for child := range slices.Chunk(content, 32) {
			if len(data) < disk.Size {
				data = append(data, expand(child, level-1)...)
			}
		}
		return data
	}
	root, err := hex.DecodeString(disk.Root)
	check(t, err)
	return expand(root, 2)[:disk.Size]
}
