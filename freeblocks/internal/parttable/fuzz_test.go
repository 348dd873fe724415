package parttable

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/freeblocks/internal/volume"
	"github.com/transpart/transpart/internal/testing/testenv"
)

const fuzzDiskSize = 128 * mbrSize

// seal gives the primary GPT good checksums, so that damage reaches the code behind them.
func seal(disk []byte) {
	le, header := binary.LittleEndian, disk[mbrSize:][:gptHeaderSize]
	h := volume.Decode[gptHeader](header, le)
	if start, size := h.PartitionEntryLBA*mbrSize, uint64(h.NumberOfPartitionEntries)*gptEntrySize; start < fuzzDiskSize && start+size < fuzzDiskSize {
		le.PutUint32(header[88:], crc32.ChecksumIEEE(disk[start:][:size]))
	}
	clear(header[16:20])
	le.PutUint32(header[16:], crc32.ChecksumIEEE(header))
}

func FuzzRead(f *testing.F) {
	for _, script := range []string{"label:gpt;table-length:4;first-lba:3;4,8;12,8", "label:dos;1,2,83;3,20,5;4,1,83;6,1,7"} {
		path := filepath.Join(f.TempDir(), "disk")
		sfdisk := testenv.Command(f, "sfdisk", "--no-tell-kernel", path)
		sfdisk.Stdin = strings.NewReader(strings.ReplaceAll(script, ";", "\n"))
		if err := os.WriteFile(path, make([]byte, fuzzDiskSize), 0o600); err != nil {
			f.Fatal(err)
		}
		if output, err := sfdisk.CombinedOutput(); err != nil {
			f.Fatalf("%v\n%s", err, output)
		}
		disk, err := os.ReadFile(path)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(disk[:6*mbrSize])
	}
	f.Fuzz(func(t *testing.T, head []byte) {
		disk := make([]byte, fuzzDiskSize)
		if copy(disk, head); bytes.HasPrefix(disk[mbrSize:], []byte(gptSignature)) {
			seal(disk)
		}
		d := volume.NewDevice(t.Context(), bytes.NewReader(disk), fuzzDiskSize)
		table, err := Read(d, 0, func(p Partition) bool { return p.Offset%3 == 0 })
		if err != nil || table == nil || table.Refusal != nil {
			return
		}
		var taken volume.Set
		taken.Add(0, mbrSize)
		for _, p := range table.Partitions {
			if p.Refusal == nil && (!d.Holds(p.Offset, p.Size) || !taken.Add(p.Offset, p.Size)) {
				t.Fatalf("%+v is accepted, but overlaps another or leaves the disk", p)
			}
		}
	})
}
