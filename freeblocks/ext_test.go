package freeblocks

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// debugging runs debugfs commands, which keep the checksums right.
func debugging(commands ...string) edit {
	return func(t testing.TB, i image) { i.feed(t, "debugfs -w -f -", strings.Join(commands, "\n")) }
}

// ownersExt has a directory, a long link, and a file with an attribute block and a map of two levels.
func ownersExt(t testing.TB, options string) image {
	folder := folderWith(t, map[string][]byte{"home/letter": filler(40 * kib), "scattered": nil})
	scattered := image(filepath.Join(folder, "scattered"))
	for n := range int64(12) {
		scattered.write(t, n*64*kib, filler(kib))
	}
	must(t, os.Symlink(strings.Repeat("far/", 30), filepath.Join(folder, "link")))
	i := format(t, 16*mib, mkext+options+" -b 1024 -g 2048 -N 256 -d "+folder)
	i.feed(t, "debugfs -w -f -", "ea_set scattered user.note "+strings.Repeat("x", 600))
	return i
}

// extBlock returns the block that a debugfs command prints.
func extBlock(t testing.TB, i image, command, pattern string) int64 {
	return number(t, i.run(t, "debugfs -R", command), pattern)
}

// freeing marks a block free in its bitmap, with the counts and checksums to match.
func freeing(command, pattern string) edit {
	return func(t testing.TB, i image) {
		block := extBlock(t, i, command, pattern)
		group := (block - 1) / 2048
		free := numbers(t, i.run(t, "dumpe2fs"), `(\d+) free blocks,`)[group][0]
		debugging(fmt.Sprint("freeb ", block), fmt.Sprint("set_bg ", group, " free_blocks_count ", free+1), fmt.Sprint("set_bg ", group, " checksum calc"))(t, i)
	}
}

func flippingIn(command, pattern string, offset int64) edit {
	return func(t testing.TB, i image) { i.flip(t, extBlock(t, i, command, pattern)*kib+offset, 1) }
}

func adding(name string, content []byte) edit {
	return func(t testing.TB, i image) {
		debugfs{}.change(t, i, nil, folderWith(t, map[string][]byte{name: content}))
	}
}

const markedFree = "in use but marked free"

