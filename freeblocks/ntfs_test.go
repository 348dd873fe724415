package freeblocks

import (
	"crypto/subtle"
	"fmt"
	"maps"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/testing/testenv"
)

const (
	ntfsCluster = 4096
	ntfsRecord  = 1024
)

func ownersNTFS(t testing.TB) image {
	i := format(t, 16*mib, mkntfs+"-c 4096 -L Windows")
	i.mounted(t, string(ntfs3g), func(folder string) {
		writeFiles(t, folder, map[string][]byte{"letter": filler(40 * kib)})
		complicate(t, folder)
	})
	return i
}

// ntfsRuns returns the first cluster of each run that ntfsinfo lists.
func ntfsRuns(t testing.TB, i image, selector string) (clusters []int64) {
	for _, run := range numbers(t, i.run(t, "ntfsinfo -v "+selector), `(?m)^\t\t\t0x\w+\t\t(0x\w+)\t\t0x\w+$`) {
		clusters = append(clusters, run[0])
	}
	return clusters
}

func ntfsRecordOf(t testing.TB, i image, path string) int64 {
	return number(t, i.run(t, "ntfsinfo -F "+path), `Dumping Inode (\d+)`)
}

func ntfsRecordOffset(t testing.TB, i image, number int64) int64 {
	return int64(le.Uint64(i.read(t, 0x30, 8)))*ntfsCluster + number*ntfsRecord
}

// editingRecord changes a record of the MFT, and its mirror if it has one.
// The change must keep clear of the ends of the sectors.
func editingRecord(number int64, change func(record []byte)) edit {
	return func(t testing.TB, i image) {
		record := i.read(t, ntfsRecordOffset(t, i, number), ntfsRecord)
		change(record)
		i.write(t, ntfsRecordOffset(t, i, number), record)
		if number < 4 {
			i.write(t, int64(le.Uint64(i.read(t, 0x38, 8)))*ntfsCluster+number*ntfsRecord, record)
		}
	}
}

func ntfsAttribute(record []byte, kind uint32) []byte {
	rest := record[le.Uint16(record[0x14:]):]
	for le.Uint32(rest) != kind {
		rest = rest[le.Uint32(rest[4:]):]
	}
	return rest
}

func settingVolumeFlags(flags uint16) edit {
	return editingRecord(3, func(record []byte) { le.PutUint16(ntfsAttribute(record, 0x70)[0x18+10:], flags) })
}

// freeingRun clears the bit of a file's last run in $Bitmap.
func freeingRun(selector string) edit {
	return func(t testing.TB, i image) {
		runs := ntfsRuns(t, i, selector)
		cluster := runs[len(runs)-1]
		i.flip(t, ntfsRuns(t, i, "-i 6")[0]*ntfsCluster+cluster/8, 1<<(cluster%8))
	}
}

func copyingIn(name string, content []byte) edit {
	return func(t testing.TB, i image) {
		testenv.Run(t, "ntfscp", "-q", string(i), filepath.Join(folderWith(t, map[string][]byte{"f": content}), "f"), name)
	}
}

type restartPage struct {
	lsn   uint64
	major uint16
	clean bool
}

// logging writes restart pages with one client, as Windows leaves them.
func logging(pages ...restartPage) edit {
	return func(t testing.TB, i image) {
		for n, p := range pages {
			page := make([]byte, 4096)
			copy(page, "RSTR\x1e\x00\x09\x00")
			le.PutUint32(page[0x10:], 4096)
			le.PutUint32(page[0x14:], 4096)
			le.PutUint16(page[0x18:], 0x30)
			le.PutUint16(page[0x1A:], 2-p.major)
			le.PutUint16(page[0x1C:], p.major)
			le.PutUint64(page[0x30:], p.lsn)
			copy(page[0x38:], "\x01\x00\xff\xff\x00\x00")
			if p.clean {
				page[0x3E] = 2
			}
			i.write(t, ntfsRuns(t, i, "-i 2")[0]*ntfsCluster+int64(n)*4096, page)
		}
	}
}

