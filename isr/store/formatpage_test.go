package store

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"filippo.io/age"
	"github.com/klauspost/compress/zstd"
	"github.com/zeebo/blake3"
	"golang.org/x/crypto/argon2"
	"golang.org/x/crypto/chacha20poly1305"
)

func TestTheFormatPageSuffices(t *testing.T) {
	fresh := t.TempDir()
	s := openWith(t, fresh, testOptions(goldenPassphrase))
	save(t, s, "work", goldenDisk(1))
	save(t, s, "work", goldenDisk(2))
	upgraded := format1(t)
	check(t, openWith(t, upgraded, testOptions(goldenPassphrase)).Upgrade(t.Context()))
	for _, c := range []struct{ dir, passphrase string }{
		{goldenStore, goldenPassphrase}, {goldenStore2, goldenPassphrase}, {goldenStore2, goldenRandomKey(t)},
		{fresh, goldenPassphrase}, {upgraded, goldenPassphrase}, {upgraded, goldenReadingKey},
	} {
		r := pageReader{t: t, dir: c.dir}
		if r.unlock(c.passphrase); !bytes.Equal(r.disk("work", 2), goldenDisk(2)) {
			t.Errorf("the disk in %s differs", c.dir)
		}
	}
}

// pageReader follows docs/store-format.md, with none of the store's code.
type pageReader struct {
	t        *testing.T
	dir      string
	dataKeys [][]byte
	signers  [][]byte // whose heads count
}

func (r *pageReader) read(name string) []byte {
	data, err := os.ReadFile(filepath.Join(r.dir, name))
	check(r.t, err)
	return data
}

func (r *pageReader) derive(context string, material []byte) []byte {
	key := make([]byte, 32)
	blake3.DeriveKey(context, material, key)
	return key
}

// open returns nil unless sealed opens with that key and header.
func (r *pageReader) open(key []byte, header string, sealed []byte) []byte {
	aead, err := chacha20poly1305.NewX(key)
	check(r.t, err)
	plain, _ := aead.Open([]byte{}, sealed[:24], sealed[24:], []byte(header))
	return plain
}

func (r *pageReader) unseal(header string, sealed []byte) []byte {
	if n := int(binary.LittleEndian.Uint32(sealed)); n < len(r.dataKeys) {
		if plain := r.open(r.dataKeys[n], header, sealed); plain != nil {
			return plain
		}
	}
	return r.open(r.dataKeys[0], header, sealed)
}

func (r *pageReader) unpack(frame []byte) []byte {
	decoder, err := zstd.NewReader(nil)
	check(r.t, err)
	defer decoder.Close()
	plain, err := decoder.DecodeAll(frame, nil)
	check(r.t, err)
	return plain
}

// signed returns what lies between a file's header and its signature.
func (r *pageReader) signed(file []byte, signers [][]byte) []byte {
	end := len(file) - 64
	if !slices.ContainsFunc(signers, func(key []byte) bool { return ed25519.Verify(key, file[:end], file[end:]) }) {
		r.t.Fatalf("the signature of %q is wrong", file[:8])
	}
	return file[8:end]
}

func (r *pageReader) unlock(passphrase string) {
	var keys struct {
		PublicKey []byte `json:"public_key"`
		Argon2id  struct {
			Memory uint32 `json:"memory_kib"`
			Passes uint32
			Lanes  uint8
		}
		Salt       []byte
		Slots      []struct{ Sealed, Grant []byte }
		Successors []struct {
			PublicKey   []byte `json:"public_key"`
			NewStore    bool   `json:"new_store"`
			Endorsement []byte
		}
		HeadsFrom   int    `json:"heads_from"`
		EarlierKeys []byte `json:"earlier_keys"`
	}
	file := r.read("keys")
	check(r.t, json.Unmarshal(file[8:len(file)-64], &keys))
	signers := [][]byte{keys.PublicKey}
	for i, next := range keys.Successors {
		mark := map[bool]byte{true: 1}[next.NewStore]
		r.signed(slices.Concat([]byte("TPNEXT\x01\x00"), next.PublicKey, []byte{mark}, next.Endorsement), signers[i:])
		signers = append(signers, next.PublicKey)
	}
	r.signed(file, signers[len(signers)-1:])
	r.signers = signers[keys.HeadsFrom:]

	var master, signer []byte
	for _, key := range [][]byte{
		r.derive("transpart store 2 random key", slices.Concat(keys.Salt, []byte(passphrase))),
		argon2.IDKey([]byte(passphrase), keys.Salt, keys.Argon2id.Passes, keys.Argon2id.Memory, keys.Argon2id.Lanes, 32),
	} {
		for _, slot := range keys.Slots {
			if secret := r.open(key, "TPSLOT\x01\x00", slot.Sealed); secret != nil {
				master, signer = secret[:32], secret[32:64]
			} else if secret := r.open(key, "TPSLOT\x02\x00", slot.Sealed); secret != nil {
				identity, err := age.ParseX25519Identity(string(secret[32:]))
				check(r.t, err)
				grant, err := age.Decrypt(bytes.NewReader(slot.Grant), identity)
				check(r.t, err)
				granted, err := io.ReadAll(grant)
				check(r.t, err)
				master, signer = granted[:32], secret[:32]
			}
		}
	}
	if !slices.ContainsFunc(signers, func(key []byte) bool { return bytes.Equal(key, signer) }) {
		r.t.Fatalf("no slot of %s opens and names one of its signers", r.dir)
	}
	const context = "transpart store 1 encryption"
	if file[6] == 2 {
		master = append(r.open(r.derive(context, master), "TPPAST\x01\x00", keys.EarlierKeys), master...)
	}
	for each := range slices.Chunk(master, 32) {
		r.dataKeys = append(r.dataKeys, r.derive(context, each))
	}
}

// disk reads one of two levels.
func (r *pageReader) disk(parcel string, version int) []byte {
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
	file := r.read("head")
	check(r.t, json.Unmarshal(r.unpack(r.unseal(string(file[:8]), r.signed(file, r.signers))), &top))

	blobs := map[string][]byte{}
	for _, name := range top.Index {
		for rest := r.unseal("TPINDX\x01\x00", r.read("index/" + name)[8:]); len(rest) > 0; {
			pack, count, start := r.read("packs/"+hex.EncodeToString(rest[:32])), binary.LittleEndian.Uint32(rest[32:]), uint32(8)
			for rest = rest[36:]; count > 0; count, rest = count-1, rest[24:] {
				end := binary.LittleEndian.Uint32(rest[20:])
				blobs[string(rest[:20])], start = pack[start:end], end
			}
		}
	}
	disk := top.Parcels[parcel].Versions[version-1].Disk
	var expand func(hash []byte, level int) []byte
	expand = func(hash []byte, level int) (data []byte) {
		if bytes.Equal(hash, make([]byte, 32)) {
			return make([]byte, 65536<<(6*level))
		}
		blob := r.unseal("TPBLOB\x01\x00", blobs[string(hash[:20])])
		content := blob[1:]
		if blob[0] == 1 {
			content = r.unpack(content)
		}
		if sum := blake3.Sum256(content); !bytes.Equal(sum[:], hash) {
			r.t.Fatal("a blob's hash is wrong")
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
	check(r.t, err)
	return expand(root, 2)[:disk.Size]
}