func TestExtRefusals(t *testing.T) {
	expectDifferences(t, ownersExt(t, "ext4 -O orphan_file"), []difference{
		{"mounted", debugging("ssv state 0"), Unclean, "mounted"},
		{"errors", debugging("ssv state 3"), Unclean, "errors"},
		{"needs recovery", debugging("feature needs_recovery"), Unclean, "recovery"},
		{"journal start", flippingIn("bmap <8> 0", `(\d+)`, 0x1F), Unclean, "not empty"},
		{"journal error", flippingIn("bmap <8> 0", `(\d+)`, 0x23), Unclean, "error"},
		{"journal feature", flippingIn("bmap <8> 0", `(\d+)`, 0x28), Unsupported, "journal features"},
		{"journal magic", flippingIn("bmap <8> 0", `(\d+)`, 0), Inconsistent, "journal"},
		{"orphan list", debugging("ssv last_orphan 13"), Unclean, "deleted files"},
		{"orphan feature", debugging("feature orphan_present"), Unclean, "deleted files"},
		{"multiple-mount protection", func(t testing.TB, i image) { i.run(t, "tune2fs -O mmp") }, Unsupported, "multiple-mount"},
		{"external journal", debugging("ssv journal_inum 0", "ssv journal_dev 2049"), Unsupported, "external journal"},
		{"snapshot", debugging("feature FEATURE_R7"), Unsupported, "snapshots"},
		{"replica", debugging("feature replica"), Unsupported, "replicas"},
		{"read-only", debugging("feature read-only"), Unsupported, "read-only"},
		{"shared blocks", debugging("feature shared_blocks"), Unsupported, "shared blocks"},
		{"unknown compat", debugging("feature FEATURE_C30"), Unsupported, "unknown features"},
		{"unknown incompat", debugging("feature FEATURE_I30"), Unsupported, "unknown features"},
		{"unknown ro_compat", debugging("feature FEATURE_R30"), Unsupported, "unknown features"},
		{"hurd", debugging("ssv creator_os 1"), Unsupported, "system 1"},
		{"truncated", cutting(kib), Truncated, ""},

		{"superblock checksum", flipping(1024+0x78, 1), Inconsistent, "superblock fails"},
		{"descriptor checksum", flipping(2048+0x10, 1), Inconsistent, "descriptor of group 0"},
		{"block bitmap checksum", flippingIn("stats", `block bitmap at (\d+)`, 255), Inconsistent, "block bitmap"},
		{"inode bitmap checksum", flippingIn("stats", `inode bitmap at (\d+)`, 3), Inconsistent, "inode bitmap of"},
		{"inode checksum", flippingIn("imap home/letter", `block (\d+)`, 0x10), Inconsistent, "fails its checksum"},
		{"extent checksum", flippingIn("stat scattered", `ETB0\):(\d+)`, 900), Inconsistent, "extent tree"},
		{"attribute checksum", flippingIn("stat scattered", `File ACL: (\d+)`, 900), Inconsistent, "attribute block"},
		{"directory checksum", flippingIn("bmap home 0", `(\d+)`, 900), Inconsistent, "directory"},
		{"orphan file checksum", flippingIn("bmap <12> 0", `(\d+)`, 0), Inconsistent, "orphan file"},

		{"free data block", freeing("bmap home/letter 7", `(\d+)`), Inconsistent, markedFree},
		{"free directory block", freeing("bmap home 0", `(\d+)`), Inconsistent, markedFree},
		{"free link block", freeing("bmap link 0", `(\d+)`), Inconsistent, markedFree},
		{"free extent block", freeing("stat scattered", `ETB0\):(\d+)`), Inconsistent, markedFree},
		{"free attribute block", freeing("stat scattered", `File ACL: (\d+)`), Inconsistent, markedFree},
		{"free journal block", freeing("bmap <8> 500", `(\d+)`), Inconsistent, markedFree},
		{"free resize block", freeing("stat <7>", `DIND\):(\d+)`), Inconsistent, markedFree},
		{"free inode table", freeing("stats", `(?s)Group  5.*?inode table at (\d+)`), Inconsistent, markedFree},
		{"file in an uninitialised group", debugging("sif home/letter block[5] 12400"), Inconsistent, markedFree},
		{"bad block marked free", debugging("sif <1> block[0] 16000"), Inconsistent, markedFree},
		{"two owners", debugging("sif home/letter block[5] 3"), Inconsistent, "two owners"},
		{"block outside", debugging("sif home/letter block[5] 99999"), Inconsistent, "outside"},
		{"free count", debugging("set_bg 0 free_blocks_count 7", "set_bg 0 checksum calc"), Inconsistent, "miscounts"},
		{"inode marked free", debugging("freei home/letter"), Inconsistent, "miscounts"},
		{"inode with no links", debugging("sif home/letter links_count 0"), Inconsistent, "disagree"},
		{"inode of no kind", debugging("sif home/letter mode 0644"), Inconsistent, "no known kind"},
		{"file turned into a pipe", debugging("sif home/letter mode 010644"), Inconsistent, "no known kind"},
		{"name without an inode", debugging("kill_file home/letter", "sif home/letter links_count 0"), Inconsistent, "has a name"},
		{"inodes called unused", debugging("set_bg 0 itable_unused 20", "set_bg 0 checksum calc"), Inconsistent, "miscounts"},

		{"idle swap file", adding("swapfile", swapFile(4096, "SWAPSPACE2")), "", ""},
		{"sleep in the root", adding("swap.img", swapFile(4096, "S1SUSPEND")), Hibernated, "Linux is asleep"},
		{"sleep in /swap", adding("swap/file", swapFile(65536, "ULSUSPEND")), Hibernated, ""},
		{"sleep in /var", adding("var/swap", swapFile(16384, "LINHIB0001")), Hibernated, ""},
		{"sleep on an unclean volume", func(t testing.TB, i image) {
			adding("swapfile", swapFile(4096, "S1SUSPEND"))(t, i)
			debugging("feature needs_recovery")(t, i)
		}, Hibernated, ""},
		{"sleep in a private file anywhere", deepSwap("S1SUSPEND"), Hibernated, ""},
		{"the same on an unclean volume", all(deepSwap("S1SUSPEND"), debugging("feature needs_recovery")), Hibernated, ""},
		{"the same behind damage", all(deepSwap("S1SUSPEND"), debugging("sif home/letter mode 0644")), Hibernated, ""},
		{"idle private file on an unclean volume", all(deepSwap("SWAPSPACE2"), debugging("feature needs_recovery")), Unclean, ""},
	})
}

