package freeblocks

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/freeblocks/internal/signature"
	"github.com/transpart/transpart/internal/testing/hostfixture"
	"github.com/transpart/transpart/internal/testing/testenv"
)

const (
	shadowHeader = "\x6b\x87\x08\x38\x76\xc1\x48\x4e\xb7\xae\x04\x04\x6e\x6c\xc7\x52"
	shadowBlock  = 16 * kib
)

// sleuthKitSums hashes every stream but the stores, which are checked by reading through them.
func sleuthKitSums(t testing.TB, i image, offset int64) map[string][sha256.Size]byte {
	sums, at := map[string][sha256.Size]byte{}, fmt.Sprint(offset/512)
	for _, file := range regexp.MustCompile(`(?m)^r/r ([\d-]+):\t(.*)$`).FindAllStringSubmatch(i.run(t, "fls -rpu -o", at), -1) {
		if !strings.Contains(file[2], "$BadClus") && !strings.Contains(file[2], "}{3808876b") {
			content, err := testenv.Command(t, "icat", "-o", at, string(i), file[1]).Output()
			must(t, err)
			sums[file[2]] = sha256.Sum256(content)
		}
	}
	return sums
}

// inRestorePoints calls use with each of two restore points, as libvshadow shows it.
func inRestorePoints(t testing.TB, i image, use func(name string, point image)) {
	folder := t.TempDir()
	testenv.Run(t, "vshadowmount", string(i), folder)
	defer unmount(t, folder)
	for _, name := range []string{"vss1", "vss2"} {
		use(name, image(filepath.Join(folder, name)))
	}
}

// erase is overwrite for gigabytes.
func erase(t testing.TB, i image, report Report) {
	file := i.open(t)
	defer file.Close()
	for _, e := range report.Extents {
		must(t, unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, e.Offset, e.Length))
	}
}

func putting(offset int64, values ...int64) edit { return writing(offset, uint64s(values...)) }

func TestWindowsRestorePointsLoseNothing(t *testing.T) {
	t.Parallel()
	disk := unpack(t, testenv.Shared(t, "disks/dfvfs/vsstest.raw.zst"))
	sums := func(i image) map[string][sha256.Size]byte {
		all := sleuthKitSums(t, i, 0)
		inRestorePoints(t, i, func(name string, point image) {
			for file, sum := range sleuthKitSums(t, point, 0) {
				all[name+"/"+file] = sum
			}
		})
		return all
	}
	before := sums(disk)

	// The judges must notice when a rule is left out.
	const olderBitmap, previousBitmap = 0x3156c000, 0x6e54000
	ones := strings.Repeat("\xff", 8*kib)
	for rule, hide := range map[string]edit{
		"$Bitmap alone":           putting(0x1E30, 0),
		"the newest bitmap alone": all(writing(olderBitmap+128, ones), writing(previousBitmap+128, ones)),
	} {
		victim := disk.clone(t)
		erase(t, victim, scanImages(t, everything, changed(t, disk.clone(t), hide)))
		inRestorePoints(t, victim, func(name string, point image) {
			if name == "vss1" && sha256.Sum256([]byte(testenv.Run(t, "icat", string(point), "35"))) == before["vss1/syslog"] {
				t.Errorf("syslog survives %s", rule)
			}
		})
	}

	var free int64
	for _, run := range freeInNTFS(t, disk) {
		free += run
	}
	if lent := scanImages(t, Options{}, disk).TotalBytes; lent < free*99/100 {
		t.Errorf("lent %d of %d bytes", lent, free)
	}
	overwrite(t, scanImages(t, everything, disk))
	if after := sums(disk); !maps.Equal(before, after) || before["vss1/syslog"] == [sha256.Size]byte{} {
		t.Errorf("a file has changed, or syslog is not among the %d", len(before))
	}
}

