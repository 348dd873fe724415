package freeblocks

import (
	"fmt"
	"hash/crc32"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/testing/hostfixture"
)

func smallExt(t testing.TB, size int64) image { return format(t, size, mkext+"ext4 -O ^has_journal") }

// partitioned makes a disk with sfdisk, and puts the volumes in at the given sectors.
func partitioned(t testing.TB, size, sectorSize int64, script string, volumes map[int64]image) image {
	disk := blank(t, size)
	device, detach := disk.attach(t, "--sector-size", fmt.Sprint(sectorSize))
	image(device).feed(t, "sfdisk -q --no-reread --no-tell-kernel", strings.ReplaceAll(script, ";", "\n"))
	detach()
	for sector, v := range volumes {
		disk.insert(t, sector*sectorSize, v)
	}
	return disk
}

// chainedMBR has one primary and two logical partitions, none of them aligned.
func chainedMBR(t testing.TB) image {
	v := smallExt(t, 4*mib)
	return partitioned(t, 20*mib, 512, "label:dos;63,8192,83;10000,30000,5;10063,8192,83;20063,8192,83", map[int64]image{63: v, 10063: v, 20063: v})
}

func twoPartGPT(t testing.TB) image {
	v := smallExt(t, 4*mib)
	return partitioned(t, 12*mib, 512, "label:gpt;2048,8192;12288,8192", map[int64]image{2048: v, 12288: v})
}

func TestWholeOwnersDisks(t *testing.T) {
	for _, table := range []hostfixture.Table{hostfixture.GPT, hostfixture.MBR} {
		path := string(blank(t, 0))
		disk, err := hostfixture.Make(t.Context(), path, hostfixture.Spec{Table: table, Volumes: []hostfixture.Volume{
			{Kind: hostfixture.EFI, Size: 16 * mib, Files: 2},
			{Kind: hostfixture.NTFS, Size: 24 * mib, Files: 5},
			{Kind: hostfixture.Ext4, Size: 24 * mib, Files: 5},
			{Kind: hostfixture.Swap, Size: 8 * mib},
		}})
		must(t, err)
		report := scanImages(t, everything, image(path))
		expectVerdicts(t, report, "vfat:unsupported ntfs:lend ext4:lend swap:lend")
		overwrite(t, report)
		must(t, disk.Check(t.Context()))
	}
}

func TestLogicalPartitionsAndOddStarts(t *testing.T) {
	disk := chainedMBR(t)
	report := scanImages(t, everything, disk)
	expectVerdicts(t, report, "ext4:lend ext4:lend ext4:lend")
	overwrite(t, report)
	for n, want := range []struct{ number, sector int64 }{{1, 63}, {5, 10063}, {6, 20063}} {
		if v := report.Volumes[n]; int64(v.Partition) != want.number || v.Spans[0].Offset != want.sector*512 || v.LentBytes == 0 {
			t.Errorf("got %+v, want %+v", v, want)
		}
		e2fsprogs.check(t, image(fmt.Sprint(disk, "?offset=", want.sector*512)))
	}
}

func TestLargeSectors(t *testing.T) {
	v := format(t, 4*mib, mkext+"ext4 -b 4096 -O ^has_journal")
	for _, script := range []string{"label:gpt;256,1024;2304,1024", "label:dos;256,1024,83;2048,2048,5;2304,1024,83"} {
		i := partitioned(t, 20*mib, 4096, script, map[int64]image{256: v, 2304: v})
		for _, sectorSize := range []int{0, 4096} {
			disk := i.disk(t)
			disk.SectorSize = sectorSize
			report := scanDisks(t, everything, disk)
			if expectVerdicts(t, report, "ext4:lend ext4:lend"); report.Volumes[1].Spans[0] != (Span{disk.Name, 2304 * 4096, 4 * mib}) {
				t.Errorf("%s: %+v", script, report.Volumes[1])
			}
		}
		disk := i.disk(t)
		disk.SectorSize = 512
		if report := scanDisks(t, everything, disk); report.TotalBytes > 0 {
			t.Errorf("%s lends on a disk with other sectors: %+v", script, report.Volumes)
		}
	}
	both := partitioned(t, 48*mib, 512, "label:dos;2048,8192,83", map[int64]image{2048: v, 8 * 2048: v})
	expectVerdicts(t, scanImages(t, everything, both), "ext4:ambiguous")
}