func deepSwap(magic string) edit {
	return all(adding("srv/deep/swap", swapFile(4096, magic)), debugging("sif srv/deep/swap mode 0100600", "sif srv/deep/swap size 1073741824"))
}

func TestExt3Refusals(t *testing.T) {
	expectDifferences(t, ownersExt(t, "ext3"), []difference{
		{"free data block", freeing("bmap scattered 704", `(\d+)`), Inconsistent, markedFree},
		{"free indirect block", freeing("stat scattered", `\(IND\):(\d+)`), Inconsistent, markedFree},
		{"free double indirect block", freeing("stat scattered", `DIND\):(\d+)`), Inconsistent, markedFree},
		{"zeroed bitmap", func(t testing.TB, i image) {
			i.write(t, extBlock(t, i, "stats", `block bitmap at (\d+)`)*kib, make([]byte, 256))
		}, Inconsistent, markedFree},
		{"uninitialised without checksums", debugging("set_bg 0 flags 2"), Inconsistent, "no checksum"},
	})
	expectDifferences(t, ownersExt(t, "ext4 -O ^metadata_csum,uninit_bg"), []difference{
		{"descriptor crc16", flipping(2048+0x10, 1), Inconsistent, "descriptor of group 0"},
	})
}

func TestSleepInAnInlineDirectory(t *testing.T) {
	i := format(t, 16*mib, mkext+"ext4 -O inline_data")
	files := map[string][]byte{"swap/a-first-long-name-that-fills-i_block": nil, "swap/the-swap-file-itself": swapFile(4096, "S1SUSPEND")}
	kernel.change(t, i, nil, folderWith(t, files))
	if stat := i.run(t, "debugfs -R", "stat swap"); !strings.Contains(stat, "inline data") {
		t.Fatal(stat)
	}
	expectVerdicts(t, scanImages(t, everything, i), "ext4:hibernated veto")
}

// copyWhileMounted returns the disk as a system leaves it that has just made a swap file.
func copyWhileMounted(t testing.TB, i image, name, magic string) (asleep image) {
	i.mounted(t, string(kernel), func(folder string) {
		writeFiles(t, folder, map[string][]byte{name: swapFile(4096, magic)})
		file := image(filepath.Join(folder, name)).open(t)
		defer file.Close()
		directory, err := os.Open(folder)
		must(t, err)
		defer directory.Close()
		must(t, errors.Join(file.Chmod(0o600), file.Truncate(gib), file.Sync(), directory.Sync()))
		asleep = i.clone(t)
	})
	return asleep
}

// A system that goes to sleep commits its journal, but leaves the blocks' homes as they were.
func TestSleepKnownOnlyToTheJournal(t *testing.T) {
	for _, options := range []string{"ext3", "ext4", "ext4 -O ^64bit,fast_commit"} {
		for _, name := range []string{"swap/file", "home/deep/file"} {
			for magic, want := range map[string]Reason{"SWAPSPACE2": Unclean, "S1SUSPEND": Hibernated} {
				asleep := copyWhileMounted(t, format(t, 32*mib, mkext+options), name, magic)
				if got := scanImages(t, everything, asleep).Volumes[0]; got.Reason != want {
					t.Errorf("%s with %s in %s: %+v", options, magic, name, got)
				}
			}
		}
	}
}
