package freeblocks

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"maps"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/testing/hostfixture"
	"github.com/transpart/transpart/internal/testing/testenv"
)

const (
	ownersKey = "the owner's pässphrase"
	// luksData is where the data of every LUKS fixture starts.
	luksData = 2 * mib

	luks1       = "--type luks1"
	luks2       = "--type luks2 --pbkdf pbkdf2"
	luks2Argon  = "--type luks2 --pbkdf argon2id --pbkdf-memory 2048 --pbkdf-force-iterations 4"
	cryptsetup  = "cryptsetup -q --disable-locks --pbkdf-force-iterations 1000 "
	reencrypt   = cryptsetup + "reencrypt --force-offline-reencrypt "
	luks2Header = 16 * kib
)

func withKeys(keys ...string) Options {
	options := everything
	options.Keys = new(Keys)
	for _, key := range keys {
		options.Keys.Add([]byte(key))
	}
	return options
}

func keyFile(t testing.TB, key string) string {
	return filepath.Join(folderWith(t, map[string][]byte{"key": []byte(key)}), "key")
}

// inLUKS has cryptsetup make a volume. QEMU encrypts the data of version 1.
func inLUKS(t testing.TB, plain image, options string) image {
	sealed, key := blank(t, plain.size(t)+luksData), keyFile(t, ownersKey)
	if strings.Contains(options, luks1) {
		sealed.run(t, cryptsetup+"luksFormat --offset 4096 "+options, "--key-file", key)
		testenv.Run(t, "qemu-img", "convert", "-n", "--object", "secret,id=key,file="+key, "-f", "raw", string(plain),
			"--target-image-opts", "driver=luks,key-secret=key,file.filename="+string(sealed))
		return sealed
	}
	must(t, hostfixture.CopyRange(string(sealed), 0, string(plain), 0, plain.size(t)))
	sealed.write(t, sealed.size(t), make([]byte, luksData)) // cryptsetup needs twice the header's room to work in
	sealed.run(t, reencrypt+"--encrypt --reduce-device-size 4M "+options, "--key-file", key)
	cutting(luksData)(t, sealed)
	return sealed
}

// outOfLUKS decrypts with the tool that inLUKS encrypted with.
func outOfLUKS(t testing.TB, sealed image) image {
	key := keyFile(t, ownersKey)
	if sealed.read(t, 7, 1)[0] == 1 {
		plain := blank(t, 0)
		plain.run(t, "qemu-img convert -O raw --object secret,id=key,file="+key+" --image-opts driver=luks,key-secret=key,file.filename="+string(sealed))
		return plain
	}
	plain := sealed.clone(t)
	plain.run(t, reencrypt+"--decrypt --pbkdf pbkdf2", "--header", filepath.Join(t.TempDir(), "header"), "--key-file", key)
	cutting(luksData)(t, plain)
	return plain
}

func TestLUKSOwnerLosesNothing(t *testing.T) {
	plain := format(t, 24*mib, mkext+"ext4 -b 4096")
	age(t, plain, kernel, 40)
	before, free := hashes(t, plain, kernel), scanImages(t, everything, plain).TotalBytes
	for _, options := range []string{
		luks1, luks1 + " --hash sha1 --key-size 256", luks2 + " --hash sha512 --sector-size 512",
		luks2Argon + " --sector-size 4096", luks2Argon + " --pbkdf argon2i --sector-size 1024 --key-size 256",
	} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			sealed := inLUKS(t, plain, options)
			header := sealed.read(t, 0, luksData)
			report := scanImages(t, withKeys("wrong", ownersKey), sealed)
			if expectVerdicts(t, report, "ext4:lend"); report.TotalBytes != free || report.Volumes[0].Encryption != "luks" {
				t.Fatalf("%d bytes are free: %+v", free, report.Volumes)
			}
			overwrite(t, report)
			after := outOfLUKS(t, sealed)
			e2fsprogs.check(t, after)
			if !maps.Equal(hashes(t, after, kernel), before) || !bytes.Equal(sealed.read(t, 0, luksData), header) {
				t.Error("a file or the header has changed")
			}
		})
	}
}