// libvshadow cannot read these, so what the stores need is taken from their bitmaps here.
func TestLongWindowsRestorePointsOnAnotherVolume(t *testing.T) {
	testenv.Long(t)
	const storage, original = mib, 2148532224
	disk := unpack(t, testenv.Shared(t, "disks/dfir_ntfs/vss_3_volstor.raw.zst"))
	report := scanImages(t, everything, disk)
	if expectVerdicts(t, report, "ntfs:lend ntfs:lend"); report.TotalBytes < disk.size(t)*95/100 {
		t.Errorf("lent %d bytes", report.TotalBytes)
	}
	for _, bitmap := range []int64{0x5fe90000, 0x77e90000, 0x77e98000} {
		bits := slices.Concat(disk.read(t, storage+bitmap+128, shadowBlock-128), disk.read(t, storage+bitmap+shadowBlock+128, shadowBlock-128))
		for _, e := range report.Extents {
			for at := e.Offset - original; at >= 0 && at < e.Offset-original+e.Length; at += shadowBlock {
				if block := at / shadowBlock; bits[block/8]>>(block%8)&1 == 0 {
					t.Fatalf("block %d is lent, and the bitmap at %#x needs it", block, bitmap)
				}
			}
		}
	}
	for _, offset := range []int64{storage, original} {
		alone := blank(t, map[int64]int64{storage: 2 * gib, original: 3218079744}[offset])
		must(t, hostfixture.CopyRange(string(alone), 0, string(disk), offset, alone.size(t)))
		expectVerdicts(t, scanImages(t, everything, alone), "ntfs:shadow-copies")
	}
}

// restorePoints says where the records of two made-up restore points are.
// Block 0 of the area is the catalog. Each store then has eight: its header,
// descriptors, ranges, bitmap and previous bitmap, and room for data.
type restorePoints struct{ area int64 }

const (
	shadowedSize = 16 * mib
	// spareAt starts a MiB that is free in the volumes of withRestorePoints.
	spareAt                                          = 14 * mib
	descriptorList, rangeList, bitmapNow, bitmapThen = 1, 2, 3, 4
)

func (r restorePoints) snapshot(n int64) int64      { return r.area + 128 + n*256 }
func (r restorePoints) store(n int64) int64         { return r.snapshot(n) + 128 }
func (r restorePoints) block(n, index int64) int64  { return r.area + (1+8*n+index)*shadowBlock }
func (r restorePoints) inside(n, index int64) int64 { return r.block(n, index) + 128 }

func shadowRecord(offset, kind int64) edit {
	return all(writing(offset, shadowHeader), putting(offset+16, kind<<32|1, 0, offset, 0))
}

func withRestorePoints(t testing.TB) (image, restorePoints) {
	i := format(t, shadowedSize, mkntfs+"-c 4096")
	copyingIn("stores", make([]byte, 20*shadowBlock))(t, i)
	r := restorePoints{(ntfsRuns(t, i, "-F /stores")[0]*ntfsCluster + shadowBlock - 1) / shadowBlock * shadowBlock}
	edits := []edit{shadowRecord(0x1E00, 1), putting(0x1E18, 0x1E00), putting(0x1E30, r.area, 0, 7, 0, 7, 0), shadowRecord(r.area, 2)}
	for n := range int64(2) {
		edits = append(edits, putting(r.snapshot(n), 2, shadowedSize, 100+n, 0, 1+n, 0x40, 1+n),
			putting(r.store(n), 3, r.block(n, descriptorList), 100+n, 0, r.block(n, 0), r.block(n, rangeList), r.block(n, bitmapNow), 0, 0, r.block(n, bitmapThen)))
		for index, kind := range []int64{4, 3, 5, 6, 6} {
			edits = append(edits, shadowRecord(r.block(n, int64(index)), kind))
		}
		ones := strings.Repeat("\xff", shadowedSize/shadowBlock/8)
		edits = append(edits, putting(r.block(n, 0)+48, 68), writing(r.inside(n, bitmapNow), ones), writing(r.inside(n, bitmapThen), ones),
			putting(r.inside(n, descriptorList), mib, 5*shadowBlock, r.block(n, 5), 0), putting(r.inside(n, rangeList), r.block(n, 5), 5*shadowBlock, 3*shadowBlock))
	}
	all(edits...)(t, i)
	if info := i.run(t, "vshadowinfo"); number(t, info, `Number of stores:\s+(\d+)`) != 2 {
		t.Fatal(info)
	}
	return i, r
}

