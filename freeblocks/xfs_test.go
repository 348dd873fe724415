package freeblocks

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// editingXFS runs xfs_db commands. Its `write -d` keeps the checksums right, and `write -c` does not.
func editingXFS(commands ...string) edit {
	return func(t testing.TB, i image) { queryXFS(t, i, commands...) }
}

func queryXFS(t testing.TB, i image, commands ...string) string {
	var args []string
	for _, command := range commands {
		args = append(args, "-c", command)
	}
	return i.run(t, "xfs_db -x", args...)
}

// xfsWithFiles is filled by mkfs, for the kinds that a kernel may be unable to mount.
func xfsWithFiles(t testing.TB, options string, swap []byte) image {
	folder := folderWith(t, map[string][]byte{"letter": filler(40 * kib), "swap": swap})
	var list strings.Builder
	list.WriteString("none\n0 0\nd--755 0 0\nvar d--755 0 0\n")
	for n := range 200 {
		fmt.Fprintf(&list, "a-document-of-the-owner-%d ---644 0 0 /dev/null\n", n)
	}
	fmt.Fprintf(&list, "swap ---644 0 0 %[1]s/swap\n$\nletter ---644 0 0 %[1]s/letter\n$\n", folder)
	writeFiles(t, folder, map[string][]byte{"list": []byte(list.String())})
	return format(t, 300*mib, mkxfs+options+" -p "+folder+"/list")
}

func TestXFSRefusals(t *testing.T) {
	base := format(t, 300*mib, mkxfs+"-d agcount=2")
	base.mounted(t, string(kernel), func(folder string) {
		writeFiles(t, folder, map[string][]byte{"letter": filler(40 * kib)})
		complicate(t, folder)
		for n := range 50 {
			writeFiles(t, folder, map[string][]byte{fmt.Sprint("home/document-", n): nil})
		}
	})
	base.run(t, "fallocate --dig-holes") // the log's zeros would be copied for each case
	lastFree := numbers(t, queryXFS(t, base, "agf 0", "addr bnoroot", "print recs"), `(\d+):\[(\d+),(\d+)\]`)
	free := lastFree[len(lastFree)-1]
	inBoth := func(root string) []string {
		return []string{"agf 0", "addr " + root, fmt.Sprintf("write -d recs[%d].startblock %d", free[0], free[1]-1)}
	}
	deepSwap := all(copyingWith(kernel, "srv/deep/swap", swapFile(4096, "S1SUSPEND")),
		editingXFS("path /srv/deep/swap", "write -d core.mode 0100600", "write -d core.size 1073741824"))
	expectDifferences(t, base, []difference{
		{"mounted", func(t testing.TB, i image) {
			live := i.clone(t)
			live.mounted(t, string(kernel), func(folder string) {
				must(t, os.Remove(filepath.Join(folder, "letter")))
				directory, err := os.Open(folder)
				must(t, err)
				defer directory.Close()
				must(t, unix.Syncfs(int(directory.Fd())))
				i.insert(t, 0, live)
			})
		}, Unclean, "unmount"},
		{"log in a later lap", editingXFS("logformat -c 3"), "", ""},
		{"new UUID", editingXFS("uuid generate"), "", ""},
		{"write that landed past a gap", func(t testing.TB, i image) {
			editingXFS("uuid generate")(t, i)
			log := 512 * number(t, queryXFS(t, i, "sb 0", "addr logstart", "daddr"), `daddr is (\d+)`)
			i.write(t, log+101*512, i.read(t, log+512, 512))
		}, Unclean, "unmount"},
		{"unlinked inode", editingXFS("agi 1", "write -d unlinked[3] 131"), Unclean, "deleted files"},
		{"external log", editingXFS("sb 0", "write -d logstart 0"), Unsupported, "external log"},
		{"realtime device", editingXFS("sb 0", "write -d rblocks 4096"), Unsupported, "realtime"},
		{"mkfs unfinished", editingXFS("sb 0", "write -d inprogress 1"), Inconsistent, "never finished"},
		{"needs repair", editingXFS("sb 0", "write -d features_incompat 0x1b"), Inconsistent, "repair"},
		{"unknown incompat", editingXFS("sb 0", "write -d features_incompat 0x100b"), Unsupported, "unknown features"},
		{"unknown ro_compat", editingXFS("sb 0", "write -d features_ro_compat 0x100d"), Unsupported, "unknown features"},
		{"truncated", cutting(4 * kib), Truncated, ""},

		{"superblock checksum", flipping(400, 1), Inconsistent, "superblock fails"},
		{"free space header checksum", flipping(512+400, 1), Inconsistent, "headers"},
		{"inode header checksum", flipping(1024+400, 1), Inconsistent, "headers"},
		{"free list checksum", flipping(1536+400, 1), Inconsistent, "headers"},
		{"tree checksum", editingXFS("agf 1", "addr cntroot", "write -c lsn 5"), Inconsistent, "AB3C"},
		{"inode checksum", editingXFS("path /letter", "write -c core.uid 5"), Inconsistent, "fails its checks"},
		{"block map checksum", editingXFS("path /scattered", "addr u3.bmbt.ptrs[1]", "write -c lsn 5"), Inconsistent, "BMA3"},
		{"directory checksum", editingXFS("path /home", "dblock 0", "write -c bhdr.hdr.lsn 5"), Inconsistent, "fails its checksum"},

		{"trees disagree", editingXFS(inBoth("bnoroot")...), Inconsistent, "disagree"},
		{"both trees free an owned block", editingXFS(append(inBoth("bnoroot"), inBoth("cntroot")...)...), Inconsistent, markedFree},
		{"file in free space", editingXFS("path /letter", fmt.Sprint("write -d u3.bmx[0].startblock ", free[1]+100)), Inconsistent, markedFree},
		{"lost extent", editingXFS("path /letter", "write -d core.nextents 0"), Inconsistent, "miscounts"},
		{"inode marked free", editingXFS("path /letter", "write -d core.mode 0"), Inconsistent, "disagree"},

		{"idle swap file", copyingWith(kernel, "swapfile", swapFile(4096, "SWAPSPACE2")), "", ""},
		{"sleep in the root", copyingWith(kernel, "swapfile", swapFile(4096, "S1SUSPEND")), Hibernated, ""},
		{"sleep in /swap", copyingWith(kernel, "swap/file", swapFile(4096, "S1SUSPEND")), Hibernated, ""},
		{"sleep in a private file anywhere", deepSwap, Hibernated, ""},
		{"the same on an unclean volume", all(deepSwap, editingXFS("agi 0", "write -d unlinked[3] 131")), Hibernated, ""},
	})
}

