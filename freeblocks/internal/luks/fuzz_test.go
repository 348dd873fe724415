package luks

import (
	"bytes"
	"crypto/sha256"
	"os"
	"path/filepath"
	"testing"

	"github.com/transpart/transpart/freeblocks/internal/crypt"
	"github.com/transpart/transpart/freeblocks/internal/placement"
	"github.com/transpart/transpart/freeblocks/internal/volume"
	"github.com/transpart/transpart/internal/testing/testenv"
)

// FuzzOpen takes the start of a header. One of version 2 is given its twin and its checksums.
func FuzzOpen(f *testing.F) {
	const size = 2 << 20
	var disks [][]byte
	for n, options := range [][]string{{"--type=luks1"}, {"--type=luks2", "--pbkdf=pbkdf2", "--offset=2048"}} {
		folder := f.TempDir()
		path, key := filepath.Join(folder, "disk"), filepath.Join(folder, "key")
		if os.WriteFile(path, make([]byte, 2*size), 0o600) != nil || os.WriteFile(key, []byte("secret"), 0o600) != nil {
			f.Fatal("cannot write to", folder)
		}
		testenv.Run(f, "cryptsetup", append([]string{"luksFormat", "-q", "--disable-locks", "--key-size=256", "--pbkdf-force-iterations=1000", path, key}, options...)...)
		disk, err := os.ReadFile(path)
		if err != nil {
			f.Fatal(err)
		}
		disks = append(disks, disk)
		f.Add(n == 1, bytes.TrimRight(disk[:4096], "\x00"), bytes.TrimRight(disk[4096:][:n*4096], "\x00"))
	}
	f.Fuzz(func(t *testing.T, version2 bool, binary, text []byte) {
		disk := bytes.Clone(disks[0])
		if version2 {
			copy(disk, disks[1])
			clear(disk[:minHeader])
			copy(disk[binarySize:minHeader], text)
		}
		copy(disk[:binarySize], binary)
		if version2 {
			copy(disk[minHeader:], disk[:minHeader])
			copy(disk[minHeader:], secondMagic)
			be.PutUint64(disk[minHeader+256:], minHeader)
			for _, header := range [][]byte{disk[:minHeader], disk[minHeader:][:minHeader]} {
				clear(header[csumOffset:][:64])
				sum := sha256.Sum256(header)
				copy(header[csumOffset:], sum[:])
			}
		}
		d, means := volume.NewDevice(t.Context(), bytes.NewReader(disk), int64(len(disk))), crypt.Means{Keys: new(crypt.Keyring), Memory: 1 << 20}
		h, err := readHeader(d)
		if err == nil && len(h.slots) == 1 && max(h.slots[0].KDF.Iterations, h.slots[0].KDF.Time, h.slots[0].check.Iterations) <= 1000 {
			means.Keys.Add([]byte("secret"))
		}
		v, err := Open(d, placement.Disk(0, d, d.Size), means)
		if err != nil {
			if volume.ReasonOf(err) == "" {
				t.Fatalf("%v is no refusal", err)
			}
			return
		}
		v.Plain.Map(0, v.Plain.Size(), func(p placement.Piece) {
			if key := h.slots[0].Area; p.Offset < key.Offset+key.Size || !d.Holds(p.Offset, p.Length) {
				t.Fatalf("the data at %+v is over the key or outside the disk", p)
			}
		})
	})
}
