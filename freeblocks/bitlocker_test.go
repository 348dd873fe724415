package freeblocks

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"encoding/hex"
	"hash/crc32"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pion/dtls/v3/pkg/crypto/ccm"
	"golang.org/x/crypto/xts"

	"github.com/transpart/transpart/freeblocks/internal/volume"
	"github.com/transpart/transpart/internal/testing/testenv"
)

// bitLocker is a volume whose metadata Windows wrote. The published ones have
// their NTFS blanked, so fill puts in another.
type bitLocker struct {
	image
	password, recoveryKey string
	// masterKey is known where the key is clear.
	masterKey, dataKey []byte
}

// bitLockerRegions are the offset and length of what the images of 100 MiB keep, from their metadata.
var bitLockerRegions = [][2]int64{{35213312, 64 * kib}, {46256128, 64 * kib}, {57909248, 64 * kib}, {movedSectors, 8 * kib}, {35287040, 64 * kib}}

const (
	movedSectors = 35278848
	clearKey     = "aes-xts-128-clearkey-only"
	// The entries of that image.
	clearProtector, clearDataKey, clearRegions = 160, 320, 400
)

func publishedBitLocker(t testing.TB, name string) bitLocker {
	name = "bitlk-" + name + ".img.zst"
	list, err := os.ReadFile(testenv.Shared(t, "disks/cryptsetup/test-keys.tsv"))
	must(t, err)
	_, line, _ := strings.Cut(string(list), name)
	keys := strings.Split(line, "\t")
	return bitLocker{image: unpack(t, testenv.Shared(t, "disks/cryptsetup/"+name)), password: keys[1], recoveryKey: keys[2]}
}

func (b bitLocker) metadata(t testing.TB) []byte { return b.read(t, bitLockerRegions[0][0], 4*kib) }

func newCCM(t testing.TB, key []byte) ccm.CCM {
	block, err := aes.NewCipher(key)
	must(t, err)
	mode, err := ccm.NewCCM(block, 16, 12)
	must(t, err)
	return mode
}

// unwrapped opens an entry of 80 bytes.
func unwrapped(t testing.TB, entry, key []byte) []byte {
	plain, err := newCCM(t, key).Open(nil, entry[8:20], slices.Concat(entry[36:80], entry[20:36]), nil)
	must(t, err)
	return plain
}

func (b *bitLocker) findKeys(t testing.TB) {
	if metadata := b.metadata(t); b.password == "" {
		b.masterKey = unwrapped(t, metadata[clearProtector+80:], metadata[clearProtector+48:][:32])[12:]
		b.dataKey = unwrapped(t, metadata[clearDataKey:], b.masterKey)[12:]
		return
	}
	_, dump, _ := strings.Cut(b.run(t, "cryptsetup bitlkDump -q --dump-volume-key --key-file", keyFile(t, b.password)), "MK dump:")
	var err error
	b.dataKey, err = hex.DecodeString(strings.Join(strings.Fields(dump), ""))
	must(t, err)
}

// windowsNTFS has the owner's files. BitLocker's regions are empty, and marked free.
func windowsNTFS(t testing.TB, options string, edits ...edit) image {
	i := format(t, 100*mib, mkntfs+"-c 4096 "+options)
	bitmap := ntfsRuns(t, i, "-i 6")[0] * ntfsCluster
	toggle := func() {
		for _, r := range bitLockerRegions {
			for cluster := r[0] / ntfsCluster; cluster < (r[0]+r[1])/ntfsCluster; cluster++ {
				i.flip(t, bitmap+cluster/8, 1<<(cluster%8))
			}
		}
	}
	toggle()
	all(copyingIn("letter", filler(300*kib)), copyingIn("note", filler(9*kib)), all(edits...))(t, i)
	toggle()
	return i
}

// encryptAt writes whole sectors.
func (b bitLocker) encryptAt(t testing.TB, offset int64, data []byte) {
	sectorSize := int64(le.Uint16(b.read(t, 11, 2)))
	block, err := aes.NewCipher(b.dataKey)
	must(t, err)
	encrypt := func(sector []byte, offset int64) {
		iv := append(le.AppendUint64(nil, uint64(offset)), make([]byte, 8)...)
		block.Encrypt(iv, iv)
		cipher.NewCBCEncrypter(block, iv).CryptBlocks(sector, sector)
	}
	if le.Uint16(b.metadata(t)[100:]) == 0x8004 {
		mode, err := xts.NewCipher(aes.NewCipher, b.dataKey)
		must(t, err)
		encrypt = func(sector []byte, offset int64) { mode.Encrypt(sector, sector, uint64(offset/sectorSize)) }
	}
	for at := int64(0); at < int64(len(data)); at += sectorSize {
		encrypt(data[at:][:sectorSize], offset+at)
	}
	b.write(t, offset, data)
}

