package stick_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/testing/hostfixture"
	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/teststick"
)

// transpart runs the command with the given input, expects an exit status, and returns all that it printed.
func transpart(t *testing.T, status int, input string, args ...string) string {
	t.Helper()
	cmd := testenv.Command(t, teststick.Binary(t), args...)
	cmd.Stdin, cmd.Env = strings.NewReader(input), append(os.Environ(), "TRANSPART_PASSPHRASE="+testcli.Passphrase)
	output, _ := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != status {
		t.Fatalf("transpart %q exited %d, want %d:\n%s", args, cmd.ProcessState.ExitCode(), status, output)
	}
	return string(output)
}

// smallStore has one parcel of random bytes, named "data".
func smallStore(t *testing.T, size int) (store testcli.Store, disk []byte) {
	t.Helper()
	teststick.Binary(t) // the store is for a stick, which needs the system
	disk = make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(disk)
	store = testcli.New(t, filepath.Join(t.TempDir(), "my store"))
	store.Import("data", disk)
	return store, disk
}

// expectStick has other people's tools judge an image, and reads the parcel back from location.
func expectStick(t *testing.T, path, location string, disk []byte) {
	t.Helper()
	expect(t, testenv.Run(t, "sfdisk", "--verify", path), "No errors detected")
	fat := writeFile(t, "")
	must(t, os.Truncate(fat, layout.BootSize), hostfixture.CopyRange(fat, 0, path, layout.BootOffset, layout.BootSize))
	testenv.Run(t, "fsck.fat", "-n", fat)
	files := t.TempDir()
	testenv.Run(t, "mcopy", "-s", "-i", fat, "::*", files)
	hashes := filepath.Join(filepath.Dir(teststick.Binary(t)), "../share/transpart", layout.SystemHashes)
	expect(t, testenv.Run(t, "env", "-C", files, "sha256sum", "--check", hashes), "BOOTX64.EFI: OK", "root.squashfs: OK")
	if listing := strings.ToLower(testenv.Run(t, "find", files)); strings.Contains(listing, "fbx64") {
		t.Error("shim's fallback loader would add a boot entry to the owner's firmware")
	}
	if !bytes.Equal(testcli.New(t, location).Export("data"), disk) {
		t.Error("the parcel has changed on its way to the stick")
	}
}

func TestStickIsCopiedToALargerOneAndUpdated(t *testing.T) {
	store, disk := smallStore(t, 70*bytesize.MiB)
	small, large := filepath.Join(t.TempDir(), "a?b@@c, d.img"), filepath.Join(t.TempDir(), "large.img")
	expect(t, store.Fail(1, "stick", "--out", small, "--size", "400M"), "too small", "--size 4")
	store.Run("stick", "--out", small, "--size", "500M")
	testcli.New(t, small).Run("stick", "--out", large)
	if info, err := os.Stat(large); err != nil || info.Size() != 8*bytesize.GiB {
		t.Fatalf("the default size is not 8 GiB: %v, %v", info, err)
	}
	expectStick(t, large, large, disk)
	expect(t, testenv.Run(t, "e2fsck", "-f", "-n", storePartition(large)), layout.StoreLabel)

	fat := teststick.BootPartition(large)
	const edited = "\xff\xfel\x00\r\x00\n\x00\x1a\x00"
	testenv.Run(t, "mcopy", "-i", fat, writeFile(t, edited), "::Transpart.toml.txt")
	testenv.Run(t, "mcopy", "-o", "-i", fat, writeFile(t, "a revoked boot loader"), "::EFI/BOOT/BOOTX64.EFI")
	storeBytes := func() string {
		return testenv.Run(t, "sh", "-c", fmt.Sprintf(`tail -c +%d "$0" | head -c 300M | cksum`, layout.StoreOffset+1), large)
	}
	before := storeBytes()
	transpart(t, 0, "", "stick", "--update", "--out", large)
	if kept := testenv.Run(t, "mtype", "-i", fat, "::Transpart.toml.txt"); kept != edited || storeBytes() != before {
		t.Errorf("the update changed the store, or the settings to %q", kept)
	}
	expectStick(t, large, large, disk)

	t.Log("An update also mends a boot partition that cannot be read.")
	must(t, hostfixture.CopyRange(large, layout.BootOffset, writeFile(t, string(disk[:bytesize.MiB])), 0, bytesize.MiB))
	transpart(t, 0, "", "stick", "--update", "--out", large)
	expectStick(t, large, large, disk)
}

