package host

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/freeblocks"
	"github.com/transpart/transpart/internal/testing/hostfixture"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testvm"
)

func TestBorrowAndRelease(t *testing.T) {
	small := hostfixture.Volume{Kind: hostfixture.Ext4, Size: 32 * mib, Files: 3}
	own := ownersDisk(t, hostfixture.Volume{Kind: hostfixture.NTFS, Size: 48 * mib, Files: 10},
		hostfixture.Volume{Kind: hostfixture.Ext4, Size: 48 * mib, Files: 10}, hostfixture.Volume{Kind: hostfixture.Swap, Size: 16 * mib})
	plugIn, readOnly, fast := ownersDisk(t, small), ownersDisk(t, small), ownersDisk(t, small)
	untouched := hashes(t, plugIn.Path, readOnly.Path)
	vm := testvm.Boot(t, testvm.Config{Modules: testvm.BorrowModules(), Disks: []testvm.Disk{
		{Path: own.Path}, {Path: readOnly.Path, ReadOnly: true}, {Path: plugIn.Path, Bus: testvm.USB}, {Path: fast.Path, Bus: testvm.NVMe},
	}})
	transpart := vm.Install(t, testenv.Binary(t))
	vm.Run(t, "until [ -b /dev/sda1 -a -b /dev/nvme0n1p1 ]; do usleep 100000; done")
	fails := func(arguments string, parts ...string) {
		t.Helper()
		wantIn(t, vm.Run(t, transpart+" "+arguments+"; [ $? = 1 ]"), parts...)
	}

	before := hashes(t, own.Path, fast.Path)
	fails("borrow /dev/vda /dev/vdb /dev/sda", "found", "need 1 GiB", "--min-size", "read-only", "plug-in")
	fails("borrow --min-size 8M /dev/vda2", "give the whole disk")
	vm.Run(t, "mount -t ext4 -o ro,noload /dev/vda2 /mnt")
	fails("borrow --min-size 8M /dev/vda", "mounted", "found 0")
	vm.Run(t, "umount /mnt")
	wantIn(t, vm.Run(t, transpart+" release"), "Nothing is borrowed")
	if !slices.Equal(hashes(t, own.Path, fast.Path), before) {
		t.Fatal("a borrow that was refused changed a disk")
	}

	vm.Run(t, transpart+" borrow --min-size 8M --max-size 12M /dev/vda /dev/nvme0n1", transpart+" release")
	if after := hashes(t, own.Path, fast.Path); after[0] != before[0] || after[1] == before[1] {
		t.Error("only the fast disk was needed, and only it should have lent")
	}

	fails("borrow --min-size 8M --mount /proc/version/cache /dev/vda", "mounting")
	wantIn(t, vm.Run(t, transpart+" borrow --min-size 64M --mount /cache /dev/vda /dev/vdb /dev/sda /dev/nvme0n1"), "/dev/mapper/transpart-data")
	fails("borrow --min-size 8M /dev/vda", "already borrowed")
	const marker = "what the borrower wrote"
	vm.Run(t, "grep -q transpart-swap /proc/swaps", "! mount -t ext4 -o ro /dev/vda2 /mnt",
		"yes '"+marker+"' | /usr/bin/dd of=/cache/full bs=1M iflag=fullblock 2>&1 | grep 'No space'", transpart+" release",
		"! grep transpart /proc/swaps /proc/mounts", "! ls /sys/block/dm-*")
	vm.PowerOff(t)
	for _, disk := range []*hostfixture.Disk{own, fast} {
		must(t, disk.Check(t.Context()))
		content, err := os.ReadFile(disk.Path)
		if must(t, err); bytes.Contains(content, []byte(marker)) {
			t.Error("the borrower's data is readable")
		}
	}
	if !slices.Equal(hashes(t, plugIn.Path, readOnly.Path), untouched) {
		t.Error("a disk that may not lend was changed")
	}
}