// fill encrypts the clusters that are in use.
func (b bitLocker) fill(t testing.TB, plain image) {
	const moved = 8 * kib
	b.encryptAt(t, movedSectors, plain.read(t, 0, moved))
	used := []byte(testenv.Run(t, "ntfscat", "-f", string(plain), "$Bitmap"))
	for first, count := range volume.SetRuns(used, plain.size(t)/ntfsCluster) {
		start := max(moved, first*ntfsCluster)
		b.encryptAt(t, start, plain.read(t, start, int((first+count)*ntfsCluster-start)))
	}
}

func clearBitLocker(t testing.TB) bitLocker {
	b := publishedBitLocker(t, clearKey)
	b.findKeys(t)
	b.fill(t, windowsNTFS(t, ""))
	return b
}

// resealed gives changed metadata its checksum and its seal.
func (b bitLocker) resealed(t testing.TB, change func(metadata []byte)) []byte {
	metadata := b.metadata(t)
	size := 16 * int(le.Uint16(metadata[8:]))
	seal := metadata[size+8:]
	hash := unwrapped(t, seal, b.masterKey)
	change(metadata[:size])
	sum := sha256.Sum256(metadata[:size])
	sealed := newCCM(t, b.masterKey).Seal(nil, seal[8:20], append(hash[:12], sum[:]...), nil)
	copy(seal[20:], slices.Concat(sealed[44:], sealed[:44]))
	le.PutUint32(metadata[size+4:], crc32.ChecksumIEEE(metadata[:size]))
	return metadata
}

func inEachCopy(metadata []byte) edit {
	return func(t testing.TB, i image) {
		for _, r := range bitLockerRegions[:3] {
			i.write(t, r[0], metadata)
		}
	}
}

func (b bitLocker) saying(t testing.TB, offset int, data string) edit {
	return inEachCopy(b.resealed(t, func(metadata []byte) { copy(metadata[offset:], data) }))
}

func uint64s(values ...int64) (raw string) {
	for _, value := range values {
		raw += string(le.AppendUint64(nil, uint64(value)))
	}
	return raw
}

// expectWhole has dislocker decrypt the volume, and The Sleuth Kit read it.
func (b bitLocker) expectWhole(t *testing.T, plain image) {
	t.Helper()
	folder, key := t.TempDir(), "--clearkey"
	if b.password != "" {
		key = "--user-password=" + b.password
	}
	testenv.Run(t, "dislocker-fuse", "--readonly", "--volume", string(b.image), key, "--", folder)
	defer unmount(t, folder)
	before := sleuthKitSums(t, plain, 0)
	if !maps.Equal(before, sleuthKitSums(t, image(filepath.Join(folder, "dislocker-file")), 0)) || before["letter"] != sha256.Sum256(filler(300*kib)) {
		t.Error("a file has changed")
	}
}

func expectNotLent(t *testing.T, report Report, regions ...[2]int64) {
	t.Helper()
	for _, r := range regions {
		if slices.ContainsFunc(report.Extents, func(e Extent) bool { return e.Offset < r[0]+r[1] && r[0] < e.Offset+e.Length }) {
			t.Errorf("part of the %d bytes at %d is lent", r[1], r[0])
		}
	}
}

func TestBitLockerOwnerLosesNothing(t *testing.T) {
	for name, options := range map[string]string{clearKey: "", "aes-cbc-128": "", "aes-xts-128-4k": "-s 4096"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b, plain := publishedBitLocker(t, name), windowsNTFS(t, options)
			b.findKeys(t)
			b.fill(t, plain)
			keys := everything
			if b.password != "" {
				keys = withKeys(map[string]string{"aes-cbc-128": b.password, "aes-xts-128-4k": strings.ReplaceAll(b.recoveryKey, "-", " ")}[name])
			}
			report := scanImages(t, keys, b.image)
			expectVerdicts(t, report, "ntfs:lend")
			if want := scanImages(t, everything, plain).TotalBytes - 264*kib; report.TotalBytes != want || report.Volumes[0].Encryption != "bitlocker" {
				t.Errorf("want %d bytes lent: %+v", want, report.Volumes)
			}
			expectNotLent(t, report, bitLockerRegions...)
			overwrite(t, report)
			b.expectWhole(t, plain)
		})
	}
}

// An image opens if its boot sector is found, since the rest of its NTFS is blanked.
func TestPublishedBitLockerKeys(t *testing.T) {
	t.Parallel()
	unicode, two := publishedBitLocker(t, "aes-xts-128-unicode"), publishedBitLocker(t, "aes-xts-128-two-recovery")
	for _, c := range []struct {
		image           image
		key, want, clue string
	}{
		{unicode.image, unicode.password, "ntfs:inconsistent", ""},
		{two.image, two.recoveryKey, "ntfs:inconsistent", ""},
		{unicode.image, "\xff", "bitlocker:encrypted", "no key that was given"},
		{unicode.image, strings.Replace(unicode.recoveryKey, "-187", "-178", 1), "bitlocker:encrypted", "group 3"},
	} {
		report := scanImages(t, withKeys(c.key), c.image)
		if v := report.Volumes[0]; verdicts(report) != c.want || !strings.Contains(v.Message, c.clue) || v.Locked != (c.clue != "") {
			t.Errorf("%q gives %+v", c.key, v)
		}
	}
}

