package devmapper

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/freeblocks"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testvm"
)

func TestHundredThousandExtents(t *testing.T) { lendHundredThousand(t, 16*mib) }

func TestLongEveryByteOfHundredThousandExtents(t *testing.T) {
	if !testvm.Inside() {
		testenv.Long(t)
	}
	lendHundredThousand(t, mib)
}

// lendHundredThousand writes one MiB of each stride of the device. The extents
// are a block or two long, so that all of them can be written.
func lendHundredThousand(t *testing.T, stride int64) {
	random := rand.New(rand.NewPCG(1, 2))
	var extents []freeblocks.Extent
	size, lent := int64(blockSize), int64(0)
	for range freeblocks.DefaultMaxExtents {
		length := blockSize * (1 + random.Int64N(16)/15)
		extents = append(extents, freeblocks.Extent{Disk: "/dev/vda", Offset: size, Length: length})
		lent += length
		size += length + blockSize*(1+random.Int64N(16)/15)
	}
	if !testvm.Inside() {
		image := ownerImage(t, size)
		vm := testvm.Boot(t, testvm.Config{Disks: testvm.Disks(image), Modules: testvm.BorrowModules()})
		vm.RunTest(t)
		vm.PowerOff(t)
		inside := inspect(t, image, "/dev/vda", extents)
		if unwritten := (lent - lent*mib/stride) / blockSize; int64(inside.unchanged) > unwritten || inside.readable+inside.zeroed > 0 {
			t.Errorf("all but %d lent blocks should now be ciphertext, but: %+v", unwritten, inside)
		}
		return
	}
	began := time.Now()
	device := mustBorrow(t, lending(size, extents, "/dev/vda"), Options{})
	t.Logf("borrowed in %v", time.Since(began))
	if info := testenv.Run(t, "dmsetup", "info", "-c", "--noheadings", "-o", "segments", extentsName); strings.TrimSpace(info) != "100000" {
		t.Errorf("dmsetup counts %s targets", info)
	}
	writeAndReadBackPieces(t, device, stride)
}

const smallDisk = 32 * mib

var (
	plainExtents = []freeblocks.Extent{
		{Disk: "/dev/vda", Offset: mib + blockSize, Length: 7 * mib}, {Disk: "/dev/vda", Offset: 20 * mib, Length: 9 * mib},
	}
	mirroredExtents = []freeblocks.Extent{
		{Disk: "/dev/vdb", Offset: mib, Length: 5 * mib, Mirrors: []freeblocks.Mirror{{Disk: "/dev/vdc", Offset: 3 * mib}}},
		{Disk: "/dev/vdb", Offset: 8 * mib, Length: mib},
		{Disk: "/dev/vdb", Offset: 10 * mib, Length: 2 * mib, Mirrors: []freeblocks.Mirror{{Disk: "/dev/vdc", Offset: 12 * mib}, {Disk: "/dev/vdd", Offset: mib}}},
		{Disk: "/dev/vdb", Offset: 20 * mib, Length: mib + blockSize, Mirrors: []freeblocks.Mirror{{Disk: "/dev/vdc", Offset: 22 * mib}}},
	}
)

func plainReport() freeblocks.Report { return lending(smallDisk, plainExtents, "/dev/vda") }

