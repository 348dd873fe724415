package freeblocks

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/testing/testenv"
)

// causes are the reasons that go with words in the list of outside images.
var causes = map[string]Reason{
	"RAID member": RAIDMember, "md member": RAIDMember, "cache, replication": Layered, "ZFS": Layered, "thin pool": Layered,
	"BitLocker": Encrypted, "encrypted": Encrypted, "larger than": Truncated, "refuse: truncated": Truncated,
	"two signatures": Ambiguous, "overlap": Ambiguous, "hibernation": Hibernated, "refuse: dirty": Unclean, "though the dirty flag": Unclean,
	"shadow copies": ShadowCopies, "shadow-copy catalog": ShadowCopies, "shadow-copy check passes": Truncated,
	"unsupported filesystem": Unsupported, "external journal": Unsupported, "version 0": Unsupported,
}

// understoodSince are images that the list has as the first release saw them.
var understoodSince = []string{"dfvfs/vsstest.raw.zst", "dfir_ntfs/vss_3_volstor.raw.zst"}

// TestOutsideImages scans other projects' test disks, many of them written by
// Windows or by RAID firmware.
func TestOutsideImages(t *testing.T) {
	list, err := os.ReadFile(testenv.Shared(t, "disks/disks.tsv"))
	must(t, err)
	for _, line := range strings.Split(strings.TrimSpace(string(list)), "\n")[1:] {
		fields := strings.Split(line, "\t")
		name, expect, why := fields[0], fields[1], fields[2]
		if slices.Contains(understoodSince, name) {
			expect, why = "lend", "restore points are understood"
		}
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			report := scanImages(t, everything, unpack(t, testenv.Shared(t, "disks/"+name)))
			if (report.TotalBytes > 0) != (expect == "lend") {
				t.Errorf("want %s (%s), got %s", expect, why, verdicts(report))
			}
			for words, reason := range causes {
				if strings.Contains(why, words) && !strings.Contains(verdicts(report), ":"+string(reason)) {
					t.Errorf("want %s (%s), got %s", reason, why, verdicts(report))
				}
			}
		})
	}
}

// unpack leaves holes for the zeros.
func unpack(t testing.TB, path string) image {
	tool := map[string]string{".xz": "xz", ".gz": "gzip", ".zst": "zstd"}[filepath.Ext(path)]
	cmd := testenv.Command(t, tool, "-dc", path)
	output, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	i := blank(t, 0)
	block, zeros := make([]byte, 64*kib), make([]byte, 64*kib)
	var size int64
	for err == nil {
		var n int
		if n, err = io.ReadFull(output, block); !bytes.Equal(block[:n], zeros[:n]) {
			i.write(t, size, block[:n])
		}
		size += int64(n)
	}
	must(t, cmd.Wait())
	must(t, os.Truncate(string(i), size))
	return i
}