func TestAScanCanRunAgainWithMoreKeys(t *testing.T) {
	sealed := inLUKS(t, smallExt(t, 4*mib), luks2Argon)
	testenv.Run(t, "cryptsetup", append(strings.Fields(cryptsetup + "luksAddKey --pbkdf pbkdf2")[1:], "--key-file", keyFile(t, ownersKey), string(sealed), keyFile(t, "second"))...)
	options := withKeys()
	expect := func(want, clue string) {
		t.Helper()
		report := scanImages(t, options, smallSwap(t), sealed)
		if v := report.Volumes[1]; verdicts(report) != want || !strings.Contains(v.Message, clue) || v.Locked != (clue != "") {
			t.Fatalf("want %s with %q, got %+v", want, clue, report.Volumes)
		}
	}
	const locked, open = "swap:encrypted luks:encrypted", "swap:lend ext4:lend"
	expect(locked, "cannot be seen")
	options.Keys.Add([]byte("wrong"))
	expect(locked, "no key that was given")
	options.Keys.Add([]byte(ownersKey))
	options.KeyMemory = mib
	expect(locked, "2 MiB of memory")
	options.KeyMemory = 2 * mib
	expect(open, "")
	if printed := fmt.Sprintf("%v %+v %#v", options.Keys, options, options.Keys); strings.Count(printed, "(keys)") != 3 {
		t.Error(printed)
	}
	options.Keys.Wipe()
	expect(locked, "cannot be seen")
	options.Keys.Add([]byte("second"))
	options.KeyMemory = mib
	expect(open, "")
}

// editingLUKS2 changes headers, which are numbered 0 and 1, and seals them.
func editingLUKS2(change func(t testing.TB, header []byte), headers ...int64) edit {
	return func(t testing.TB, i image) {
		for _, n := range headers {
			header := i.read(t, n*luks2Header, luks2Header)
			change(t, header)
			clear(header[448:512])
			sum := sha256.Sum256(header)
			copy(header[448:], sum[:])
			i.write(t, n*luks2Header, header)
		}
	}
}

func rewordingLUKS2(old, replacement string) edit {
	return editingLUKS2(func(t testing.TB, header []byte) {
		if !bytes.Contains(header, []byte(old)) {
			t.Fatalf("no %s in %s", old, bytes.Trim(header[4096:], "\x00"))
		}
		copy(header, bytes.Replace(header, []byte(old), []byte(replacement), 1))
	}, 0, 1)
}

