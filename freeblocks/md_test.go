package freeblocks

import (
	"math"
	"strings"
	"testing"
)

// raidMember describes a superblock of version 1.0, which sits at the end and
// leaves the contents in view. Making real arrays takes a kernel with md, so
// the tests that do are in package md and in tests/host.
type raidMember struct {
	level, role, members int
	chunk                int64
	events, resync       uint64
	features             uint32
	id                   byte
}

const memberData = 4 * mib

func healthy(level, role int) raidMember {
	return raidMember{level: level, role: role, members: 2, chunk: 64 * kib, events: 7, resync: math.MaxUint64}
}

// member returns a device with that data, followed by a superblock that mdadm accepts.
func (m raidMember) member(t testing.TB, data []byte) image {
	const size = memberData + 64*kib
	raw := make([]byte, 260)
	copy(raw, "\xfc\x4e\x2b\xa9\x01")
	le.PutUint32(raw[8:], m.features)
	raw[16] = 1 + m.id
	copy(raw[32:], "pc:data")
	le.PutUint32(raw[72:], uint32(m.level))
	if m.level == 10 {
		le.PutUint32(raw[76:], 0x102) // two near copies
	}
	le.PutUint64(raw[80:], memberData/512)
	le.PutUint32(raw[88:], uint32(m.chunk/512))
	le.PutUint32(raw[92:], uint32(m.members))
	le.PutUint64(raw[136:], memberData/512)
	le.PutUint64(raw[144:], (size-8*kib)/512)
	le.PutUint64(raw[200:], m.events)
	le.PutUint64(raw[208:], m.resync)
	le.PutUint32(raw[220:], 2)
	le.PutUint16(raw[256:], uint16(m.role))
	var sum uint64
	for at := 0; at < len(raw); at += 4 {
		sum += uint64(le.Uint32(raw[at:]))
	}
	le.PutUint32(raw[216:], uint32(sum)+uint32(sum>>32))
	i := blank(t, size)
	i.write(t, 0, data)
	i.write(t, -8*kib, raw)
	if examined := i.run(t, "mdadm --examine"); !strings.Contains(examined, "- correct") {
		t.Fatal(examined)
	}
	return i
}

func contentsOf(t testing.TB, i image) []byte { return i.read(t, 0, int(i.size(t))) }

func TestMirrors(t *testing.T) {
	volume := smallExt(t, memberData)
	data := contentsOf(t, volume)
	first := healthy(1, 0).member(t, data)
	report := scanImages(t, everything, healthy(1, 1).member(t, data), first)
	expectVerdicts(t, report, "ext4:lend")
	for _, e := range report.Extents {
		if e.Disk != string(first) || len(e.Mirrors) != 1 || e.Mirrors[0].Disk == e.Disk || e.Mirrors[0].Offset != e.Offset {
			t.Errorf("%+v", e)
		}
	}
	expectVerdicts(t, scanImages(t, everything, first), "md:raid-member")

	for clue, change := range map[string]func(*raidMember){
		"out of step":   func(m *raidMember) { m.events++ },
		"cleanly":       func(m *raidMember) { m.resync = 1000 },
		"being rebuilt": func(m *raidMember) { m.features = 2 },
		"reshaped":      func(m *raidMember) { m.features = 4 },
		"bad blocks":    func(m *raidMember) { m.features = 8 },
		"features":      func(m *raidMember) { m.features = 256 },
		"missing":       func(m *raidMember) { m.role = 0xFFFE },
		"missing a":     func(m *raidMember) { m.id++ },
	} {
		m := healthy(1, 1)
		change(&m)
		report := scanImages(t, everything, first, m.member(t, data))
		if expectVerdicts(t, report, "md:raid-member md:raid-member"); !strings.Contains(report.Volumes[0].Message, clue) {
			t.Errorf("want %q: %s", clue, report.Volumes[0].Message)
		}
	}

	second := healthy(1, 1).member(t, data)
	expectVerdicts(t, scanImages(t, everything, first, second, second.clone(t)), "md:raid-member md:raid-member md:raid-member")
	expectVerdicts(t, scanImages(t, everything, first, second, healthy(1, 0xFFFF).member(t, nil)), "ext4:lend md:raid-member")
	expectVerdicts(t, scanImages(t, everything, first, changed(t, second.clone(t), flipping(memberData+56*kib+64, 1))), "md:raid-member md:raid-member")
	busy := second.disk(t)
	busy.Unavailable = "This disk is held. Let go of it."
	expectVerdicts(t, scanDisks(t, everything, first.disk(t), busy), "ext4:in-use")

	// One half was mounted on its own, which its superblock does not record.
	adding("letter", filler(40*kib))(t, volume)
	expectVerdicts(t, scanImages(t, everything, first, healthy(1, 1).member(t, contentsOf(t, volume))), "ext4:inconsistent")
	expectVerdicts(t, scanImages(t, everything, first, healthy(1, 1).member(t, contentsOf(t, format(t, memberData, mkntfs)))), "ext:inconsistent")
}

