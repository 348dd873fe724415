package store

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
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
	draft := s.keys.Load().Edit()
	draft.File.Generation--
	keys, err := draft.Finish()
	check(t, err)
	if again := keys.File.Object; !bytes.Equal(again, stored) {
		t.Errorf("the key file would now be %q", again)
	}
	compressed, err := s.keys.Load().OpenHead(s.view.Load().stored)
	check(t, err)
	stored, err = decompressor().DecodeAll(compressed, nil)
	check(t, err)
	if again, err := json.Marshal(s.view.Load().head); err != nil || !bytes.Equal(again, stored) {
		t.Errorf("the head was\n%s\nand would now be\n%s\n%v", stored, again, err)
	}
}