func TestLUKS2Refusals(t *testing.T) {
	configuring := func(field string) edit { return rewordingLUKS2(`"config":{`, `"config":{`+field+",") }
	const crypt = `"type":"crypt"`
	expectDifferencesWith(t, withKeys(ownersKey), inLUKS(t, smallExt(t, 4*mib), luks2Argon+" --sector-size 512"), []difference{
		{"discards", configuring(`"flags":["allow-discards"]`), "", ""},
		{"fixed size", rewordingLUKS2(`"dynamic"`, `"4194304"`), "", ""},
		{"unknown flag", configuring(`"flags":["new"]`), Unsupported, "flag"},
		{"Opal", configuring(`"requirements":{"mandatory":["opal"]}`), Unsupported, "opal"},
		{"being encrypted anew", func(t testing.TB, i image) {
			i.run(t, reencrypt+"--init-only --pbkdf pbkdf2", "--key-file", keyFile(t, ownersKey))
		}, Encrypted, "being changed"},
		{"integrity", rewordingLUKS2(crypt, crypt+`,"integrity":{"type":"hmac(sha256)"}`), Unsupported, "integrity"},
		{"segment flag", rewordingLUKS2(crypt, crypt+`,"flags":["in-reencryption"]`), Unsupported, "segment"},
		{"plain segment", rewordingLUKS2(crypt, `"type":"linear"`), Unsupported, "segment"},
		{"two segments", rewordingLUKS2(`"segments":{`, `"segments":{"1":{},`), Unsupported, "several segments"},
		{"other cipher", rewordingLUKS2(`aes-xts-plain64","sector`, `serpent-xts-plain64","sector`), Unsupported, "serpent"},
		{"other tweak", rewordingLUKS2(`"iv_tweak":"0"`, `"iv_tweak":"8"`), Unsupported, "recognises"},
		{"odd sectors", rewordingLUKS2(`"sector_size":512`, `"sector_size":520`), Inconsistent, "impossible"},
		{"detached", rewordingLUKS2(`"2097152"`, `"0"`), Unsupported, "another device"},
		{"data in the room for keys", rewordingLUKS2(`"2064384"`, `"2068480"`), Inconsistent, "overlap"},
		{"key in the data", rewordingLUKS2(`"258048"`, `"2068480"`), Inconsistent, "outside the room"},
		{"unknown key slot", rewordingLUKS2(`"luks2"`, `"other"`), Unsupported, "key slot"},
		{"unknown splitter", rewordingLUKS2(`"stripes":4000`, `"stripes":4001`), Unsupported, "key slot"},
		{"unknown derivation", rewordingLUKS2(`argon2id`, `scrypt64`), Unsupported, "scrypt"},
		{"huge Argon2", rewordingLUKS2(`"memory":2048`, `"memory":1048577`), Unsupported, "1 GiB"},
		{"endless Argon2", rewordingLUKS2(`"time":4`, `"time":4000000`), Unsupported, "minutes"},
		{"key of no data", rewordingLUKS2(`"segments":["0"]`, `"segments":["1"]`), Inconsistent, "malformed"},
		{"size past the end", rewordingLUKS2(`"dynamic"`, `"4194816"`), Truncated, ""},
		{"size short of the filesystem", rewordingLUKS2(`"dynamic"`, `"4193792"`), Truncated, ""},
		{"first checksum", flipping(8000, 1), Inconsistent, "checksum"},
		{"second checksum", flipping(luks2Header+8000, 1), Inconsistent, "checksum"},
		{"first header lost", writing(0, "\x00"), Inconsistent, "missing"},
		{"second header newer", editingLUKS2(func(_ testing.TB, header []byte) { header[22]++ }, 1), Inconsistent, "differ"},
		{"damaged key", flipping(40*kib, 1), Encrypted, "no key"},
	})
}

func TestLUKS1Refusals(t *testing.T) {
	const lastSlot = 208 + 7*48
	number := func(offset int64, n uint32) edit {
		return writing(offset, string(binary.BigEndian.AppendUint32(nil, n)))
	}
	expectDifferencesWith(t, withKeys(ownersKey), inLUKS(t, smallExt(t, 4*mib), luks1), []difference{
		{"version 3", writing(7, "\x03"), Unsupported, "version 3"},
		{"CBC", writing(40, "cbc"), Unsupported, "aes-cbc"},
		{"other hash", writing(72, "whirlpool"), Unsupported, "whirlpool"},
		{"detached", number(104, 0), Unsupported, "another device"},
		{"data past the end", number(104, 1<<20), Truncated, ""},
		{"empty slot in the data", number(lastSlot+40, 4096), Inconsistent, "overlap"},
		{"slot in no state", number(lastSlot, 1), Inconsistent, "neither"},
		{"endless stretching", number(208+4, 1<<31), Unsupported, "minutes"},
		{"truncated", cutting(512), Truncated, ""},
	})
}