func all(edits ...edit) edit {
	return func(t testing.TB, i image) {
		for _, e := range edits {
			e(t, i)
		}
	}
}

func TestNTFSRefusals(t *testing.T) {
	base := ownersNTFS(t)
	letter := ntfsRecordOf(t, base, "/letter")
	extensions := numbers(t, base.run(t, "ntfsinfo -v -F /scattered"), `\$DATA \(0x80\) from mft record (\d+)`)
	extension := extensions[len(extensions)-1][0]
	if extension == ntfsRecordOf(t, base, "/scattered") {
		t.Fatal("the scattered file needs no second record")
	}
	freeingRecord := func(number int64) edit {
		return func(t testing.TB, i image) {
			runs := ntfsRuns(t, i, "-i 0")
			i.flip(t, runs[len(runs)-1]*ntfsCluster+number/8, 1<<(number%8))
		}
	}
	unused := func(record []byte) { record[0x16] = 0 }
	differences := []difference{
		{"flag of clean volumes", settingVolumeFlags(0x80), "", ""},
		{"unknown flag", settingVolumeFlags(0x400), Unsupported, "flags"},
		{"version 1.2", editingRecord(3, func(r []byte) { copy(ntfsAttribute(r, 0x70)[0x18+8:], "\x01\x02") }), Unsupported, "1.2"},

		{"closed log", logging(restartPage{5, 1, true}, restartPage{5, 1, true}), "", ""},
		{"open log", logging(restartPage{5, 1, false}, restartPage{5, 1, false}), Unclean, "log"},
		{"later page closed", logging(restartPage{5, 1, false}, restartPage{6, 1, true}), "", ""},
		{"later page open", logging(restartPage{5, 1, true}, restartPage{6, 1, false}), Unclean, "log"},
		{"first page later and open", logging(restartPage{7, 1, false}, restartPage{6, 1, true}), Unclean, "log"},
		{"one page lost", logging(restartPage{5, 1, true}), Unclean, "log"},
		{"log version 2", logging(restartPage{5, 2, true}, restartPage{5, 2, true}), Unclean, "Fast Startup"},

		{"shadow header alone", writing(0x1E00, shadowHeader+strings.Repeat("\x00", 0x30)), "", ""},
		{"shadow catalog", all(writing(0x1E00, shadowHeader), writing(0x1E32, "\x01")), ShadowCopies, "restore points"},

		{"zeroed hiberfil", copyingIn("hiberfil.sys", hiberfil("")), "", ""},
		{"hiberfil wake", copyingIn("hiberfil.sys", hiberfil("wake")), "", ""},
		{"hiberfil WAKE", copyingIn("hiberfil.sys", hiberfil("WAKE")), "", ""},
		{"hiberfil in capitals", copyingIn("HiberFil.SYS", hiberfil("HIBR")), Hibernated, "Restart"},
		{"short hiberfil", copyingIn("hiberfil.sys", []byte("hibr")), Hibernated, ""},
		{"hiberfil and dirty flag", all(copyingIn("hiberfil.sys", hiberfil("HIBR")), settingVolumeFlags(1)), Hibernated, ""},
		{"hiberfil and shadow catalog", all(copyingIn("hiberfil.sys", hiberfil("HIBR")), writing(0x1E00, shadowHeader), writing(0x1E32, "\x01")), Hibernated, ""},
		{"hiberfil and truncation", all(copyingIn("hiberfil.sys", hiberfil("HIBR")), cutting(8*kib)), Hibernated, ""},
		{"hiberfil and a torn index", all(copyingIn("hiberfil.sys", hiberfil("HIBR")), tearingRootIndex), Hibernated, ""},
		{"torn index", tearingRootIndex, Inconsistent, "index"},
		{"Linux swap file", copyingIn("swap", swapFile(4096, "S1SUSPEND")), Hibernated, "Linux"},

		{"no backup boot sector", cutting(512), "", ""},
		{"truncated", cutting(8 * kib), Truncated, ""},
		{"free data", freeingRun("-F /letter"), Inconsistent, markedFree},
		{"free data in a second record", freeingRun("-F /scattered"), Inconsistent, markedFree},
		{"free stream", freeingRun("-F /tagged1"), Inconsistent, markedFree},
		{"free index", freeingRun("-i 5"), Inconsistent, markedFree},
		{"free log", freeingRun("-i 2"), Inconsistent, markedFree},
		{"uninitialised bitmap", editingRecord(6, func(r []byte) { le.PutUint64(ntfsAttribute(r, 0x80)[0x38:], 256) }), Inconsistent, "$Bitmap"},
		{"sparse bitmap", editingRecord(6, func(r []byte) { copy(ntfsAttribute(r, 0x80)[0x40:], "\x01\x01\x00") }), Inconsistent, "$Bitmap"},
		{"torn record", editingRecord(letter, func(r []byte) { r[1023] ^= 1 }), Inconsistent, "torn"},
		{"record marked free", freeingRecord(letter), Inconsistent, "disagree"},
		{"lost second record", all(freeingRecord(extension), editingRecord(extension, unused)), Inconsistent, "record"},
		{"runs cut short", editingRecord(letter, func(r []byte) { ntfsAttribute(r, 0x80)[0x41]-- }), Inconsistent, "clusters"},
		{"mirror differs", flipping(ntfsRecordOffset(t, base, 1)+0x58, 1), Inconsistent, "mirror"},
	}
	for _, flag := range []uint16{0x1, 0x2, 0x4, 0x8, 0x10, 0x20, 0x40, 0x100, 0x200, 0x4000, 0x8000} {
		differences = append(differences, difference{fmt.Sprintf("flag %#x", flag), settingVolumeFlags(flag), Unclean, "marked"})
	}
	for _, magic := range []string{"hibr", "HIBR", "RSTR", "HORM", "\x00\x00\x00\x00else"} {
		differences = append(differences, difference{fmt.Sprintf("hiberfil %q", magic), copyingIn("hiberfil.sys", hiberfil(magic)), Hibernated, ""})
	}
	expectDifferences(t, base, differences)
}

