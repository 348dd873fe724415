package freeblocks

import (
	"hash/crc32"
	"slices"
	"testing"
)

// The places of a made-up map of encrypt-on-write. It has two zones of 8 MiB
// chunks, and the first chunk, which holds the MFT, is plain.
const (
	eowFirst, eowSecond = 70 * mib, 71 * mib
	eowZones            = 80 * mib // each takes a MiB: its bitmap, and its log from 4 KiB on
	eowLogSize          = 527360
)

// eowRecords is the map before its checksums: the information, then a bitmap for each zone.
func eowRecords() [][]byte {
	records := [][]byte{[]byte("FVE-EOW\x00\x38\x00\x48\x00\x00\x02\x00\x00" +
		uint64s(8*mib<<32|512, eowLogSize, 2, eowFirst, eowSecond, eowZones, eowZones+mib))}
	for n, z := range [][3]int64{{8 * kib, 20 * mib, 3}, {8*kib + 20*mib, 80*mib - 8*kib, 10}} {
		raw := make([]byte, 1536)
		copy(raw, "FVE-EOWBM\x00\x3c\x00"+uint64s(int64(n)<<32|1536, z[0], z[1], eowZones+int64(n)*mib+4*kib, 1024<<32|512, 512))
		copy(raw[512:], "FVE-EOWBR\x00\x24\x00"+uint64s(z[2]<<32|512, 1, 0, 0))
		copy(raw[1024:], "FVE-EOWBR\x00\x24\x00"+uint64s(z[2]<<32|512, 2, 2, 0xFFFE|int64(n)))
		records = append(records, raw)
	}
	return records
}

func writingEOW(records [][]byte) edit {
	return func(t testing.TB, i image) {
		seal := func(raw []byte, field int) {
			le.PutUint32(raw[field:], 0)
			le.PutUint32(raw[field:], crc32.ChecksumIEEE(raw))
		}
		seal(records[0], 36)
		i.write(t, eowFirst, records[0])
		i.write(t, eowSecond, records[0])
		for n, raw := range records[1:] {
			seal(raw[:512], 56)
			seal(raw[512:1024], 32)
			seal(raw[1024:], 32)
			i.write(t, eowZones+int64(n)*mib, raw)
		}
	}
}

func onWriteBitLocker(t testing.TB, edits ...edit) (_ bitLocker, plain image) {
	b, plain := publishedBitLocker(t, clearKey), windowsNTFS(t, "", edits...)
	b.findKeys(t)
	b.fill(t, plain)
	b.write(t, 8*kib, plain.read(t, 8*kib, 8*mib))
	b.write(t, 160, []byte("\x3b\x4d\xa8\x92\x80\xdd\x0e\x4d\x9e\x4e\xb1\xe3\x28\x4e\xae\xd8"))
	all(putting(200, eowFirst, eowSecond), writingEOW(eowRecords()))(t, b.image)
	return b, plain
}

func TestEncryptOnWrite(t *testing.T) {
	b, _ := onWriteBitLocker(t)
	saying := func(record, offset int, data string) edit {
		records := eowRecords()
		copy(records[record][offset:], data)
		return writingEOW(records)
	}
	const malformed = "map of what is encrypted"
	expectDifferencesWith(t, withKeys("\xff"), b.image, []difference{
		{"neither record later", saying(1, 512+20, "\x02"), Inconsistent, malformed},
		{"unknown flags", saying(1, 1024+28, "\x04"), Unsupported, "flags"},
		{"no map", writing(eowFirst, "x"), Inconsistent, malformed},
		{"copies differ", flipping(eowSecond+28, 1), Inconsistent, malformed},
		{"checksum", all(flipping(eowFirst+28, 1), flipping(eowSecond+28, 1)), Inconsistent, malformed},
		{"checksum of a zone", flipping(eowZones+38, 1), Inconsistent, malformed},
		{"checksum of its bits", flipping(eowZones+512+36, 1), Inconsistent, malformed},
		{"other sectors", saying(0, 13, "\x10"), Inconsistent, malformed},
		{"other chunks", saying(0, 22, "\x40"), Inconsistent, malformed},
		{"gap between zones", saying(2, 21, "\x40"), Inconsistent, malformed},
		{"zones end early", saying(2, 28, uint64s(79*mib)), Inconsistent, malformed},
		{"log outside", saying(2, 36, uint64s(gib)), Inconsistent, "outside"},
	})

	report := scanImages(t, everything, b.image)
	expectNotLent(t, report, slices.Concat(bitLockerRegions, [][2]int64{
		{eowFirst, 72}, {eowSecond, 72}, {eowZones, 4*kib + eowLogSize}, {eowZones + mib, 4*kib + eowLogSize},
	})...)
	// The earlier record calls all of the zone plain, and the log in it is not.
	if later := scanImages(t, everything, changed(t, b.clone(t), saying(2, 512+20, "\x03"))); later.TotalBytes > 0 {
		t.Errorf("the later record is not the one that counts: %+v", later.Volumes)
	}

	asleep, _ := onWriteBitLocker(t, copyingIn("hiberfil.sys", hiberfil("HIBR")))
	expectVerdicts(t, scanImages(t, everything, asleep.image), "ntfs:hibernated veto")
}

// dislocker takes every chunk for encrypted, so this finishes the work as Windows would.
func TestEncryptOnWriteOwnerLosesNothing(t *testing.T) {
	b, plain := onWriteBitLocker(t)
	report := scanImages(t, everything, b.image)
	expectVerdicts(t, report, "ntfs:lend")
	overwrite(t, report)
	for at := int64(8 * kib); at < 8*kib+8*mib; at += mib {
		b.encryptAt(t, at, b.read(t, at, mib))
	}
	b.write(t, 0, publishedBitLocker(t, clearKey).read(t, 0, 512))
	b.expectWhole(t, plain)
}

// FuzzEncryptOnWrite takes the information and one zone, and gives them their checksums.
func FuzzEncryptOnWrite(f *testing.F) {
	b, _ := onWriteBitLocker(f)
	f.Add(eowRecords()[0], eowRecords()[1])
	f.Fuzz(func(t *testing.T, information, zone []byte) {
		records := eowRecords()
		copy(records[0], information)
		copy(records[1], zone)
		writingEOW(records)(t, b.image)
		expectNotLent(t, scanImages(t, everything, b.image), bitLockerRegions...)
	})
}
