package freeblocks

import (
	"hash/crc32"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/testing/testenv"
)

// ownersLVM has lvm2 write a group on two disks, with 1 MiB extents from 1 MiB
// on. Nothing is activated, so the volumes' contents are put in by hand:
// "home" is extents 0 to 3 of the first disk, and "data" is striped over
// extents 4 to 7 of the first and 0 to 3 of the second.
func ownersLVM(t testing.TB, secondOptions ...string) (first, second image) {
	first, second = blank(t, 16*mib), blank(t, 16*mib)
	a, detachA := first.attach(t)
	defer detachA()
	b, detachB := second.attach(t)
	defer detachB()
	lvm := func(command string, args ...string) {
		testenv.Run(t, "lvm", append(strings.Fields(command), append(args, "--devices", a+","+b, "--driverloaded", "n", "--nohints", "--config",
			"backup {backup=0 archive=0} devices {obtain_device_list_from_udev=0} global {locking_dir=\""+t.TempDir()+"\"}")...)...)
	}
	lvm("pvcreate", a)
	lvm("pvcreate", append(secondOptions, b)...)
	lvm("vgcreate -s 1m pc", a, b)
	lvm("lvcreate -an -Zn -l 4 -n home pc", a)
	lvm("lvcreate -an -Zn -l 8 -i 2 -I 64k -n data pc")
	first.insert(t, mib, smallExt(t, 4*mib))
	data := contentsOf(t, format(t, 8*mib, mkext+"ext4 -d "+folderWith(t, map[string][]byte{"letter": filler(3 * mib)})))
	for n := range int64(len(data) / stripeSize) {
		disk, offset := stripe(first, second, n)
		disk.write(t, offset, data[n*stripeSize:][:stripeSize])
	}
	return first, second
}

const stripeSize = 64 * kib

func stripe(first, second image, n int64) (image, int64) {
	if n%2 == 0 {
		return first, 5*mib + n/2*stripeSize
	}
	return second, mib + n/2*stripeSize
}

const lvmArea = 4096

func lvmText(t testing.TB, i image) (text string, offset int64) {
	header := i.read(t, lvmArea, 512)
	offset = lvmArea + int64(le.Uint64(header[40:]))
	return string(i.read(t, offset, int(le.Uint64(header[48:])))), offset
}

func lvmCRC(data []byte) uint32 { return ^crc32.Update(^uint32(0xF597A6CF), crc32.IEEETable, data) }

func editingLVMHeader(change func(header []byte)) edit {
	return func(t testing.TB, i image) {
		header := i.read(t, lvmArea, 512)
		change(header)
		le.PutUint32(header, lvmCRC(header[4:]))
		i.write(t, lvmArea, header)
	}
}

// rewording replaces the first match in the metadata, and seals it.
func rewording(old, replacement string) edit {
	return func(t testing.TB, i image) {
		text, offset := lvmText(t, i)
		if !strings.Contains(text, old) {
			t.Fatalf("no %q in:\n%s", old, text)
		}
		raw := []byte(strings.Replace(text, old, replacement, 1))
		i.write(t, offset, raw)
		editingLVMHeader(func(header []byte) {
			le.PutUint64(header[48:], uint64(len(raw)))
			le.PutUint32(header[56:], lvmCRC(raw))
		})(t, i)
	}
}

// stacking adds a volume with one segment of that description.
func stacking(segment string) edit {
	return rewording("logical_volumes {", `logical_volumes { top { status = ["READ", "WRITE", "VISIBLE"] segment_count = 1
		segment1 { start_extent = 0 extent_count = 4 `+segment+` } }`)
}

func expectLVMWhole(t *testing.T, first, second image) {
	joined := blank(t, 8*mib)
	for n := range int64(8 * mib / stripeSize) {
		disk, offset := stripe(first, second, n)
		joined.write(t, n*stripeSize, disk.read(t, offset, stripeSize))
	}
	e2fsprogs.check(t, joined)
	e2fsprogs.check(t, first+"?offset=1048576")
	if joined.run(t, "debugfs -R", "cat letter") != string(filler(3*mib)) {
		t.Error("the letter has changed")
	}
}

func TestLVMLends(t *testing.T) {
	first, second := ownersLVM(t, "--metadatacopies", "0")
	report := scanImages(t, everything, second, first)
	if expectVerdicts(t, report, "ext4:lend ext4:lend"); report.Volumes[1].Name != "pc/data" || report.Volumes[1].Disk != string(first) {
		t.Errorf("%+v", report.Volumes[1])
	}
	overwrite(t, report)
	expectLVMWhole(t, first, second)
	expectVerdicts(t, scanImages(t, everything, first), "ext4:lend lvm:truncated")
	expectVerdicts(t, scanImages(t, everything, second), "lvm:unsupported")
	expectVerdicts(t, scanImages(t, everything, first, second, first.clone(t)), "lvm:ambiguous lvm:ambiguous lvm:ambiguous")
}