func sfdisk(command string, after ...string) edit {
	return func(t testing.TB, i image) {
		words := append(append(strings.Fields(command), string(i)), after...)
		image(words[len(words)-1]).run(t, "sfdisk -q --no-reread --no-tell-kernel", words[:len(words)-1]...)
	}
}

func word(n uint32) string { return string(le.AppendUint32(nil, n)) }

// editingGPT changes the entries of the copies at those sectors, and seals them.
func editingGPT(change func(entries []byte), sectors ...int64) edit {
	return func(t testing.TB, i image) {
		for _, sector := range sectors {
			offset := (i.size(t) + sector*512) % i.size(t)
			header := i.read(t, offset, 92)
			at := int64(le.Uint64(header[72:])) * 512
			entries := i.read(t, at, 128*128)
			change(entries)
			le.PutUint32(header[88:], crc32.ChecksumIEEE(entries))
			clear(header[16:20])
			le.PutUint32(header[16:], crc32.ChecksumIEEE(header))
			i.write(t, at, entries)
			i.write(t, offset, header)
		}
	}
}

type tableCase struct {
	name string
	edit edit
	want string
}

func expectTables(t *testing.T, base image, cases []tableCase) {
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			changed := base.clone(t)
			c.edit(t, changed)
			expectVerdicts(t, scanImages(t, everything, changed), c.want)
		})
	}
}

func TestGPTRefusals(t *testing.T) {
	const lend, ambiguous, first = "ext4:lend ext4:lend", "ext4:ambiguous ext4:ambiguous", "ext4:unsupported ext4:lend"
	ending := func(sector uint64) func([]byte) { return func(entries []byte) { le.PutUint64(entries[40:], sector) } }
	mbrEntry := "\x00\x00\x00\x00\x83\x00\x00\x00" + word(2048) + word(8192)
	expectTables(t, twoPartGPT(t), []tableCase{
		{"unchanged", all(), lend},
		{"bad primary header", flipping(512+56, 1), lend},
		{"bad primary entries", flipping(1024+33, 1), lend},
		{"bad backup", writing(-512, "junk"), lend},
		{"grown disk", cutting(-mib), lend},
		{"both bad", all(flipping(512+56, 1), writing(-512, "junk")), "gpt:inconsistent"},
		{"both gone", all(writing(512, "junk"), writing(-512, "junk")), "gpt:inconsistent"},
		{"copies differ", editingGPT(ending(11000), -1), ambiguous},
		{"overlap", editingGPT(ending(12288), 1, -1), ambiguous},
		{"over the table", editingGPT(func(e []byte) { le.PutUint64(e[128+40:], 12*2048-2) }, 1, -1), "ext4:lend ext4:ambiguous"},
		{"past the end", cutting(3 * mib), "ext4:lend ext4:truncated"},
		{"filesystem larger than its partition", editingGPT(ending(10000), 1, -1), "ext4:truncated ext4:lend"},
		{"hybrid", writing(446+16, mbrEntry), ambiguous},
		{"stale under an MBR", writing(446, mbrEntry), "ext4:ambiguous"},
		{"no protective MBR", writing(510, "\x00"), ambiguous},
		{"stale filesystem", writing(64*kib+64, "_BHRfS_M"), "btrfs:ambiguous"},
		{"EFI system", sfdisk("--part-type", "1", "C12A7328-F81F-11D2-BA4B-00A0C93EC93B"), first},
		{"recovery", sfdisk("--part-type", "1", "DE94BBA4-06D1-4D40-A16A-BFD50179D6AC"), first},
		{"unknown type", sfdisk("--part-type", "1", "01234567-06D1-4D40-A16A-BFD50179D6AC"), first},
		{"required by the platform", sfdisk("--part-attrs", "1", "RequiredPartition"), first},
		{"read-only", sfdisk("--part-attrs", "1", "60"), "ext4:in-use ext4:lend"},
		{"dynamic disk", sfdisk("--part-type", "1", "5808C8AA-7E8F-42E0-85D2-E1E90434CFB3"), "ext4:layered ext4:layered"},
		{"sealed system", sfdisk("--part-type", "2", "2C7357ED-EBD2-46D9-AEC1-23D437EC2BF5"), "ext4:layered ext4:layered"},
		{"Storage Spaces", sfdisk("--part-type", "2", "E75CAF8F-F680-4CEE-AFA3-B001E56EFC2D"), "ext4:layered ext4:layered"},
		{"sleep that only the hybrid MBR shows", all(
			writing(446+16, "\x00\x00\x00\x00\x82\x00\x00\x00"+word(10240)+word(2048)), writing(10240*512, string(swapFile(4096, "S1SUSPEND"))),
		), ambiguous + " veto"},
		{"sleep under firmware RAID", all(
			writing(-1024, "Intel Raid ISM Cfg Sig. "), writing(mib+4086, "S1SUSPEND"),
		), "isw-raid:hibernated veto"},
	})
}

