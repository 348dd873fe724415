package freeblocks

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"strings"
	"syscall"
	"testing"
)

func smallSwap(t testing.TB) image { return format(t, 4*mib, "mkswap -q -L spare") }

func TestSwapRefusals(t *testing.T) {
	differences := []difference{
		{"version 0", writing(4086, "SWAP-SPACE"), Unsupported, "version 0"},
		{"version 2", writing(1024, "\x02"), Unsupported, "version"},
		{"bad pages", writing(1032, "\x01"), Unsupported, "bad pages"},
		{"two page sizes", writing(8182, "SWAPSPACE2"), Ambiguous, "page sizes"},
		{"truncated", cutting(4096), Truncated, ""},
		{"TuxOnIce", writing(0, "\xed\xc3\x02\xe9\x98\x56\xe5\x0c"), Hibernated, ""},
		{"asleep under another signature", all(writing(4086, "S1SUSPEND"), writing(0, "LUKS\xba\xbe")), Hibernated, ""},
	}
	for _, magic := range []string{"S1SUSPEND", "S2SUSPEND", "ULSUSPEND", "LINHIB0001"} {
		for page := int64(4 * kib); page <= 64*kib; page *= 2 {
			differences = append(differences, difference{magic, writing(page-10, magic), Hibernated, "Linux is asleep"})
		}
	}
	expectDifferences(t, smallSwap(t), differences)
}

func TestSwapLendsItsPagesOnly(t *testing.T) {
	for options, page := range map[string]int64{"-p 4096": 4 * kib, "-p 65536": 64 * kib} {
		i := format(t, 4*mib, "mkswap -q "+options)
		cutting(-mib)(t, i)
		if got := scanImages(t, everything, i).Extents; len(got) != 1 || got[0].Offset != page || got[0].Length != 4*mib-page {
			t.Errorf("%s: %+v", options, got)
		}
	}
}

func TestSecondSignatures(t *testing.T) {
	expectDifferences(t, smallExt(t, 8*mib), []difference{
		{"LUKS", writing(0, "LUKS\xba\xbe"), Ambiguous, "luks"},
		{"second LUKS header", writing(4*mib, "SKUL\xba\xbe"), Ambiguous, "luks"},
		{"swap", writing(4086, "SWAPSPACE2"), Ambiguous, "swap"},
		{"LVM", writing(512, "LABELONE"), Ambiguous, "lvm"},
		{"ZFS tail label", writing(-128*kib, "\x0c\xb1\xba\x00\x00\x00\x00\x00"), Ambiguous, "zfs"},
		{"backup GPT", func(t testing.TB, i image) {
			i.write(t, -33*512, partitioned(t, 8*mib, 512, "label:gpt;2048,2048", nil).read(t, 8*mib-33*512, 33*512))
		}, Ambiguous, "gpt"},
		{"DRBD", writing(-4096+60, "\x83\x74\x02\x6b"), Layered, "DRBD"},
		{"Intel RAID", writing(-1024, "Intel Raid ISM Cfg Sig. "), RAIDMember, "Intel"},
		{"DDF", writing(-512, "\xde\x11\xde\x11"), RAIDMember, "DDF"},
		{"Promise", writing(-63*512, "Promise Technology, Inc."), RAIDMember, "Promise"},
		{"damaged md 0.90", writing(-64*kib, "\xfc\x4e\x2b\xa9"), RAIDMember, "damaged"},
		{"damaged md 1.0", writing(-8*kib, "\xfc\x4e\x2b\xa9"), RAIDMember, "damaged"},
		{"Intel cache", writing(-1024, "Intel IMSM NV Cache Cfg. Sig.   "), Hibernated, "Optane"},
		{"disk behind an Intel cache", all(writing(-1024, "Intel Raid ISM Cfg Sig. "), writing(-1024+0x37, "\x02")), Hibernated, "Optane"},
		{"disk behind an Optane module", all(writing(-1024, "\x00ntel Raid ISM Cfg Sig. "), writing(-1024+0x1A0, "Cache_Volume")), Hibernated, "Optane"},
		{"deleted Intel RAID", writing(-1024, "\x00ntel Raid ISM Cfg Sig. "), "", ""},
		{"Oracle", writing(32, "ORCLDISK"), Ambiguous, "oracleasm"},
		{"BSD label", writing(512, "\x57\x45\x56\x82"), Ambiguous, "bsd"},
		{"Apple partition map", all(writing(0, "ER"), writing(512, "PM")), Ambiguous, "mac"},
	})
}

func TestFormatsAreRefusedByName(t *testing.T) {
	for name, e := range map[string]edit{
		"Btrfs": writing(64*kib+64, "_BHRfS_M"), "APFS": writing(32, "NXSB"), "ReFS": writing(3, "ReFS"),
		"ZFS": writing(128*kib, "\x0c\xb1\xba"), "BitLocker": writing(3, "-FVE-FS-"), "qcow2": writing(0, "QFI\xfb"),
	} {
		i := blank(t, 4*mib)
		e(t, i)
		if v := scanImages(t, everything, i).Volumes[0]; v.Type != strings.ToLower(name) || !strings.Contains(v.Message, name) {
			t.Errorf("%s: %+v", name, v)
		}
	}
}

func changed(t *testing.T, i image, e edit) image {
	e(t, i)
	return i
}