func TestRestorePointRefusals(t *testing.T) {
	base, r := withRestorePoints(t)
	descriptor, none := r.inside(0, descriptorList), string(make([]byte, 128))
	moving := func(pointer, block, kind int64) edit {
		return func(t testing.TB, i image) {
			i.write(t, spareAt, i.read(t, block, shadowBlock))
			all(shadowRecord(spareAt, kind), putting(pointer, spareAt))(t, i)
		}
	}
	expectDifferences(t, base, []difference{
		{"header of Windows 8", writing(0x1E10, "\x02"), "", ""},
		{"header of version 3", writing(0x1E10, "\x03"), ShadowCopies, "header"},
		{"unknown protection", writing(0x1E7C, "\x02"), ShadowCopies, "header"},
		{"storage absent", writing(0x1E50, "\x08"), ShadowCopies, "absent"},
		{"catalog outside", putting(0x1E30, gib), ShadowCopies, "missing or damaged"},
		{"catalog without its start", putting(r.area+24, shadowBlock), ShadowCopies, "part of their catalog"},
		{"unused entry", putting(r.snapshot(2), 1, 5), "", ""},
		{"unknown entry", putting(r.snapshot(2), 4), ShadowCopies, "type 4"},
		{"lost store", writing(r.store(0), none), ShadowCopies, "no store"},
		{"lost restore point", writing(r.snapshot(0), none), ShadowCopies, "of another volume"},
		{"same sequence", putting(r.snapshot(0)+32, 2), ShadowCopies, "order"},
		{"flags of Windows 8", putting(r.snapshot(0)+40, 0x440), "", ""},
		{"being reverted", putting(r.snapshot(0)+40, 0x41), ShadowCopies, "put back"},
		{"unknown flag", putting(r.snapshot(0)+40, 0x240), ShadowCopies, "0x200"},
		{"smaller then", putting(r.snapshot(0)+8, shadowedSize-shadowBlock), ShadowCopies, "size"},
		{"larger then", putting(r.snapshot(0)+8, shadowedSize+shadowBlock), ShadowCopies, "size"},
		{"bitmap too short", func(t testing.TB, i image) {
			const grown = 2 * gib // one block of a bitmap covers a little less
			cutting(shadowedSize-grown)(t, i)
			i.feed(t, "ntfsresize --force --no-progress-bar", "y\n")
			all(settingVolumeFlags(0), putting(r.snapshot(0)+8, grown), putting(r.snapshot(1)+8, grown))(t, i)
		}, ShadowCopies, "part of a bitmap"},
		{"no bitmap", putting(r.store(0)+48, 0), ShadowCopies, "missing or damaged"},
		{"block of another type", writing(r.block(0, bitmapNow)+20, "\x05"), ShadowCopies, "missing or damaged"},
		{"block from elsewhere", flipping(r.block(0, bitmapNow)+35, 1), ShadowCopies, "missing or damaged"},
		{"list that loops", putting(r.block(0, rangeList)+40, r.block(0, rangeList)), ShadowCopies, "missing or damaged"},
		{"unknown descriptor", putting(descriptor+24, 0x100), ShadowCopies, "flags"},
		{"forwarding overlay", putting(descriptor+24, 3), ShadowCopies, "flags"},
		{"unaligned descriptor", flipping(descriptor+17, 2), ShadowCopies, "out of line"},
		{"free catalog", moving(0x1E30, r.area, 2), Inconsistent, markedFree},
		{"free store header", moving(r.store(0)+32, r.block(0, 0), 4), Inconsistent, markedFree},
		{"free bitmap", moving(r.store(0)+72, r.block(0, bitmapThen), 6), Inconsistent, markedFree},
		{"free copy", putting(descriptor+16, spareAt), Inconsistent, markedFree},
		{"free copy, not in use", putting(descriptor+16, spareAt, 4), "", ""},
		{"copy outside", putting(descriptor+16, gib), Inconsistent, "outside"},
		{"free range of the newest", putting(r.inside(1, rangeList), spareAt), Inconsistent, markedFree},
		{"free range of an older", putting(r.inside(0, rangeList), spareAt), "", ""},
		{"asleep", copyingIn("hiberfil.sys", hiberfil("HIBR")), Hibernated, ""},
	})
}