func TestMBRRefusals(t *testing.T) {
	const firstLink = 10000 * 512
	three := func(verdict string) string { return strings.TrimSpace(strings.Repeat("ext4:"+verdict+" ", 3)) }
	base := chainedMBR(t)
	secondLink := firstLink + 512*int64(le.Uint32(base.read(t, firstLink+446+16+8, 4)))
	expectTables(t, base, []tableCase{
		{"chain loops", writing(secondLink+446+16, "\x00\x00\x00\x00\x05\x00\x00\x00"+word(0)+word(1)), three("inconsistent")},
		{"chain broken", writing(secondLink+510, "\x00"), "ext4:inconsistent ext4:inconsistent"},
		{"logical over the next link", writing(firstLink+446+12, word(uint32(secondLink/512-10063+1))), "ext4:lend ext4:ambiguous ext4:lend"},
		{"logical leaves its container", writing(446+16+12, word(15000)), "ext4:lend ext4:lend ext4:ambiguous"},
		{"primary in the container", writing(446+12, word(9938)), "ext4:ambiguous ext4:lend ext4:lend"},
		{"invalid boot flag", writing(446, "\x01"), three("inconsistent")},
		{"sleep behind an invalid boot flag", all(writing(446, "\x01"), writing(63*512, string(swapFile(4096, "S1SUSPEND")))), "swap:hibernated ext4:inconsistent ext4:inconsistent veto"},
		{"dynamic disk", writing(446+4, "\x42"), three("layered")},
		{"EFI system", writing(446+4, "\xef"), "ext4:unsupported ext4:lend ext4:lend"},
		{"recovery", writing(446+4, "\x27"), "ext4:unsupported ext4:lend ext4:lend"},
		{"unknown type", writing(446+4, "\xa5"), "ext4:unsupported ext4:lend ext4:lend"},
		{"stale filesystem", func(t testing.TB, i image) { i.write(t, kib, smallExt(t, 20*mib).read(t, kib, kib)) }, "ext:ambiguous"},
		{"recovery by its label", func(t testing.TB, i image) {
			i.insert(t, 10063*512, format(t, 4*mib, mkntfs+"-L Recovery"))
			i.write(t, 10063*512+1080, []byte{0})
		},
			"ext4:lend ntfs:unsupported ext4:lend"},
	})
}