func TestOnARealKernel(t *testing.T) {
	if testvm.Inside() {
		for name, test := range map[string]func(*testing.T){
			"layers as designed":          layersAsDesigned,
			"holds the disk":              holdsTheDisk,
			"undoes a failure":            undoesAFailure,
			"releases after a busy mount": releasesAfterABusyMount,
			"key is new each time":        keyIsNewEachTime,
			"passes no discards":          passesNoDiscards,
			"borrows an image file":       borrowsAnImageFile,
			"leaves others devices":       leavesOthersDevices,
			"writes every mirror":         writesEveryMirror,
		} {
			t.Run(name, func(t *testing.T) {
				t.Cleanup(func() { wantNothingLeft(t) })
				test(t)
			})
		}
		return
	}
	images := []string{ownerImage(t, smallDisk), ownerImage(t, smallDisk), ownerImage(t, smallDisk), ownerImage(t, smallDisk)}
	disks := testvm.Disks(images...)
	disks[2].SectorSize = 4096
	vm := testvm.Boot(t, testvm.Config{Disks: disks, Modules: testvm.BorrowModules("loop")})
	vm.RunTest(t)
	vm.PowerOff(t)

	inspect(t, images[0], "/dev/vda", plainExtents)
	content := map[string][]byte{}
	for i, disk := range []string{"/dev/vdb", "/dev/vdc", "/dev/vdd"} {
		if inside := inspect(t, images[i+1], disk, mirroredExtents); inside != (outcome{}) {
			t.Errorf("every lent block of %s should now be ciphertext, but: %+v", disk, inside)
		}
		content[disk] = readFile(t, images[i+1])
	}
	for _, e := range mirroredExtents {
		for _, m := range e.Mirrors {
			if !bytes.Equal(content[e.Disk][e.Offset:][:e.Length], content[m.Disk][m.Offset:][:e.Length]) {
				t.Errorf("the mirror %+v differs", m)
			}
		}
	}
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return content
}