// expectKept checks that an edit takes exactly one block from what is lent.
func expectKept(t *testing.T, name string, before, after Report) {
	t.Helper()
	if before.TotalBytes-after.TotalBytes != shadowBlock || slices.ContainsFunc(after.Extents, func(e Extent) bool {
		return e.Disk == after.Volumes[0].Disk && e.Offset < spareAt+shadowBlock && spareAt < e.Offset+e.Length
	}) {
		t.Errorf("%s: %+v became %+v", name, before.Extents, after.Extents)
	}
}

func TestWhatRestorePointsKeep(t *testing.T) {
	base, r := withRestorePoints(t)
	needing := func(n, bitmap int64) edit { return flipping(r.inside(n, bitmap)+spareAt/shadowBlock/8, 1) }
	before := scanImages(t, everything, base)
	for name, e := range map[string]edit{
		"older bitmap":     needing(0, bitmapNow),
		"newest bitmap":    needing(1, bitmapNow),
		"previous bitmap":  needing(1, bitmapThen),
		"deleted store":    all(needing(0, bitmapNow), putting(r.snapshot(0)+40, 0x140)),
		"forwarded":        putting(r.inside(0, descriptorList)+32, 2*mib, spareAt, 0, 1),
		"one used cluster": flipping(ntfsRuns(t, base, "-i 6")[0]*ntfsCluster+spareAt/ntfsCluster/8, 2),
	} {
		expectKept(t, name, before, scanImages(t, everything, changed(t, base.clone(t), e)))
	}

	none := string(make([]byte, 128))
	original := changed(t, base.clone(t), all(writing(0x1E40, "\x08"), writing(r.store(0), none), writing(r.store(1), none)))
	storage := changed(t, base.clone(t), all(writing(r.snapshot(0), none), writing(r.snapshot(1), none)))
	with := func(e edit) Report { return scanImages(t, everything, original, changed(t, storage.clone(t), e)) }
	expectVerdicts(t, with(all()), "ntfs:lend ntfs:lend")
	expectKept(t, "on another volume", with(all()), with(needing(0, bitmapNow)))
	expectVerdicts(t, with(settingVolumeFlags(1)), "ntfs:shadow-copies ntfs:unclean")
	expectVerdicts(t, with(putting(r.inside(1, rangeList), spareAt)), "ntfs:shadow-copies ntfs:inconsistent")
	expectVerdicts(t, scanImages(t, everything, original, storage, storage.clone(t)), "ntfs:shadow-copies ntfs:lend ntfs:lend")
	expectVerdicts(t, scanImages(t, everything, original, original.clone(t), storage), "ntfs:shadow-copies ntfs:shadow-copies ntfs:shadow-copies")
	held := storage.disk(t)
	held.Unavailable = "It is mounted. Unmount it."
	expectVerdicts(t, scanDisks(t, everything, original.disk(t), held), "ntfs:shadow-copies ntfs:in-use")
}

func FuzzRestorePoints(f *testing.F) {
	i, _ := withRestorePoints(f)
	fuzzReader(f, signature.NTFS, i)
}
