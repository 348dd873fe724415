package freeblocks

import (
	"encoding/hex"
	"fmt"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/testing/testenv"
)

func expectClues(t *testing.T, text string, clues ...string) {
	t.Helper()
	for _, clue := range clues {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), clue) {
			t.Errorf("no %q in:\n%s", clue, text)
		}
	}
}

func TestVetoNamesEveryVolumeWithASign(t *testing.T) {
	windows := func(label string) image {
		return changed(t, format(t, 4*mib, mkntfs+" -L "+label), copyingIn("hiberfil.sys", hiberfil("HIBR")))
	}
	clean, linux := smallExt(t, 4*mib), changed(t, smallSwap(t), writing(4086, "S1SUSPEND"))
	old := partitioned(t, 12*mib, 512, "label:gpt;2048,8192;12288,8192", map[int64]image{2048: clean, 12288: windows("Old")})
	table := testenv.Run(t, testenv.Binary(t), "scan", string(clean), string(old))
	expectClues(t, table, fmt.Sprintf(`as seen on partition 2 of %s (ntfs "Old"). In Windows choose Restart`, old), "delete the leftover hiberfil.sys")

	second := windows("New")
	veto := scanImages(t, everything, clean, old, linux, second).Veto.Message
	expectClues(t, veto, fmt.Sprintf(`(ntfs "Old") and on %s (ntfs "New").`, second), fmt.Sprintf("Linux is asleep (hibernated), as seen on %s (swap).", linux))
	if strings.Contains(veto, string(clean)) {
		t.Errorf("a volume without a sign is blamed: %s", veto)
	}
}

func TestSwapNamesWhatStandsInItsWay(t *testing.T) {
	for _, other := range []image{
		changed(t, smallExt(t, 4*mib), debugging("ssv state 0")),
		changed(t, blank(t, mib), writing(0, "LUKS\xba\xbe")),
		changed(t, chainedMBR(t), writing(10000*512+510, "\x00")),
	} {
		expectClues(t, scanImages(t, everything, smallSwap(t), other).Volumes[0].Message, string(other))
	}
}

func TestHibernateLocationIsChecked(t *testing.T) {
	const uuid, page = "5a1e0c3b-7d42-4f86-9b10-2c6e8d4fa731", 3000
	at := func(offset any) string {
		return fmt.Sprintf(`{"uuid":%q,"offset":%v,"kernelVersion":"6.12.0","osReleaseId":"debian"}`, uuid, offset)
	}
	swap, ext := format(t, 4*mib, "mkswap -q -U "+uuid), format(t, 16*mib, mkext+"ext4 -U "+uuid)
	raw, err := hex.DecodeString(strings.ReplaceAll(uuid, "-", ""))
	must(t, err)
	btrfs := changed(t, blank(t, 16*mib), all(writing(64*kib+64, "_BHRfS_M"), writing(64*kib+32, string(raw))))
	with := func(i image, magic string) image { return changed(t, i.clone(t), writing(page*4096+4086, magic)) }
	const unchecked, seen = "leftover HibernateLocation", "as seen on"
	for name, c := range map[string]struct {
		variable string
		disks    []image
		clue     string // in the veto; none if the host lends
	}{
		"awake swap":             {at(0), []image{swap}, ""},
		"awake swap in GPT":      {at(0), []image{partitioned(t, 8*mib, 512, "label:gpt;2048,8192", map[int64]image{2048: swap})}, ""},
		"awake swap file":        {at(page), []image{with(ext, "SWAPSPACE2")}, ""},
		"deleted swap file":      {at(page), []image{ext}, ""},
		"deleted on XFS":         {at(page), []image{format(t, 300*mib, "mkfs.xfs -q -m uuid="+uuid)}, ""},
		"awake on Btrfs":         {at(page), []image{with(btrfs, "SWAPSPACE2")}, ""},
		"asleep where no search": {at(page), []image{with(ext, "S1SUSPEND")}, seen},
		"asleep on Btrfs":        {at(page), []image{with(btrfs, "S1SUSPEND")}, seen},
		"asleep on a clone":      {at(page), []image{ext, with(ext, "S1SUSPEND")}, seen},
		"other device of Btrfs":  {at(page), []image{btrfs}, unchecked},
		"another UUID":           {at(0), []image{smallSwap(t)}, unchecked},
		"encrypted since":        {at(0), []image{changed(t, swap.clone(t), writing(0, "LUKS\xba\xbe"))}, unchecked},
		"past the end":           {at(page), []image{swap}, unchecked},
		"offset that overflows":  {at(1 << 52), []image{swap}, unchecked},
		"no offset":              {at("null"), []image{swap}, unchecked},
		"not JSON":               {"x", []image{swap}, unchecked},
	} {
		options := everything
		options.HibernateLocation = c.variable
		report := scanImages(t, options, append(c.disks, smallExt(t, 4*mib))...)
		if (report.TotalBytes > 0) != (c.clue == "") || c.clue != "" && !strings.Contains(report.Veto.Message, c.clue) {
			t.Errorf("%s: lends %d bytes, with the veto %v", name, report.TotalBytes, report.Veto)
		}
	}
}

