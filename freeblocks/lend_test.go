package freeblocks

import (
	"maps"
	"regexp"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/testing/testenv"
)

// judge is a filesystem's own tools.
type judge struct {
	fsck []string
	// free returns the lengths of the free runs, or with sumOnly their sum.
	free    func(testing.TB, image) []int64
	sumOnly bool
}

var (
	e2fsprogs  = judge{[]string{"e2fsck -fn"}, freeInExt, false}
	ntfsprogs  = judge{[]string{"ntfsfix -n", "ntfsresize --info --force --no-progress-bar"}, freeInNTFS, false}
	dosfstools = judge{[]string{"fsck.fat -n"}, freeInFAT, true}
	exfatprogs = judge{[]string{"fsck.exfat -n"}, freeInExFAT, true}
	xfsprogs   = judge{[]string{"xfs_repair -n -P -f"}, freeInXFS, false}
)

func (j judge) check(t testing.TB, i image) {
	t.Helper()
	for _, command := range j.fsck {
		i.run(t, command)
	}
}

func freeInExt(t testing.TB, i image) (runs []int64) {
	dump := i.run(t, "dumpe2fs")
	block := number(t, dump, `Block size: +(\d+)`)
	cluster := block
	if strings.Contains(dump, "Cluster size:") {
		cluster = number(t, dump, `Cluster size: +(\d+)`)
	}
	lists := strings.Join(regexp.MustCompile(`(?m)^  Free blocks: .*`).FindAllString(dump, -1), " ")
	var end int64
	for _, r := range numbers(t, lists, `(\d+)(?:-(\d+))?`) {
		if r[0]*block != end {
			runs = append(runs, 0)
		}
		end = max(r[0], r[1])*block + cluster
		runs[len(runs)-1] += end - r[0]*block
	}
	return runs
}

func freeInNTFS(t testing.TB, i image) []int64 {
	info := i.run(t, "ntfsinfo -m")
	cluster, bitmap := number(t, info, `Cluster Size: (\d+)`), testenv.Run(t, "ntfscat", string(i), "$Bitmap")
	runs := []int64{0}
	for n := range number(t, info, `Volume Size in Clusters: (\d+)`) {
		if bitmap[n/8]>>(n%8)&1 == 0 {
			runs[len(runs)-1] += cluster
		} else if runs[len(runs)-1] > 0 {
			runs = append(runs, 0)
		}
	}
	return runs
}

func freeInFAT(t testing.TB, i image) []int64 {
	report := i.run(t, "fsck.fat -nv")
	clusters := numbers(t, report, `(\d+)/(\d+) clusters`)[0]
	return []int64{(clusters[1] - clusters[0]) * number(t, report, `(\d+) bytes per cluster`)}
}

func freeInExFAT(t testing.TB, i image) []int64 {
	dump := i.run(t, "dump.exfat")
	return []int64{number(t, dump, `Free Clusters:\s+(\d+)`) * number(t, dump, `Cluster size:\s+(\d+)`)}
}

func freeInXFS(t testing.TB, i image) (runs []int64) {
	dump := i.run(t, "xfs_db -r -c", "sb 0", "-c", "print blocksize", "-c", "freesp -d")
	for _, r := range numbers(t, dump, `(?m)^ *\d+ +\d+ +(\d+)$`) {
		runs = append(runs, r[0]*number(t, dump, `blocksize = (\d+)`))
	}
	return runs
}

const (
	mkext  = "mke2fs -q -F -E nodiscard -t "
	mkntfs = "mkntfs -q -F -Q "
	mkxfs  = "mkfs.xfs -q -K "
)