func wantIn(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

func isHeld(disk string) bool {
	file, err := os.OpenFile(disk, os.O_RDONLY|unix.O_EXCL, 0)
	if err == nil {
		file.Close()
	}
	return errors.Is(err, unix.EBUSY)
}

func wantNothingLeft(t *testing.T) {
	t.Helper()
	for _, pattern := range []string{"/sys/block/dm-*", "/dev/mapper/transpart*"} {
		if left, _ := filepath.Glob(pattern); len(left) > 0 {
			t.Errorf("left behind: %v", left)
		}
	}
	if swaps := readFile(t, "/proc/swaps"); bytes.Count(swaps, []byte("\n")) > 1 {
		t.Errorf("swap is still on:\n%s", swaps)
	}
	if isHeld("/dev/vda") {
		t.Error("the disk is still held")
	}
}

func layersAsDesigned(t *testing.T) {
	folder := filepath.Join(t.TempDir(), "a folder")
	device := mustBorrow(t, plainReport(), Options{Swap: 2 << 30, Mount: folder})
	if device.SwapSize != 4*mib || device.Size != 12*mib {
		t.Errorf("got %+v, want a quarter as swap", device)
	}
	tables := testenv.Run(t, "dmsetup", "table")
	wantIn(t, tables, "crypt aes-xts-plain64", "sector_size:4096")
	if strings.Contains(tables, "allow_discards") {
		t.Errorf("discards are allowed:\n%s", tables)
	}
	wantIn(t, string(readFile(t, "/proc/swaps")), swapName)
	if err := os.WriteFile(filepath.Join(folder, "file"), []byte("a private file"), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := unix.Unmount(folder, 0); err != nil {
		t.Fatal(err)
	}
	testenv.Run(t, "e2fsck", "-fn", device.Path)
	if bytes.Contains(readFile(t, "/dev/vda"), []byte("a private file")) {
		t.Error("the file is readable on the disk")
	}
}

func holdsTheDisk(t *testing.T) {
	holder, err := os.OpenFile("/dev/vda", os.O_RDONLY|unix.O_EXCL, 0)
	if err != nil {
		t.Fatal(err)
	}
	_, err = Borrow(t.Context(), plainReport(), Options{})
	holder.Close()
	if !errors.Is(err, unix.EBUSY) {
		t.Fatalf("borrowing a held disk: %v", err)
	}
	device := mustBorrow(t, plainReport(), Options{Hold: []string{"/dev/vdb"}})
	if !isHeld("/dev/vda") || !isHeld("/dev/vdb") || isHeld("/dev/vdc") {
		t.Error("exactly the lending disk and the one named should be held")
	}
	if _, err := Borrow(t.Context(), plainReport(), Options{}); !errors.Is(err, ErrAlreadyBorrowed) {
		t.Errorf("a second borrow: %v", err)
	}
	writeAndReadBack(t, device)
}

func undoesAFailure(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	pastTheDisk := lending(2*smallDisk, []freeblocks.Extent{{Disk: "/dev/vda", Offset: 30 * mib, Length: 8 * mib}}, "/dev/vda")
	for _, c := range []struct {
		want    string
		report  freeblocks.Report
		options Options
	}{
		{"mounting", plainReport(), Options{Swap: mib, Mount: "/proc/version/cache"}},
		{"loading the linear table", pastTheDisk, Options{}},
		{"it changed", plainReport(), Options{Handover: func(claim func() error) error { return errors.Join(claim(), errors.New("it changed")) }}},
		{"canceled", plainReport(), Options{Handover: func(claim func() error) error { cancel(); return claim() }}},
	} {
		if _, err := Borrow(ctx, c.report, c.options); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
		wantNothingLeft(t)
	}
}

func releasesAfterABusyMount(t *testing.T) {
	folder := filepath.Join(t.TempDir(), "a folder")
	device := mustBorrow(t, plainReport(), Options{Swap: mib, Mount: folder})
	file, err := os.Create(filepath.Join(folder, "open"))
	if err != nil {
		t.Fatal(err)
	}
	if err := device.Release(); !errors.Is(err, unix.EBUSY) || !isHeld("/dev/vda") {
		t.Errorf("with a file open, release should fail and keep the disk held: %v", err)
	}
	file.Close()
	if err := device.Release(); err != nil {
		t.Error(err)
	}
	if err := device.Release(); !errors.Is(err, ErrNothingBorrowed) {
		t.Errorf("releasing again: %v", err)
	}
}

func keyIsNewEachTime(t *testing.T) {
	writeAndReadBack(t, mustBorrow(t, plainReport(), Options{}))
	if err := Release(t.Context()); err != nil {
		t.Fatal(err)
	}
	if bytes.Contains(readFile(t, mustBorrow(t, plainReport(), Options{}).Path), []byte(borrowerMark)) {
		t.Error("the next borrower can read what the last one wrote")
	}
}

func passesNoDiscards(t *testing.T) {
	for _, plain := range []bool{false, true} {
		device := mustBorrow(t, plainReport(), Options{NoEncrypt: plain})
		writeAndReadBack(t, device)
		if output, err := testenv.Command(t, "blkdiscard", device.Path).CombinedOutput(); err == nil {
			t.Errorf("with NoEncrypt %v, a discard was accepted: %s", plain, output)
		}
		if err := device.Release(); err != nil {
			t.Fatal(err)
		}
		if readable := bytes.Contains(readFile(t, "/dev/vda"), []byte(borrowerMark)); readable != plain {
			t.Errorf("with NoEncrypt %v, readable is %v", plain, readable)
		}
	}
}

func borrowsAnImageFile(t *testing.T) {
	image := ownerImage(t, 8*mib)
	extents := []freeblocks.Extent{{Disk: image, Offset: mib, Length: 5 * mib}}
	writeAndReadBack(t, mustBorrow(t, lending(8*mib, extents, image), Options{}))
	if err := Release(t.Context()); err != nil {
		t.Fatal(err)
	}
	if inside := inspect(t, image, image, extents); inside != (outcome{}) {
		t.Errorf("every lent block should now be ciphertext, but: %+v", inside)
	}
	if loops := testenv.Run(t, "losetup", "--all"); loops != "" {
		t.Errorf("a loop device is left: %s", loops)
	}
}

// A volume group called transpart has devices with names like ours.
func leavesOthersDevices(t *testing.T) {
	testenv.Run(t, "dmsetup", "create", dataName, "--table", "0 8 linear /dev/vdd 0")
	defer testenv.Run(t, "dmsetup", "remove", dataName)
	if _, err := Borrow(t.Context(), plainReport(), Options{}); !errors.Is(err, unix.EBUSY) {
		t.Errorf("borrowing with the name taken: %v", err)
	}
	if err := Release(t.Context()); !errors.Is(err, ErrNothingBorrowed) {
		t.Errorf("releasing: %v", err)
	}
}

func writesEveryMirror(t *testing.T) {
	writeAndReadBack(t, mustBorrow(t, lending(smallDisk, mirroredExtents, "/dev/vdb", "/dev/vdc", "/dev/vdd"), Options{}))
}