func TestAPartitionsMarksAreNotTheDisks(t *testing.T) {
	const uberblock = "\x0c\xb1\xba\x00\x00\x00\x00\x00"
	head := all(writing(128*kib, uberblock), writing(384*kib, uberblock))
	tail := all(writing(-128*kib, uberblock), writing(-384*kib, uberblock))
	ext, zfs := smallExt(t, 4*mib), changed(t, blank(t, 4*mib), all(head, tail))
	luks := changed(t, blank(t, 4*mib), all(writing(0, "LUKS\xba\xbe"), writing(mib, "SKUL\xba\xbe")))
	last := func(v image) image {
		return partitioned(t, 9*mib, 512, "label:dos;2048,8192;10240,8192", map[int64]image{2048: ext, 10240: v})
	}
	for _, c := range []struct {
		disk image
		want string
	}{
		{last(zfs), "ext4:lend zfs:layered"},
		{partitioned(t, 9*mib+33*512, 512, "label:gpt;2048,8192;10240,8192", map[int64]image{2048: ext, 10240: zfs}), "ext4:lend zfs:layered"},
		{partitioned(t, 9*mib, 512, "label:dos;40,8192;10240,8192", map[int64]image{40: zfs, 10240: ext}), "zfs:layered ext4:lend"},
		{partitioned(t, 9*mib, 512, "label:dos;2048,8192;10240,8192", map[int64]image{2048: luks, 10240: ext}), "luks:encrypted ext4:lend"},
		// A pool on the whole disk leaves an old table in place.
		{changed(t, last(zfs), head), "zfs:ambiguous"},
		{changed(t, last(blank(t, 4*mib)), tail), "zfs:ambiguous"},
		{changed(t, partitioned(t, 12*mib, 512, "label:dos;40,2008;2048,8192;16384,8192", map[int64]image{2048: ext}), all(head, tail)), "zfs:ambiguous"},
	} {
		expectVerdicts(t, scanImages(t, everything, c.disk), c.want)
	}
}

func TestARealPoolInTheLastPartition(t *testing.T) {
	pool := unpack(t, testenv.Shared(t, "disks/util-linux/zfs.img.xz"))
	disk := partitioned(t, 5*mib+pool.size(t)+33*512, 512, fmt.Sprint("label:gpt;2048,8192;10240,", pool.size(t)/512, ",6A898CC3-1DD2-11B2-99A6-080020736631"),
		map[int64]image{2048: smallExt(t, 4*mib), 10240: pool})
	report := scanImages(t, everything, disk)
	expectVerdicts(t, report, "ext4:lend zfs:layered")
	expectClues(t, report.Volumes[1].Message, "ZFS pool")
}