func tearingRootIndex(t testing.TB, i image) {
	runs := ntfsRuns(t, i, "-i 5")
	i.flip(t, runs[len(runs)-1]*ntfsCluster+511, 1)
}

// An MFT in hundreds of pieces continues its own map in other records.
func TestFragmentedMFT(t *testing.T) {
	i := format(t, 10*mib, mkntfs+"-c 1024")
	// While the files are made, half of the free clusters are reserved in the bitmap.
	at, reserved := ntfsRuns(t, i, "-i 6")[0]*kib, make([]byte, 10*kib/8)
	for n, used := range i.read(t, at, len(reserved)) {
		reserved[n] = 0x33 &^ used
	}
	toggle := func() {
		bitmap := i.read(t, at, len(reserved))
		subtle.XORBytes(bitmap, bitmap, reserved)
		i.write(t, at, bitmap)
	}
	toggle()
	files := map[string][]byte{}
	for n := range 600 {
		files[fmt.Sprint(n/20, "/", n)] = filler(n / 500 * kib)
	}
	i.mounted(t, string(ntfs3g), func(folder string) { writeFiles(t, folder, files) })
	toggle()
	if info := i.run(t, "ntfsinfo -i 0"); !strings.Contains(info, "$ATTRIBUTE_LIST") {
		t.Fatalf("the MFT has no attribute list:\n%s", info)
	}
	before := hashes(t, i, ntfs3g)
	report := scanImages(t, everything, i)
	expectVerdicts(t, report, "ntfs:lend")
	overwrite(t, report)
	ntfsprogs.check(t, i)
	if after := hashes(t, i, ntfs3g); report.TotalBytes == 0 || !maps.Equal(before, after) {
		t.Errorf("lent %d bytes, or a file has changed", report.TotalBytes)
	}
}