var variants = []struct {
	mkfs   string
	size   int64
	driver driver
	judge  judge
}{
	{mkext + "ext2 -b 1024", 96 * mib, kernel, e2fsprogs},
	{mkext + "ext2 -r 0 -b 2048", 96 * mib, debugfs{}, e2fsprogs},
	{mkext + "ext3 -b 4096 -g 4096 -I 128", 96 * mib, kernel, e2fsprogs},
	{mkext + "ext4 -b 4096", 160 * mib, kernel, e2fsprogs},
	{mkext + "ext4 -b 1024", 200*mib + 77*kib, kernel, e2fsprogs},
	{mkext + "ext4 -b 4096 -g 2048 -O ^flex_bg,^64bit", 96 * mib, kernel, e2fsprogs},
	{mkext + "ext4 -b 2048 -g 2048 -O ^metadata_csum,uninit_bg", 96 * mib, kernel, e2fsprogs},
	{mkext + "ext4 -b 1024 -g 1024 -O meta_bg,^resize_inode", 96 * mib, kernel, e2fsprogs},
	{mkext + "ext4 -b 1024 -g 512 -O meta_bg,^resize_inode,^sparse_super,^flex_bg,^64bit", 96 * mib, kernel, e2fsprogs},
	{mkext + "ext4 -b 4096 -g 2048 -O sparse_super2", 96 * mib, kernel, e2fsprogs},
	{mkext + "ext4 -b 4096 -g 512 -O bigalloc -C 16384", 128 * mib, kernel, e2fsprogs},
	{mkext + "ext4 -b 1024 -g 512 -O bigalloc,meta_bg,^resize_inode -C 4096", 96 * mib, kernel, e2fsprogs},
	{mkext + "ext4 -b 4096 -I 512 -O inline_data,ea_inode,large_dir,metadata_csum_seed,orphan_file,fast_commit", 96 * mib, kernel, e2fsprogs},
	{mkext + "ext4 -b 65536 -O ^has_journal,verity", 128 * mib, debugfs{}, e2fsprogs},

	{mkntfs + "-c 512", 64 * mib, ntfs3g, ntfsprogs},
	{mkntfs + "-c 4096", 96 * mib, ntfs3g, ntfsprogs},
	{mkntfs + "-c 4096 -s 4096", 96 * mib, ntfs3g, ntfsprogs},
	{mkntfs + "-c 4096 -C", 96 * mib, ntfs3g + ",compression", ntfsprogs},
	{mkntfs + "-c 65536", 128 * mib, ntfs3g, ntfsprogs},
	{mkntfs + "-c 2097152", 192 * mib, ntfs3g, ntfsprogs},

	{"mkfs.fat -F 12 -s 32", 60 * mib, mtools{}, dosfstools},
	{"mkfs.fat -F 16", 64 * mib, mtools{}, dosfstools},
	{"mkfs.fat -F 16 -S 4096 -s 1 -f 1", 64 * mib, mtools{}, dosfstools},
	{"mkfs.fat -F 32 -s 1 -a", 64 * mib, mtools{}, dosfstools},
	{"mkfs.fat -F 32 -s 8 --mbr=y", 280 * mib, mtools{}, dosfstools},

	{"mkfs.exfat -c 512", 64 * mib, exfatFUSE, exfatprogs},
	{"mkfs.exfat -c 4K", 64 * mib, exfatFUSE, exfatprogs},
	{"mkfs.exfat -c 128K", 128 * mib, exfatFUSE, exfatprogs},

	{mkxfs, 300 * mib, kernel, xfsprogs},
	{mkxfs + "-b size=1024 -n size=8192 -m rmapbt=1 -d agcount=3", 300 * mib, kernel, xfsprogs},
	{mkxfs + "-s size=4096 -i size=2048,sparse=0,nrext64=1 -m reflink=0,finobt=0 -l su=256k", 300 * mib, kernel, xfsprogs},
}

// TestOwnerLosesNothing overwrites every lent byte of aged filesystems.
func TestOwnerLosesNothing(t *testing.T) {
	for _, v := range variants {
		t.Run(strings.NewReplacer(mkext, "", mkntfs, "ntfs ", mkxfs, "xfs ", "mkfs.", "", ",", "+").Replace(v.mkfs), func(t *testing.T) {
			t.Parallel()
			i := format(t, v.size, v.mkfs)
			files := 150
			if strings.Contains(v.mkfs, "2097152") {
				files = 8
			}
			written := age(t, i, v.driver, files)
			if m, ok := v.driver.(mounter); ok && m != exfatFUSE {
				i.mounted(t, string(m), func(folder string) { complicate(t, folder) })
			}
			before := hashes(t, i, v.driver)
			for name, sum := range written {
				if before[name] != sum {
					t.Fatalf("%s was not written", name)
				}
			}
			expectMostLent(t, i, v.judge)
			report := scanImages(t, everything, i)
			if report.TotalBytes < v.size/4 {
				t.Fatalf("only %d bytes are lent", report.TotalBytes)
			}
			overwrite(t, report)
			v.judge.check(t, i)
			expectMostLent(t, i, v.judge)
			if !maps.Equal(hashes(t, i, v.driver), before) {
				t.Error("a file has changed")
			}
		})
	}
}

func expectMostLent(t testing.TB, i image, j judge) {
	t.Helper()
	report := scanImages(t, Options{}, i)
	if len(report.Volumes) != 1 || report.Volumes[0].Verdict != Lend {
		t.Fatalf("%+v", report.Volumes)
	}
	var free, inLargeRuns int64
	runs := j.free(t, i)
	for _, length := range runs {
		if free += length; length >= DefaultMinExtent {
			inLargeRuns += length
		}
	}
	// XFS's tool counts the blocks that are set aside for its trees.
	found := report.Volumes[0].FreeBytes
	if found > free || found < free && report.Volumes[0].Type != "xfs" {
		t.Errorf("found %d free bytes, and the filesystem's tools %d", found, free)
	}
	if j.sumOnly { // with no word on runs, the measure is all free space in runs of any size
		report = scanImages(t, everything, i)
	}
	if report.TotalBytes < inLargeRuns*95/100 {
		t.Errorf("lent %d of %d bytes", report.TotalBytes, inLargeRuns)
	}
}
