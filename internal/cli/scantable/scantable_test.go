package scantable

import (
	"strings"
	"testing"

	"github.com/transpart/transpart/freeblocks"
)

const gib = 1 << 30

func span(disk string, offset, length int64) freeblocks.Span {
	return freeblocks.Span{Disk: disk, Offset: offset * gib, Length: length * gib}
}

func TestFormat(t *testing.T) {
	disks := []freeblocks.Disk{{Name: "a", Size: 64 * gib}, {Name: "b", Size: 32 * gib}}
	report := freeblocks.Report{
		Volumes: []freeblocks.Volume{
			{
				Disk: "a", Partition: 1, Type: "ntfs", Label: "Windows", Size: 16 * gib, Spans: []freeblocks.Span{span("a", 2, 16)},
				Verdict: freeblocks.Refuse, Reason: freeblocks.ShadowCopies,
				Message: "Windows keeps restore points (shadow copies) in this volume's free space. Use another volume.",
			},
			{
				Disk: "a", Partition: 2, Name: "md/home", Type: "ext4", Size: 32 * gib, Spans: []freeblocks.Span{span("a", 18, 32), span("b", 0, 32)},
				Verdict: freeblocks.Lend, FreeBytes: 9 * gib, LentBytes: 8 * gib,
			},
			{Disk: "a", Partition: 3, Type: "vfat", Size: 4 * gib, Spans: []freeblocks.Span{span("a", 50, 4)}, Verdict: freeblocks.Lend, FreeBytes: gib},
		},
		Extents:    []freeblocks.Extent{{Disk: "a", Offset: 34 * gib, Length: 8 * gib, Mirrors: []freeblocks.Mirror{{Disk: "b", Offset: 16 * gib}}}},
		TotalBytes: 8 * gib,
	}
	const want = `a, 64 GiB
  [..xxxxxxxxxxxxxxxx################++++++++############..........]
  VOLUME   TYPE  LABEL    SIZE    LENDS
  1        ntfs  Windows  16 GiB  nothing: shadow-copies
      Windows keeps restore points (shadow copies) in this volume's free space.
      Use another volume.
  md/home  ext4  -        32 GiB  8 GiB of 9 GiB free
  3        vfat  -        4 GiB   0 B of 1 GiB free
      Its runs of free space are too small. See --min-extent and --max-extents.

b, 32 GiB
  [################################++++++++++++++++################]
  VOLUME   TYPE  LABEL  SIZE    LENDS
  md/home  ext4  -      32 GiB  see a

` + Legend + `

8 GiB can be borrowed, in 1 extent.
`
	if got := Format(disks, report); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestEncryptedVolumesSayWhatAKeyDoes(t *testing.T) {
	report := freeblocks.Report{Volumes: []freeblocks.Volume{
		{Disk: "a", Type: "ntfs", Encryption: "bitlocker", Verdict: freeblocks.Lend},
		{Disk: "a", Type: "luks", Locked: true, Verdict: freeblocks.Refuse, Reason: freeblocks.Encrypted},
		{Disk: "a", Type: "filevault", Verdict: freeblocks.Refuse, Reason: freeblocks.Encrypted},
	}}
	if got := Format([]freeblocks.Disk{{Name: "a", Size: gib}}, report); !strings.Contains(got, "ntfs in bitlocker") || strings.Count(got, "--ask-key") != 1 {
		t.Error(got)
	}
}

func TestAVetoIsExplainedOnce(t *testing.T) {
	const message = "Linux is asleep. Wake it."
	asleep := freeblocks.Volume{Disk: "a", Type: "swap", Verdict: freeblocks.Refuse, Reason: freeblocks.Hibernated, Message: message}
	got := Format([]freeblocks.Disk{{Name: "a"}}, freeblocks.Report{
		Veto: &freeblocks.Veto{Reason: freeblocks.Hibernated, Message: message}, Volumes: []freeblocks.Volume{asleep, asleep},
	})
	if strings.Count(got, message) != 1 || !strings.HasSuffix(got, "Nothing on this PC may be borrowed. "+message+"\n") {
		t.Error(got)
	}
}