func TestWhatIsInsideLUKS(t *testing.T) {
	const luksType = "CA7D7CCB-63ED-4C53-861C-1742536059CC"
	ext := smallExt(t, 4*mib)
	sealed := inLUKS(t, ext, luks1)
	sleeper := inLUKS(t, changed(t, smallSwap(t), writing(4086, "S1SUSPEND")), luks2)
	inTable := func(entry string, v image) image {
		return partitioned(t, 8*mib, 512, entry, map[int64]image{2048: v})
	}
	half := func(role int, v image) image { return healthy(1, role).member(t, contentsOf(t, v)) }
	small := inLUKS(t, smallExt(t, 2*mib), luks1)
	for name, c := range map[string]struct {
		disks []image
		want  string
	}{
		"swap":                  {[]image{inLUKS(t, smallSwap(t), luks1), ext}, "swap:lend ext4:lend"},
		"sleep":                 {[]image{sleeper, ext}, "swap:hibernated ext4:hibernated veto"},
		"sleep, damaged header": {[]image{changed(t, sleeper.clone(t), flipping(8000, 1)), ext}, "luks:hibernated ext4:hibernated veto"},
		"sleep, two signatures": {[]image{changed(t, sleeper.clone(t), writing(-512, "$XIDE$")), ext}, "lsi-raid:hibernated ext4:hibernated veto"},
		"unclean":               {[]image{inLUKS(t, changed(t, ext.clone(t), debugging("ssv state 0")), luks1)}, "ext4:unclean"},
		"NTFS":                  {[]image{inLUKS(t, format(t, 4*mib, mkntfs), luks1)}, "ntfs:lend"},
		"LUKS":                  {[]image{inLUKS(t, sealed, luks1)}, "ext4:lend"},
		"a partition table":     {[]image{inLUKS(t, twoPartGPT(t), luks1)}, "gpt:unsupported"},
		"GPT type":              {[]image{inTable("label:gpt;2048,12288,"+luksType, sealed)}, "ext4:lend"},
		"MBR type":              {[]image{inTable("label:dos;2048,12288,e8", sealed)}, "ext4:lend"},
		"GPT type, no LUKS":     {[]image{inTable("label:gpt;2048,12288,"+luksType, ext)}, "ext4:encrypted"},
		"GPT type, read-only":   {[]image{inTable("label:gpt;start=2048,size=12288,attrs=GUID:60,type="+luksType, sealed)}, "ext4:in-use"},
		"on a mirror":           {[]image{half(0, small), half(1, small)}, "ext4:lend"},
		"on halves that differ": {[]image{half(0, small), half(1, inLUKS(t, smallExt(t, 2*mib), luks1))}, "luks:inconsistent"},
	} {
		if got := verdicts(scanImages(t, withKeys(ownersKey), c.disks...)); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}

func TestTheFirmwaresPlaceCanBeInLUKS(t *testing.T) {
	const uuid = "0b5c6a52-4d2c-4f0e-9d55-3f7d2f1f0a11"
	sealed := inLUKS(t, format(t, 4*mib, "mkswap -q -U "+uuid), luks1)
	for key, want := range map[string]string{ownersKey: "swap:lend", "wrong": "luks:encrypted veto"} {
		options := withKeys(key)
		options.HibernateLocation = `{"uuid":"` + uuid + `","offset":0}`
		expectVerdicts(t, scanImages(t, options, sealed), want)
	}
}

func TestLVMInLUKS(t *testing.T) {
	first, second := ownersLVM(t)
	a, b := inLUKS(t, first, luks2Argon+" --sector-size 4096"), inLUKS(t, second, luks1)
	report := scanImages(t, withKeys(ownersKey), b, a)
	expectVerdicts(t, report, "ext4:lend ext4:lend")
	if v := report.Volumes[1]; v.Disk != string(a) || v.Encryption != "luks" || report.TotalBytes != scanImages(t, everything, first, second).TotalBytes {
		t.Errorf("%+v", report.Volumes)
	}
	overwrite(t, report)
	expectLVMWhole(t, outOfLUKS(t, a), outOfLUKS(t, b))

	asleep := inLUKS(t, changed(t, first, writing(mib, string(swapFile(4096, "S1SUSPEND")))), luks1)
	expectVerdicts(t, scanImages(t, withKeys(ownersKey), asleep, second), "swap:hibernated ext4:hibernated veto")
}

func TestUnknownContentsOfLUKSPutSwapInDoubtWhateverThePartitionsType(t *testing.T) {
	sealed := inLUKS(t, changed(t, blank(t, mib), writing(0, "who knows")), luks1)
	table := fmt.Sprintf("label:dos;2048,%d,84", sealed.size(t)/512)
	disk := partitioned(t, sealed.size(t)+2*mib, 512, table, map[int64]image{2048: sealed})
	if swap := scanImages(t, withKeys(ownersKey), smallSwap(t), disk).Volumes[0]; swap.Verdict != Refuse {
		t.Errorf("swap lends: %+v", swap)
	}
}