func TestMistakesChangeNothing(t *testing.T) {
	store, _ := smallStore(t, bytesize.MiB)
	dir, letter := t.TempDir(), writeFile(t, "a letter")
	stick, fresh := filepath.Join(dir, "stick.img"), filepath.Join(dir, "new.img")
	store.Run("stick", "--out", stick, "--size", "420M")
	before := fingerprint(t, stick)
	for _, c := range []struct {
		status     int
		args, want string
	}{
		{2, "stick --out NEW", "--store STORE, --empty or --update"},
		{2, "stick --out STICK --update --store STORE", "can't be used together"},
		{1, "stick --out NEW --store DIR/missing", "no store"},
		{1, "stick --out DIR --store STORE", "neither a file nor a drive"},
		{1, "stick --out DIR/missing/new.img --store STORE", "cannot write"},
		{1, "stick --out LETTER --store STORE", "--yes"},
		{1, "stick --out STICK --store STORE", "use --update"},
		{1, "stick --out LETTER --update", "not a TransPart stick"},
		{1, "try --headless --stick NEW", "no such file"},
		{1, "try --headless --stick LETTER", "make one with `transpart stick`"},
		{1, "try --headless --stick STICK --disk NEW", "no such file"},
		{1, "try --headless --stick STICK --disk STICK", "given twice"},
		{2, "try --headless --stick STICK --firmware coreboot", "secure-boot"},
	} {
		args := strings.Fields(c.args)
		for i := range args {
			args[i] = strings.NewReplacer("NEW", fresh, "STICK", stick, "STORE", store.Path, "DIR", dir, "LETTER", letter).Replace(args[i])
		}
		expect(t, transpart(t, c.status, "no\n", args...), c.want)
	}
	content, err := os.ReadFile(letter)
	if left, _ := os.ReadDir(dir); err != nil || string(content) != "a letter" || len(left) != 1 || fingerprint(t, stick) != before {
		t.Errorf("something was changed: %v, %q, %v", left, content, err)
	}
}

func loopDevice(t *testing.T, file string, options ...string) string {
	t.Helper()
	device := strings.TrimSpace(testenv.Run(t, "losetup", append(options, "--find", "--show", file)...))
	t.Cleanup(func() { testenv.Run(t, "losetup", "--detach", device) })
	return device
}

func TestDriveIsWrittenOnlyWhenFreeAndConfirmed(t *testing.T) {
	store, disk := smallStore(t, bytesize.MiB)
	backing, mount := writeFile(t, ""), t.TempDir()
	must(t, os.Truncate(backing, 450*bytesize.MiB))
	device := loopDevice(t, backing)
	testenv.Run(t, "mke2fs", "-q", "-t", "ext4", device)
	args := []string{"stick", "--store", store.Path, "--out", device}

	testenv.Run(t, "mount", device, mount)
	refusal, _ := testenv.Command(t, teststick.Binary(t), append(args, "--yes")...).CombinedOutput()
	testenv.Run(t, "umount", mount)
	expect(t, string(refusal), "is mounted")
	expect(t, transpart(t, 1, "", args...), "450 MiB", "will be erased", "left as it was")
	testenv.Run(t, "e2fsck", "-f", "-n", device)

	transpart(t, 0, "yes\n", args...)
	expectStick(t, backing, device, disk)
	if signatures := testenv.Run(t, "wipefs", device); strings.Contains(signatures, "ext4") {
		t.Errorf("the old filesystem still shows:\n%s", signatures)
	}
}

// The page cache would give back what nbdkit's null plugin has dropped.
func TestDriveThatDropsWritesIsRefused(t *testing.T) {
	file := writeFile(t, "")
	server := testenv.Command(t, "nbdfuse", file, "--command", testenv.Tool(t, "nbdkit"), "--single", "--exit-with-parent", "null", "450M")
	must(t, server.Start())
	t.Cleanup(func() {
		testenv.Run(t, "umount", "--lazy", file)
		_ = server.Wait()
	})
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		if info, err := os.Stat(file); err == nil && info.Size() > 0 {
			break
		} else if time.Now().After(deadline) {
			t.Fatal(errors.Join(errors.New("nbdfuse does not start"), err))
		}
	}
	expect(t, transpart(t, 1, "", "stick", "--empty", "--yes", "--out", loopDevice(t, file, "--direct-io=on")), "counterfeit", "another drive")
}