func TestLinearAndStripedArrays(t *testing.T) {
	volume := format(t, 2*memberData, mkext+"ext4 -d "+folderWith(t, map[string][]byte{"letter": filler(4 * mib)}))
	for level, chunk := range map[int]int{-1: memberData, 0: 64 * kib} {
		var halves [2][]byte
		for n, data := 0, contentsOf(t, volume); n*chunk < len(data); n++ {
			halves[n%2] = append(halves[n%2], data[n*chunk:][:chunk]...)
		}
		members := []image{healthy(level, 0).member(t, halves[0]), healthy(level, 1).member(t, halves[1])}
		expectVerdicts(t, scanImages(t, everything, members[0]), "md:raid-member")
		reused := changed(t, members[1].clone(t), writing(3, "NTFS    "))
		expectVerdicts(t, scanImages(t, everything, members[0], reused), "md:raid-member md:raid-member")

		report := scanImages(t, everything, members[1], members[0])
		if expectVerdicts(t, report, "ext4:lend"); report.TotalBytes < report.Volumes[0].FreeBytes-16*kib {
			t.Errorf("level %d lends %d of %d bytes", level, report.TotalBytes, report.Volumes[0].FreeBytes)
		}
		overwrite(t, report)
		joined := blank(t, 2*memberData)
		for n := range 2 * memberData / chunk {
			joined.write(t, int64(n*chunk), members[n%2].read(t, int64(n/2*chunk), chunk))
		}
		e2fsprogs.check(t, joined)
		if joined.run(t, "debugfs -R", "cat letter") != string(filler(4*mib)) {
			t.Errorf("level %d: the letter has changed", level)
		}
	}
}

func TestSleepInsideArraysThatCannotLend(t *testing.T) {
	clean := smallExt(t, 4*mib)
	for magic, want := range map[string]string{"SWAPSPACE2": "md:raid-member ext4:lend", "S1SUSPEND": "md:raid-member ext4:hibernated veto"} {
		for _, level := range []int{0, 1, 5, 10} {
			expectVerdicts(t, scanImages(t, everything, healthy(level, 0).member(t, swapFile(4096, magic)), clean), want)
		}
	}
	data := contentsOf(t, clean)
	expectVerdicts(t, scanImages(t, everything, healthy(5, 0).member(t, data), healthy(5, 1).member(t, data)), "md:raid-member md:raid-member")
}

// The superblock of a partition that reaches the end of its disk is also where the disk's would be.
func TestMirrorOfLastPartitions(t *testing.T) {
	data := contentsOf(t, smallExt(t, memberData))
	var disks []image
	for role := range 2 {
		member := healthy(1, role).member(t, data)
		disks = append(disks, partitioned(t, mib+member.size(t), 512, "label:dos;2048,,fd", map[int64]image{2048: member}))
	}
	expectVerdicts(t, scanImages(t, everything, disks...), "ext4:lend")
}

func TestPartitionedMirror(t *testing.T) {
	data := contentsOf(t, partitioned(t, memberData, 512, "label:gpt;2048,4096", map[int64]image{2048: smallExt(t, 2*mib)}))
	first := healthy(1, 0).member(t, data)
	report := scanImages(t, everything, first, healthy(1, 1).member(t, data))
	if expectVerdicts(t, report, "ext4:lend"); len(report.Extents[0].Mirrors) != 1 {
		t.Errorf("%+v", report.Extents)
	}
	redrawn := contentsOf(t, partitioned(t, memberData, 512, "label:gpt;3072,4096", map[int64]image{2048: smallExt(t, 2*mib)}))
	expectVerdicts(t, scanImages(t, everything, first, healthy(1, 1).member(t, redrawn)), "gpt:inconsistent")
	expectVerdicts(t, scanImages(t, everything, first), "md:raid-member")
}