// An ext4 of 420 GiB has more free runs of 4 MiB than a table takes, between
// blocks of one file. The first and last block of every extent are written.
func TestLongHundredThousandExtentsOfARealVolume(t *testing.T) {
	testenv.Long(t)
	const (
		runs   = 104_000
		block  = 4096
		stride = 4*mib + block
	)
	image := blankImage(t, "disk.img", 420<<30)
	testenv.Run(t, "mke2fs", "-q", "-t", "ext4", "-O", "^has_journal,^resize_inode", "-N", "60000", "-m", "0", "-E", "nodiscard", image)
	leaveRuns(t, image, runs, stride)
	report := parseReport(t, testenv.Run(t, testenv.Binary(t), "scan", "--json", image))
	if len(report.Extents) != freeblocks.DefaultMaxExtents {
		t.Fatalf("the scan keeps %d extents", len(report.Extents))
	}
	original := filepath.Join(t.TempDir(), "original.img")
	testenv.Run(t, "cp", "--sparse=always", image, original)

	vm := testvm.Boot(t, testvm.Config{Disks: testvm.Disks(image), Modules: testvm.BorrowModules(), MemoryMiB: 1024})
	transpart := vm.Install(t, testenv.Binary(t))
	wantIn(t, vm.Run(t, transpart+" borrow --swap 0 /dev/vda"), "in 100000 extents")
	// One write spans the end of an extent and the start of the next.
	log := []string{"fio version 2 iolog", "/dev/mapper/transpart-data add", "/dev/mapper/transpart-data open"}
	var end int64
	for _, extent := range report.Extents[:len(report.Extents)-1] {
		end += extent.Length
		log = append(log, fmt.Sprint("/dev/mapper/transpart-data write ", end-block, " ", 2*block))
	}
	must(t, os.WriteFile(filepath.Join(vm.Share, "log"), []byte(strings.Join(log, "\n")+"\n"), 0o644))
	vm.Run(t, "fio --name edges --thread --direct 1 --ioengine libaio --iodepth 16 --read_iolog /share/log", transpart+" release")
	vm.PowerOff(t)

	if changed := changedInside(t, original, image, report.Extents); changed < 2*len(report.Extents)-2 {
		t.Errorf("only %d blocks were written", changed)
	}
	testenv.Run(t, "e2fsck", "-fn", image)
}

// leaveRuns fills an ext4 with one file, and frees all but the last block of each stride of it.
func leaveRuns(t *testing.T, image string, runs, stride int64) {
	folder := t.TempDir()
	testenv.Run(t, "mount", "-o", "loop,noinit_itable", image, folder)
	defer testenv.Run(t, "umount", folder)
	file, err := os.Create(filepath.Join(folder, "comb"))
	must(t, err)
	defer file.Close()
	must(t, unix.Fallocate(int(file.Fd()), 0, 0, runs*stride))
	for run := range runs {
		must(t, unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, run*stride, stride-4096))
	}
}

// changedInside counts the blocks in which a sparse image differs from its
// original, and fails if one is outside the extents.
func changedInside(t *testing.T, original, image string, extents []freeblocks.Extent) (changed int) {
	was, err := os.Open(original)
	must(t, err)
	defer was.Close()
	is, err := os.Open(image)
	must(t, err)
	defer is.Close()
	a, b := make([]byte, 4096), make([]byte, 4096)
	for offset := int64(0); ; offset += 4096 {
		inOriginal, errOriginal := was.Seek(offset, unix.SEEK_DATA)
		inImage, errImage := is.Seek(offset, unix.SEEK_DATA)
		switch {
		case errOriginal != nil && errImage != nil:
			return changed
		case errImage != nil || errOriginal == nil && inOriginal < inImage:
			offset = inOriginal
		default:
			offset = inImage
		}
		_, err := was.ReadAt(a, offset)
		must(t, err)
		_, err = is.ReadAt(b, offset)
		if must(t, err); bytes.Equal(a, b) {
			continue
		}
		for len(extents) > 0 && extents[0].Offset+extents[0].Length <= offset {
			extents = extents[1:]
		}
		if changed++; len(extents) == 0 || offset < extents[0].Offset {
			t.Fatalf("the block at %d is outside the extents, and was changed", offset)
		}
	}
}