func TestBitLockerRefusals(t *testing.T) {
	b := clearBitLocker(t)
	saying := func(offset int, data string) edit { return b.saying(t, offset, data) }
	holding := func(edits ...edit) edit {
		return func(t testing.TB, i image) {
			bitLocker{image: i, dataKey: b.dataKey}.fill(t, windowsNTFS(t, "", edits...))
		}
	}
	asleep, second := holding(copyingIn("hiberfil.sys", hiberfil("HIBR"))), bitLockerRegions[1][0]
	unsealed := b.resealed(t, func(metadata []byte) { metadata[120]++ })
	copy(unsealed[512+8:], b.metadata(t)[512+8:])
	// With any key given, the refusals say more than that the volume is encrypted.
	expectDifferencesWith(t, withKeys("\xff"), b.image, []difference{
		{"another description", saying(120, "x"), "", ""},
		{"To Go", writing(3, "MSWIN4.1"), Unsupported, "To Go"},
		{"unknown GUID", flipping(160, 1), Unsupported, "unusual"},
		{"sectors of 1024", writing(12, "\x04"), Unsupported, "unusual"},
		{"version 3", saying(10, "\x03"), Unsupported, "version"},
		{"Elephant", saying(100, "\x00"), Unsupported, "0x8000"},
		{"key of another size", saying(100, "\x05"), Inconsistent, "malformed"},
		{"converting", saying(12, "\x02"), Encrypted, "on or off"},
		{"about to convert", saying(14, "\x01"), Encrypted, "on or off"},
		{"conversion log", saying(25, "\x10"), Encrypted, "on or off"},
		{"second data key", saying(112+2, "\x0c"), Encrypted, "on or off"},
		{"unknown flags", saying(clearRegions+33, "\x01"), Unsupported, "flags"},
		{"unknown entry", saying(112+4, "\x30"), Unsupported, "kind 0x30"},
		{"entry too long", saying(112+1, "\x30"), Inconsistent, "malformed"},
		{"no list of regions", saying(clearRegions+4, "\x02"), Inconsistent, "malformed"},
		{"unknown list of regions", saying(clearRegions+26, "\x50"), Unsupported, "regions"},
		{"region outside", saying(clearRegions+84, uint64s(gib)), Inconsistent, "outside"},
		{"first sectors in two places", saying(clearRegions+8, uint64s(mib)), Inconsistent, "two places"},
		{"first sectors nowhere", saying(56, uint64s(0)), Inconsistent, "no place"},
		{"only a TPM", saying(clearProtector+35, "\x01"), Encrypted, "neither"},
		{"checksum", flipping(second+120, 1), Inconsistent, "checksum"},
		{"copies differ", writing(second, string(unsealed)), Inconsistent, "differ"},
		{"copy elsewhere", saying(40, uint64s(mib)), Inconsistent, "differ"},
		{"seal", inEachCopy(unsealed), Inconsistent, "seal"},
		{"truncated", cutting(4 * kib), Truncated, ""},
		{"NTFS past the encrypted part", saying(16, uint64s(99*mib)), Truncated, ""},
		{"no NTFS", flipping(movedSectors, 1), Unsupported, "other than NTFS"},
		{"unclean", holding(settingVolumeFlags(1)), Unclean, "marked"},
		{"asleep", asleep, Hibernated, "Windows"},
		{"asleep, damaged copy", all(asleep, flipping(bitLockerRegions[0][0]+120, 1)), Hibernated, "Windows"},
		{"asleep while converting", all(asleep, saying(12, "\x02")), Hibernated, "Windows"},
	})

	logged := changed(t, b.clone(t), saying(clearRegions+40, uint64s(90*mib+512, 512<<32|5000)))
	report := scanImages(t, everything, logged)
	expectVerdicts(t, report, "ntfs:lend")
	expectNotLent(t, report, [2]int64{90*mib + 512, 5000})
}

func TestRestorePointsUnderBitLocker(t *testing.T) {
	b := publishedBitLocker(t, clearKey)
	b.findKeys(t)
	plain, r := withRestorePoints(t)
	b.fill(t, plain)
	before := scanImages(t, everything, b.image)
	b.fill(t, changed(t, plain, flipping(r.inside(0, bitmapNow)+spareAt/shadowBlock/8, 1)))
	expectKept(t, "older bitmap", before, scanImages(t, everything, b.image))
}

// FuzzBitLocker takes metadata, and seals it so that it is read.
func FuzzBitLocker(f *testing.F) {
	b := clearBitLocker(f)
	f.Add(bytes.TrimRight(b.metadata(f)[:512], "\x00"))
	original := b.metadata(f)
	f.Fuzz(func(t *testing.T, input []byte) {
		b.write(t, bitLockerRegions[0][0], original)
		inEachCopy(b.resealed(t, func(metadata []byte) { copy(metadata, input) }))(t, b.image)
		expectNotLent(t, scanImages(t, everything, b.image), append(bitLockerRegions[:3:3], [2]int64{0, 8 * kib})...)
	})
}