func TestOneVolumeAffectsTheOthers(t *testing.T) {
	swap, clean := smallSwap(t), smallExt(t, 4*mib)
	marked := func(offset int64, magic string) image { return changed(t, blank(t, mib), writing(offset, magic)) }
	for want, other := range map[string]image{
		"swap:lend ext4:lend ext4:lend":                        clean.clone(t),
		"swap:unclean ext4:lend ext4:unclean":                  changed(t, clean.clone(t), debugging("ssv state 0")),
		"swap:encrypted ext4:lend luks:encrypted":              marked(0, "LUKS\xba\xbe"),
		"swap:unsupported ext4:lend unknown:unsupported":       marked(0, "who knows"),
		"swap:unsupported ext4:lend btrfs:unsupported":         marked(64*kib+64, "_BHRfS_M"),
		"swap:lend ext4:lend bitlocker:encrypted":              marked(3, "-FVE-FS-"),
		"swap:lend ext4:lend unknown:unsupported":              partitioned(t, 4*mib, 512, "label:gpt;2048,2048,21686148-6449-6E6F-744E-656564454649", nil),
		"swap:hibernated ext4:hibernated swap:hibernated veto": changed(t, swap.clone(t), writing(4086, "S1SUSPEND")),
		"swap:hibernated ext4:hibernated ntfs:hibernated veto": changed(t, format(t, 4*mib, mkntfs), copyingIn("hiberfil.sys", hiberfil("HIBR"))),
	} {
		expectVerdicts(t, scanImages(t, everything, swap, clean, other), want)
	}
	brokenChain := changed(t, chainedMBR(t), writing(10000*512+510, "\x00"))
	expectVerdicts(t, scanImages(t, everything, swap, brokenChain), "swap:inconsistent ext4:inconsistent")
	expectVerdicts(t, scanImages(t, Options{FirmwareHibernated: true}, clean), "ext4:hibernated veto")
}

func TestUnavailableDisksAreStillSearched(t *testing.T) {
	clean, plugIn := smallExt(t, 4*mib).disk(t), twoPartGPT(t)
	scan := func() Report {
		disk := plugIn.disk(t)
		disk.Unavailable = "This is a plug-in drive. Use another."
		return scanDisks(t, everything, clean, disk)
	}
	expectVerdicts(t, scan(), "ext4:lend ext4:in-use ext4:in-use")
	plugIn.write(t, mib, swapFile(4096, "S1SUSPEND"))
	expectVerdicts(t, scan(), "ext4:hibernated swap:hibernated ext4:in-use veto")
}

// failing spoils one read, and counts them all.
type failing struct {
	io.ReaderAt
	reads, spoil int
	how          func(n int) (int, error)
}

func (f *failing) ReadAt(buffer []byte, offset int64) (int, error) {
	n, err := f.ReaderAt.ReadAt(buffer, offset)
	if f.reads++; f.reads == f.spoil {
		return f.how(n)
	}
	return n, err
}

func TestEveryFailedReadRefuses(t *testing.T) {
	other := smallExt(t, 4*mib).disk(t)
	failures := []func(int) (int, error){
		func(int) (int, error) { return 0, syscall.EIO },
		func(n int) (int, error) { return n - 1, io.EOF },
		func(n int) (int, error) { return n / 2, nil },
	}
	for _, i := range []image{ownersExt(t, "ext4"), ownersNTFS(t), ownersFAT(t, 8*mib, "-F 16"), ownersExFAT(t), smallSwap(t), xfsWithFiles(t, "", nil)} {
		disk := i.disk(t)
		counter := &failing{ReaderAt: disk.Data}
		disk.Data = counter
		kind := scanDisks(t, everything, disk).Volumes[0].Type
		for spoil := 1; spoil <= counter.reads; spoil += 1 + counter.reads/100 {
			disk.Data = &failing{ReaderAt: counter.ReaderAt, spoil: spoil, how: failures[spoil%len(failures)]}
			if report := scanDisks(t, everything, disk, other); report.Volumes[0].Reason != Unreadable || report.Volumes[1].Verdict != Lend {
				t.Errorf("%s, read %d of %d: %s", kind, spoil, counter.reads, verdicts(report))
			}
		}
	}
}

func TestAPanicRefusesOneVolume(t *testing.T) {
	good, bad := smallExt(t, 4*mib).disk(t), smallExt(t, 4*mib).disk(t)
	bad.Data = &failing{ReaderAt: bad.Data, spoil: 5, how: func(int) (int, error) { panic("unforeseen") }}
	report, err := Scan(t.Context(), []Disk{bad, good}, everything)
	must(t, err)
	expectVerdicts(t, report, "unknown:unsupported ext4:lend")
}

func TestScanStopsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Scan(ctx, []Disk{smallSwap(t).disk(t)}, Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestBadArguments(t *testing.T) {
	disk := blank(t, 0).disk(t)
	odd := disk
	odd.SectorSize = 520
	for name, disks := range map[string][]Disk{"twice": {disk, disk}, "no data": {{Name: "a"}}, "odd sectors": {odd}} {
		if _, err := Scan(t.Context(), disks, Options{}); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
	if _, err := Scan(t.Context(), nil, Options{MinExtent: -1}); err == nil {
		t.Error("a negative size was accepted")
	}
	expectVerdicts(t, scanDisks(t, Options{}, disk), "unknown:unsupported")
	text, err := json.Marshal(scanDisks(t, Options{}))
	if must(t, err); string(text) != `{"veto":null,"volumes":[],"extents":[],"total_bytes":0}` {
		t.Errorf("an empty report is %s", text)
	}
}

func TestLabelsCannotSteerATerminal(t *testing.T) {
	i := changed(t, smallSwap(t), writing(1052, "a\x1b[2Jb\n\x00"))
	if label := scanImages(t, everything, i).Volumes[0].Label; label != "a\uFFFD[2Jb" {
		t.Errorf("the label is %q", label)
	}
}
