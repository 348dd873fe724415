package md

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/freeblocks/internal/placement"
	"github.com/transpart/transpart/freeblocks/internal/volume"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testvm"
)

func membersOf(t *testing.T, disks ...[]byte) (members []Member) {
	for n, disk := range disks {
		found, err := Find(volume.NewDevice(t.Context(), bytes.NewReader(disk), int64(len(disk))))
		if err != nil {
			t.Fatal(err)
		}
		for _, s := range found {
			members = append(members, Member{Superblock: s, Device: placement.Disk(n, bytes.NewReader(disk), int64(len(disk)))})
		}
	}
	return members
}

// TestLongLayoutsMatchTheKernel has mdadm and Linux fill arrays with a known
// pattern, and reads it back from the members.
func TestLongLayoutsMatchTheKernel(t *testing.T) {
	testenv.Long(t)
	// RAID0 with 0.90 metadata is missing because mdadm 4.2 cannot create it.
	arrays := []struct {
		options string
		sizes   []int64 // KiB
		lends   bool
		// spareable is set if the pattern can be read without the first member.
		spareable bool
	}{
		{"-l 0 -e 1.0 --layout original", []int64{2112, 3200, 3520, 4096}, true, false},
		{"-l 0 -e 1.2 --layout alternate", []int64{4160, 5248, 5568, 6144}, true, false},
		{"-l 4", []int64{4096, 4096, 4096}, false, true},
		{"-l 5 -p left-symmetric", []int64{4096, 4096, 4096}, false, true},
		{"-l 5 -p right-asymmetric -e 0.90", []int64{2048, 2048, 2048}, false, true},
		{"-l 6 -p left-symmetric -e 1.0", []int64{2048, 2048, 2048, 2048, 2048}, false, false},
		{"-l 6 -p left-asymmetric -e 1.0", []int64{2048, 2048, 2048, 2048}, false, false},
		{"-l 10 -p n2 -e 1.0", []int64{2048, 2048, 2048}, false, true},
		{"-l 10 -p f2 -e 1.0", []int64{2048, 2048}, false, false},
		{"-l 10 -p o2 -e 1.0", []int64{2048, 2048}, false, false},
	}
	var pattern []byte
	for len(pattern) < 18<<20 {
		pattern = fmt.Appendf(pattern, "%511d\n", len(pattern))
	}
	// The members are partitions of one disk.
	disk, script, starts := filepath.Join(t.TempDir(), "disk"), "label:gpt\n", []int64{1 << 20}
	for _, a := range arrays {
		for _, size := range a.sizes {
			start := starts[len(starts)-1]
			script, starts = script+fmt.Sprintf("%d,%d\n", start/sectorSize, size*2), append(starts, start+8<<20)
		}
	}
	if err := os.WriteFile(disk, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	testenv.Run(t, "truncate", "-s", fmt.Sprint(starts[len(starts)-1]), disk)
	vm := testvm.Boot(t, testvm.Config{Disks: testvm.Disks(disk), Modules: []string{"raid0", "raid456", "raid10"}})
	for name, content := range map[string][]byte{"pattern": pattern, "table": []byte(script)} {
		if err := os.WriteFile(filepath.Join(vm.Share, name), content, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	vm.Run(t, "sfdisk -q /dev/vda </share/table")
	var sizes []string
	number := 0
	for _, a := range arrays {
		create := fmt.Sprintf("mdadm -C /dev/md0 -q -R -c 64 -n %d %s", len(a.sizes), a.options)
		for range a.sizes {
			number++
			create += fmt.Sprint(" /dev/vda", number)
		}
		size := strings.TrimSpace(vm.Run(t, create, "mdadm --wait /dev/md0 || true", "blockdev --getsize64 /dev/md0"))
		vm.Run(t, "head -c "+size+" /share/pattern >/dev/md0", "mdadm -q -S /dev/md0")
		sizes = append(sizes, size)
	}
	vm.PowerOff(t)
	whole, err := os.ReadFile(disk)
	if err != nil {
		t.Fatal(err)
	}
	for n, a := range arrays {
		var disks [][]byte
		for _, size := range a.sizes {
			disks, starts = append(disks, whole[starts[0]:][:size<<10]), starts[1:]
		}
		check := func(disks [][]byte, lends bool) {
			array := Assemble(membersOf(t, disks...))[0]
			l := array.Layout
			if l == nil {
				l = array.Views[len(array.Views)-1]
			}
			got := make([]byte, l.Size())
			if err := l.Read(0, got, 0); err != nil || fmt.Sprint(l.Size()) != sizes[n] || !bytes.HasPrefix(pattern, got) || (array.Refusal == nil) != lends {
				t.Errorf("%s on %d disks: read %d of %s bytes wrongly (%v, %v)", a.options, len(disks), l.Size(), sizes[n], err, array.Refusal)
			}
		}
		if check(disks, a.lends); a.spareable {
			check(disks[1:], false)
		}
	}
}

const fuzzDiskSize = 256 << 10

// FuzzAssemble seals each superblock, so that damage reaches the code behind the checksums.
func FuzzAssemble(f *testing.F) {
	for _, level := range []int32{levelLinear, levelRAID0, levelRAID1, 5, 6, 10} {
		recent := superblock1{Magic: magic, MajorVersion: 1, Level: level, Layout: 2, Size: 256, Chunksize: 16, RaidDisks: 3,
			DataOffset: 16, DataSize: 256, SuperOffset: 8, ResyncOffset: 1<<64 - 1, MaxDev: 3}
		old := superblock0{Magic: magic, MinorVersion: 90, Level: level, Size: 128, RaidDisks: 3, State: 1, Layout: 0x102, ChunkSize: 8192}
		for n := range uint32(3) {
			old.Disks[n] = descriptor0{Number: n, RaidDisk: n, State: 6}
		}
		rawRecent, _ := binary.Append(nil, le, recent) // both have fixed sizes
		rawOld, _ := binary.Append(nil, le, old)
		f.Add(append(rawRecent, append(make([]byte, 32), 0, 0, 1, 0, 2, 0)...), false, uint16(0), byte(0))
		f.Add(rawOld[:896], true, uint16(0), byte(0))
	}
	f.Fuzz(func(t *testing.T, shared []byte, old bool, at uint16, flip byte) {
		var disks [][]byte
		for n := range uint32(3) {
			disk := make([]byte, fuzzDiskSize)
			raw, numberAt, sumAt := disk[4<<10:][:superblockSize], 160, 216
			if old {
				raw, numberAt, sumAt = disk[fuzzDiskSize-64<<10:][:superblockSize], 3968, 152
			}
			copy(raw, shared)
			le.PutUint32(raw[numberAt:], n)
			if n == 1 {
				raw[at%superblockSize] ^= flip
			}
			if !old {
				raw = raw[:min(superblockSize, 256+2*int64(le.Uint32(raw[220:])))]
			}
			le.PutUint32(raw[sumAt:], checksum(raw, le.Uint32(raw[sumAt:])))
			disks = append(disks, disk)
		}
		members := membersOf(t, disks...)
		for _, a := range Assemble(members) {
			for _, view := range a.Views {
				_ = view.Read(0, make([]byte, min(view.Size(), fuzzDiskSize)), 0) // a view may have gaps
			}
			if a.Refusal != nil {
				continue
			}
			var taken [3]volume.Set
			for _, m := range members {
				m.Device.Map(m.Offset, superblockSize, func(p placement.Piece) { taken[p.Disk].Add(p.Offset, p.Length) })
			}
			a.Layout.Map(0, a.Layout.Size(), func(p placement.Piece) {
				for _, place := range append(p.Mirrors, p.Place) {
					if place.Offset+p.Length > fuzzDiskSize || !taken[place.Disk].Add(place.Offset, p.Length) {
						t.Fatalf("%+v leaves its member, covers a superblock or is used twice", p)
					}
				}
			})
		}
	})
}