func TestLVMRefusals(t *testing.T) {
	const (
		homeLayered = "lvm:layered lvm:layered ext4:lend"
		damaged     = "lvm:inconsistent lvm:inconsistent"
		visible     = `["READ", "WRITE", "VISIBLE"]`
	)
	first, second := ownersLVM(t)
	_, textOffset := lvmText(t, first)
	asleep := writing(mib, string(swapFile(4096, "S1SUSPEND")))
	snapshot := stacking(`type = "snapshot" origin = "home" cow_store = "other"`)
	for _, c := range []struct {
		name          string
		both, onFirst edit
		want          string
	}{
		{"unchanged", all(), all(), "ext4:lend ext4:lend"},
		{"snapshot origin", snapshot, all(), homeLayered},
		{"snapshot store", stacking(`type = "snapshot" origin = "other" cow_store = "home"`), all(), homeLayered},
		{"thin pool", stacking(`type = "thin-pool" pool = "home"`), all(), homeLayered},
		{"external origin", stacking(`type = "thin" external_origin = "home"`), all(), homeLayered},
		{"cache", stacking(`type = "cache" origin = "home"`), all(), homeLayered},
		{"writecache", stacking(`type = "writecache" origin = "home"`), all(), homeLayered},
		{"mirror", stacking(`type = "mirror" mirrors = ["home", 0]`), all(), homeLayered},
		{"raid", stacking(`type = "raid1" raids = ["meta", "home"]`), all(), homeLayered},
		{"vdo", stacking(`type = "vdo-pool" data = "home"`), all(), homeLayered},
		{"integrity", stacking(`type = "integrity" origin = "home"`), all(), homeLayered},
		{"being moved", stacking(`type = "striped" stripe_count = 1 stripes = ["home", 0]`), all(), homeLayered},
		{"internal volume", rewording(visible, `["READ", "WRITE"]`), all(), "ext4:lend"},
		{"read-only volume", rewording(visible, `["READ", "VISIBLE"]`), all(), "lvm:in-use ext4:lend"},
		{"unknown flag", rewording(visible, `["READ", "WRITE", "VISIBLE", "LOCKED"]`), all(), "lvm:unsupported ext4:lend"},
		{"shared group", rewording("max_lv", `lock_type = "sanlock" max_lv`), all(), "lvm:in-use lvm:in-use"},
		{"marked missing", rewording(`["ALLOCATABLE"]`, `["ALLOCATABLE", "MISSING"]`), all(), "lvm:truncated lvm:truncated"},
		{"shared extents", rewording(`"pv0", 4`, `"pv0", 3`), all(), damaged},
		{"extents outside", rewording(`"pv0", 4`, `"pv0", 14`), all(), "ext4:lend lvm:inconsistent"},
		{"extents over the metadata", rewording("pe_start = 2048", "pe_start = 1024"), all(), damaged},
		{"gap between segments", rewording("start_extent = 0", "start_extent = 1"), all(), "lvm:inconsistent ext4:lend"},
		{"out of step", all(), rewording("seqno = 3", "seqno = 4"), damaged},
		{"malformed", all(), rewording("max_lv =", "max_lv {"), damaged},
		{"text checksum", all(), flipping(textOffset+10, 1), damaged},
		{"header checksum", all(), flipping(lvmArea+400, 1), damaged},
		{"label checksum", all(), flipping(512+400, 1), "lvm:inconsistent lvm:truncated lvm:truncated"},
		{"update cut short", all(), editingLVMHeader(func(h []byte) { h[65] = 0x40 }), "lvm:unclean lvm:unclean"},
		{"truncated", all(), cutting(mib), "lvm:truncated lvm:truncated"},
		{"sleep", all(), asleep, "swap:hibernated ext4:hibernated veto"},
		{"sleep in an origin", snapshot, asleep, "lvm:layered lvm:layered ext4:hibernated veto"},
		{"sleep in a damaged group", all(), all(asleep, rewording("seqno = 3", "seqno = 4")), damaged + " veto"},
	} {
		t.Run(c.name, func(t *testing.T) {
			a, b := changed(t, first.clone(t), all(c.both, c.onFirst)), changed(t, second.clone(t), c.both)
			expectVerdicts(t, scanImages(t, everything, a, b), c.want)
		})
	}
}

func TestLVMMetadataWrapsRoundItsArea(t *testing.T) {
	first, second := ownersLVM(t)
	text, _ := lvmText(t, first)
	first.write(t, mib-512, []byte(text[:512]))
	first.write(t, lvmArea+512, []byte(text[512:]))
	editingLVMHeader(func(header []byte) { le.PutUint64(header[40:], mib-512-lvmArea) })(t, first)
	expectVerdicts(t, scanImages(t, everything, first, second), "ext4:lend ext4:lend")
}

// The metadata may give a volume any size, if most of it is on a missing disk.
func TestAHugeMissingDiskCostsNoMemory(t *testing.T) {
	first, _ := ownersLVM(t)
	all(rewording("logical_volumes {", `logical_volumes { huge { status = ["READ", "WRITE", "VISIBLE"] segment_count = 2
		segment1 { start_extent = 0 extent_count = 4 type = "striped" stripe_count = 1 stripes = ["pv0", 10] }
		segment2 { start_extent = 4 extent_count = 1000000000 type = "error" } }`))(t, first)
	inner := format(t, 4*mib, mkext+"ext4 -b 4096 -O 64bit,^has_journal,^metadata_csum,^resize_inode")
	// The root folder's block moves to the far end of a filesystem of 2^37 blocks.
	debugging("sif <2> block[4] 0x1f0001", "ssv blocks_count 137438953472", "ssv inodes_per_group 8", "ssv inodes_count 33554432")(t, inner)
	first.insert(t, 11*mib, inner)
	before := allocated()
	scanImages(t, everything, first)
	if used := allocated() - before; used > 32*mib {
		t.Errorf("allocated %d bytes", used)
	}
}
