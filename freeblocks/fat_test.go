package freeblocks

import (
	"math/bits"
	"testing"
)

var fatFiles = map[string][]byte{"HOME/LETTER.TXT": filler(40 * kib), "EMPTY": nil}

func ownersFAT(t testing.TB, size int64, options string) image {
	i := format(t, size, "mkfs.fat -s 1 -n PHOTOS "+options)
	mtools{}.change(t, i, nil, folderWith(t, fatFiles))
	return i
}

func copyingWith(d driver, name string, content []byte) edit {
	return func(t testing.TB, i image) { d.change(t, i, nil, folderWith(t, map[string][]byte{name: content})) }
}

func TestFATRefusals(t *testing.T) {
	for _, kind := range []struct {
		options                 string
		size, entrySize, state  int64
		cleanBit, errorBit, end uint32
	}{
		{"-F 16", 8 * mib, 2, 0x25, 0x8000, 0x4000, 0xFFFF},
		{"-F 32", 40 * mib, 4, 0x41, 0x08000000, 0x04000000, 0x0FFFFFFF},
	} {
		base := ownersFAT(t, kind.size, kind.options)
		layout := base.run(t, "fsck.fat -nv")
		table, spacing := number(t, layout, `First FAT starts at byte (\d+)`), number(t, layout, `(\d+) bytes per FAT`)
		entry := base.find(t, "LETTER  TXT")
		first := int64(le.Uint16(base.read(t, entry+26, 2)))
		setting := func(cluster int64, value uint32) edit {
			raw, at := string(le.AppendUint32(nil, value)[:kind.entrySize]), table+cluster*kind.entrySize
			return all(writing(at, raw), writing(at+spacing, raw))
		}
		expectDifferences(t, base, []difference{
			{"dirty", flipping(kind.state, 1), Unclean, "dirty"},
			{"not shut down", setting(1, kind.end&^kind.cleanBit), Unclean, "table"},
			{"disk errors", setting(1, kind.end&^kind.errorBit), Unclean, "table"},
			{"tables differ", flipping(table+spacing+9000*kind.entrySize, 1), Inconsistent, "differ"},
			{"first cluster free", setting(first, 0), Inconsistent, "marked free"},
			{"last cluster free", setting(first+79, 0), Inconsistent, "marked free"},
			{"chain cut short", setting(first+9, kind.end), Inconsistent, "fewer clusters"},
			{"chain loops", setting(first+79, uint32(first+3)), Inconsistent, ""},
			{"folder inside itself", writing(entry+11, "\x10"+string(make([]byte, 14))+string(base.read(t, base.find(t, "HOME       ")+26, 2))), Inconsistent, "two owners"},
			{"lost chain", setting(9000, kind.end), "", ""},
			{"lost chain into free space", setting(9000, 9001), Inconsistent, markedFree},
			{"lost chain jumps into free space", setting(9000, 8000), Inconsistent, markedFree},
			{"truncated", cutting(64 * kib), Truncated, ""},
			{"Windows awake", copyingWith(mtools{}, "hiberfil.sys", hiberfil("wake")), "", ""},
			{"Windows asleep", copyingWith(mtools{}, "hiberfil.sys", hiberfil("hibr")), Hibernated, ""},
			{"BitLocker To Go", writing(424, "\x3b\xd6\x67\x49\x29\x2e\xd8\x4a\x83\x99\xf6\xa3\x39\xe3\xd0\x01"), Encrypted, "BitLocker"},
		})
		if label := scanImages(t, everything, base).Volumes[0].Label; label != "PHOTOS" {
			t.Errorf("the label is %q", label)
		}
	}
	expectDifferences(t, ownersFAT(t, 40*mib, "-F 32"), []difference{{"one active table", flipping(0x28, 0x80), Unsupported, "one active"}})
}

func ownersExFAT(t testing.TB) image {
	i := format(t, 8*mib, "mkfs.exfat -c 4K -L Photos")
	exfatFUSE.change(t, i, nil, folderWith(t, fatFiles))
	return i
}

// sealingExFAT recomputes the checksum of the boot region.
func sealingExFAT(t testing.TB, i image) {
	var sum uint32
	for n, b := range i.read(t, 0, 11*512) {
		if n != 106 && n != 107 && n != 112 {
			sum = bits.RotateLeft32(sum, -1) + uint32(b)
		}
	}
	for n := range int64(128) {
		i.write(t, 11*512+4*n, le.AppendUint32(nil, sum))
	}
}

func TestExFATRefusals(t *testing.T) {
	base := ownersExFAT(t)
	heap := int64(le.Uint32(base.read(t, 88, 4))) * 512 // the bitmap is its first cluster
	name := base.find(t, "L\x00E\x00T\x00T\x00E\x00R\x00")
	stream := name - 2 - 32
	if base.read(t, stream+1, 1)[0]&2 == 0 {
		t.Fatal("the file has a chain")
	}
	freeing := func(cluster int64) edit { return flipping(heap+(cluster-2)/8, 1<<((cluster-2)%8)) }
	expectDifferences(t, base, []difference{
		{"dirty", flipping(0x6A, 2), Unclean, "dirty"},
		{"media failure", flipping(0x6A, 4), Unclean, "errors"},
		{"two tables", all(writing(0x6E, "\x02"), sealingExFAT), Unsupported, "TexFAT"},
		{"revision", all(writing(0x69, "\x02"), sealingExFAT), Unsupported, "revision"},
		{"boot checksum", flipping(100, 1), Inconsistent, "boot sectors"},
		{"last copy of the boot checksum", flipping(12*512-1, 1), Inconsistent, "boot sectors"},
		{"entry checksum", flipping(name, 1), Inconsistent, "entry fails"},
		{"upcase checksum", flipping(heap+4096+100, 1), Inconsistent, "capital letters"},
		{"orphaned secondary entries", flipping(stream-32, 0x80), Inconsistent, "out of order"},
		{"free cluster of a file with no chain", freeing(int64(le.Uint32(base.read(t, stream+20, 4))) + 9), Inconsistent, markedFree},
		{"free root", freeing(int64(le.Uint32(base.read(t, 96, 4)))), Inconsistent, markedFree},
		{"free bitmap", freeing(2), Inconsistent, markedFree},
		{"truncated", cutting(64 * kib), Truncated, ""},
		{"Windows asleep", copyingWith(exfatFUSE, "Hiberfil.sys", hiberfil("HIBR")), Hibernated, ""},
	})
}