func TestXFSFromMkfsAlone(t *testing.T) {
	for _, options := range []string{"-m crc=0", "-m crc=0 -n ftype=0 -b size=512 -l version=1", "-b size=65536", "-n size=65536"} {
		t.Run(options, func(t *testing.T) {
			i := xfsWithFiles(t, options, swapFile(4096, "SWAPSPACE2"))
			expectMostLent(t, i, xfsprogs)
			overwrite(t, scanImages(t, everything, i))
			xfsprogs.check(t, i)
			block := number(t, queryXFS(t, i, "path /letter", "dblock 0", "daddr"), `daddr is (\d+)`)
			if string(i.read(t, block*512, 40*kib)) != string(filler(40*kib)) {
				t.Error("the letter has changed")
			}
			expectVerdicts(t, scanImages(t, everything, xfsWithFiles(t, options, swapFile(4096, "S1SUSPEND"))), "xfs:hibernated veto")
		})
	}
}

func TestBlockNumbersPass32Bits(t *testing.T) {
	const size = 5 << 40 // of 1 KiB blocks
	i := format(t, size, mkxfs+"-b size=1024 -l size=64m")
	i.mounted(t, string(kernel), func(folder string) {
		for n := range 6 { // each folder goes to the next allocation group
			writeFiles(t, folder, map[string][]byte{fmt.Sprint(n, "/letter"): filler(40 * kib)})
		}
	})
	expectMostLent(t, i, xfsprogs)
	report, farthest := scanImages(t, everything, i), int64(0)
	for n := range 6 {
		at := 512 * number(t, queryXFS(t, i, fmt.Sprintf("path /%d/letter", n), "dblock 0", "daddr"), `daddr is (\d+)`)
		farthest = max(farthest, at)
		for _, e := range report.Extents {
			if e.Offset < at+40*kib && at < e.Offset+e.Length {
				t.Errorf("%+v covers the file at %d", e, at)
			}
		}
	}
	if farthest < kib<<32 {
		t.Errorf("no file lies past block 2^32: the last is at byte %d", farthest)
	}
}
