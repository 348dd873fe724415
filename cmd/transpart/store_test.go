package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/isr/store"
)

// storeTest runs the real command on a store in a folder of its own.
type storeTest struct {
	testcli.Store
	t   *testing.T
	dir string
}

func newStoreTest(t *testing.T) storeTest {
	t.Parallel()
	dir := t.TempDir()
	return storeTest{testcli.New(t, filepath.Join(dir, "store")), t, dir}
}

func (s storeTest) at(name string) storeTest {
	return storeTest{testcli.New(s.t, s.path(name)), s.t, s.dir}
}

func (s storeTest) path(name string) string { return filepath.Join(s.dir, name) }

func (s storeTest) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s storeTest) file(name string, data []byte) string {
	s.t.Helper()
	s.check(os.MkdirAll(filepath.Dir(s.path(name)), 0o755))
	s.check(os.WriteFile(s.path(name), data, 0o600))
	return s.path(name)
}

func (s storeTest) says(output string, phrases ...string) {
	s.t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(output, phrase) {
			s.t.Errorf("the output does not say %q:\n%s", phrase, output)
		}
	}
}

func (s storeTest) holds(ref string, disk []byte) {
	s.t.Helper()
	if got := s.Run("export", ref, "-"); got != string(disk) {
		s.t.Errorf("%s differs: it has %d bytes, and should have %d", ref, len(got), len(disk))
	}
}

// listing names every file of the store with its size and time.
func (s storeTest) listing() (text string, size int64) {
	s.check(filepath.Walk(s.Path, func(path string, info os.FileInfo, err error) error {
		if err == nil && !info.IsDir() {
			text, size = text+fmt.Sprintln(path, info.Size(), info.ModTime()), size+info.Size()
		}
		return err
	}))
	return text, size
}

func incompressible(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func TestAParcelsLifeThroughTheCommands(t *testing.T) {
	s := newStoreTest(t)
	first, second := incompressible(1, 2<<20), incompressible(2, 2<<20)
	s.Run("import", "--memory", "1G", "--firmware", "uefi", "work", s.file("first.img", first))
	s.Import("work", second)
	s.says(s.Run("rollback", "work@1"), "work@3")
	s.Run("clone", "work@2", "copy")
	s.says(s.Fail(1, "resize", "work", "1M"), "--shrink")
	s.Run("resize", "work", "+1M")

	var log []store.Version
	s.check(json.Unmarshal([]byte(s.Run("log", "--json", "work")), &log))
	if len(log) != 4 || log[2].Cause != store.RolledBack || log[1].Machine != (store.Machine{Memory: 1 << 30, CPUs: 1, Firmware: store.UEFI}) {
		t.Errorf("the log is %+v", log)
	}
	s.says(s.Run("prune", "--keep", "1"), "work@3")
	s.says(s.Run("list"), "copy", "work@2", "3 MiB")
	s.holds("work", append(first, make([]byte, 1<<20)...))
	s.says(s.Run("remove", "work"), "Freed 2 MiB")
	s.holds("copy", second)
	s.says(s.Run("verify"), "sound")
}

func TestMistakesAreExplainedAndChangeNothing(t *testing.T) {
	s := newStoreTest(t)
	image := s.file("disk.img", incompressible(1, 1<<20))
	s.says(s.Fail(1, "import", "work", s.path("missing.img")), "missing.img", "does not exist")
	s.says(s.Fail(1, "import", "--parent", "base", "work", image), "no store")
	s.says(s.Fail(1, "list"), "no store", "transpart import")
	if _, err := os.Stat(s.Path); err == nil {
		t.Error("the store's folder was made")
	}
	s.Run("import", "work", image)
	before, _ := s.listing()
	s.says(s.Fail(1, "import", "--passphrase-file", s.file("wrong", []byte("wrong")), "work", image), "wrong passphrase", "Caps Lock")
	s.says(s.Fail(1, "import", "--parent", "base", "child", image), `"base" not found`, "has work")
	s.says(s.Fail(1, "export", "work@2", image), "the latest is work@1")
	s.says(s.Fail(1, "export", "work", filepath.Join(s.Path, "head")), "is the store")
	s.says(s.Fail(1, "export", "work", s.path("nowhere/out.img")), "folder")
	s.says(s.Fail(1, "clone", "work", "work"), "already")
	s.says(s.Fail(1, "push", s.path("backup"), "other"), "not found")
	s.says(testcli.New(t, image).Fail(1, "list"), "not a store")
	for _, usage := range [][]string{{"import", "a/b", image}, {"import", "work@1", image}, {"import", "--memory", "512", "work", image},
		{"export", "work@0", image}, {"rollback", "work"}, {"prune", "--keep", "0"}, {"resize", "work", "1000"}, {"push", s.Path, "work"}} {
		s.Fail(2, usage[0], usage[1:]...)
	}
	if after, _ := s.listing(); after != before {
		t.Errorf("the store changed from\n%sto\n%s", before, after)
	}
}

// stickImage makes a drive whose second partition is labelled as a stick's.
func (s storeTest) stickImage(name string, size int64) storeTest {
	path := s.file(name, nil)
	s.check(os.Truncate(path, size))
	sfdisk := testenv.Command(s.t, "sfdisk", path)
	sfdisk.Stdin = strings.NewReader("label: gpt\n1MiB,1MiB,U\n2MiB,,L\n")
	s.check(sfdisk.Run())
	testenv.Run(s.t, "mkfs.ext4", "-q", "-L", "TRANSPART", "-E", "offset=2097152", path, fmt.Sprint((size-4<<20)>>10, "k"))
	return s.at(name)
}

func TestAStickIsMountedFilledAndLeftClean(t *testing.T) {
	testenv.Needs(t, testenv.Superuser)
	s := newStoreTest(t).stickImage("stick.img", 32<<20)
	disk := incompressible(1, 4<<20)
	s.Import("work", disk)
	s.says(s.Fail(1, "import", "large", s.file("large.img", incompressible(2, 30<<20))), "full", "larger drive")

	attached := s.Attach("work")
	s.Import("beside", disk[:1<<20]) // through the same mount
	if output, err := testenv.Command(t, "qemu-io", "-f", "raw", "-c", "flush", s.Path).CombinedOutput(); err == nil {
		t.Errorf("QEMU could open a mounted stick for writing: %s", output)
	}
	attached.Kill()

	device := strings.TrimSpace(testenv.Run(t, "losetup", "--find", "--show", s.Path))
	output, err := testcli.New(t, device).Command("export", "work", "-").Output()
	testenv.Run(t, "losetup", "--detach", device)
	if err != nil || !bytes.Equal(output, disk) {
		t.Errorf("from the device: %v, or the disk differs", err)
	}
	s.says(s.Run("verify"), "versions: 2")
	testenv.Run(t, "e2fsck", "-fn", s.Path+"?offset=2097152")
	for deadline := time.Now().Add(time.Minute); testenv.Run(t, "losetup", "--associated", s.Path) != ""; {
		if time.Now().After(deadline) {
			t.Fatal("a loop device is left")
		}
	}
}

func TestDamageIsNamedSalvagedAndMended(t *testing.T) {
	s := newStoreTest(t)
	disk := incompressible(1, 1<<20)
	s.Import("work", disk)
	s.Run("push", s.path("backup"), "work")
	s.check(os.RemoveAll(filepath.Join(s.Path, "index")))
	s.says(s.Fail(1, "verify"), "missing", "--repair")
	s.Run("verify", "--repair")

	packs := s.packs()
	pack, err := os.ReadFile(packs[0])
	s.check(err)
	pack[100_000]++
	s.check(os.WriteFile(packs[0], pack, 0o644))
	s.says(s.Fail(1, "verify"), "work@1 has lost 64 KiB")
	out := s.file("out.img", []byte("an earlier export"))
	s.says(s.Fail(1, "export", "work", out), "--salvage")
	if kept, _ := os.ReadFile(out); string(kept) != "an earlier export" {
		t.Error("a failed export replaced the file")
	}
	s.says(s.Fail(1, "export", "--salvage", "work", out), "lost: 65536 bytes at offset 65536")
	if got, _ := os.ReadFile(out); !bytes.Equal(got, slices.Concat(disk[:65536], make([]byte, 65536), disk[131072:])) {
		t.Error("the salvaged disk differs")
	}
	s.Fail(1, "verify", "--repair")
	s.Run("pull", s.path("backup"), "work")
	s.Run("verify")
}

func TestKeysThroughTheCommands(t *testing.T) {
	s := newStoreTest(t)
	s.Import("work", incompressible(1, 4096))
	recovery, kiosk := s.file("recovery", []byte(s.Run("recovery-key"))), s.file("kiosk", []byte("lab\n"))
	add := testenv.Command(t, testenv.Binary(t), "key", "add", "--store", s.Path, "--passphrase-file", recovery, "--read-only", "--new-passphrase-file", kiosk, "kiosk")
	s.check(add.Run())
	s.Run("passwd", "--new-passphrase-file", s.file("notepad.txt", []byte("\xef\xbb\xbfcafe\u0301\r\n")))
	s.says(s.Fail(1, "list"), "wrong passphrase")
	s.Run("list", "--passphrase-file", s.file("typed", []byte("café")))
	keys, err := testenv.Command(t, testenv.Binary(t), "key", "list", "--store", s.Path, "--passphrase-file", kiosk).Output()
	s.check(err)
	identity := strings.Fields(string(keys))[1]
	s.Run("verify", "--passphrase-file", kiosk, "--store-id", identity)
	impostor := s.at("impostor")
	impostor.Run("import", "--passphrase-file", kiosk, "work", kiosk)
	s.says(impostor.Fail(1, "list", "--passphrase-file", kiosk, "--store-id", identity), "identity", identity)
	s.says(s.Fail(1, "rollback", "--passphrase-file", kiosk, "work@1"), "read-only")
}

func TestPushPullAndALocalStoreThroughTheCommands(t *testing.T) {
	s := newStoreTest(t)
	disk := incompressible(1, 4<<20)
	s.Import("work", disk)
	backup, other := s.at("backup"), s.file("other", []byte("another passphrase"))
	s.Run("push", "--remote-passphrase-file", other, backup.Path, "work")
	backup.Run("import", "--passphrase-file", other, "work", s.file("theirs.img", disk[:1<<20]))
	s.Import("work", disk[1<<20:])
	output, err := s.Command("pull", "--remote-passphrase-file", other, backup.Path, "work").CombinedOutput()
	s.check(err)
	s.says(string(output), "diverged after work@1", "both are kept")
	s.holds("work", disk[1<<20:])
	s.holds(regexp.MustCompile(`work\.diverged-\w+`).FindString(string(output)), disk[:1<<20])

	// With its chunks gone, the backup can be read only through the local store.
	for _, pack := range backup.packs() {
		s.check(os.Remove(pack))
	}
	attached := backup.Attach("--passphrase-file", other, "--discard", "--local", s.Path, "--local-passphrase-file", s.file("own", []byte(testcli.Passphrase)), "work@1")
	if testenv.Run(t, "nbdcopy", attached.URI(), "-") != string(disk) {
		t.Error("the disk differs")
	}
}

// guestDisk returns an ext4 image with real files, changed by debugfs commands.
func (s storeTest) guestDisk(name, from string, commands ...string) string {
	path := s.path(name)
	if from == "" {
		s.file("root/kept", incompressible(1, 3<<20))
		s.file("root/deleted", incompressible(2, 8<<20))
		testenv.Run(s.t, "mkfs.ext4", "-q", "-b", "4096", "-d", s.path("root"), path, "64M")
	} else {
		testenv.Run(s.t, "cp", from, path)
	}
	testenv.Run(s.t, "debugfs", "-w", "-f", s.file("commands", []byte(strings.Join(commands, "\n")+"\n")), path)
	return path
}

func TestSkipFreeDropsDeletedFilesOnlyFromACleanFilesystem(t *testing.T) {
	s := newStoreTest(t)
	clean := s.guestDisk("clean.img", "", "rm deleted")
	s.Run("import", "--skip-free", "clean", clean)
	if _, size := s.listing(); size > 3<<20+256<<10 {
		t.Errorf("3 MiB of files take %d bytes", size)
	}
	s.Run("export", "clean", s.path("out.img"))
	testenv.Run(t, "e2fsck", "-fn", s.path("out.img"))
	if testenv.Run(t, "debugfs", "-R", "cat kept", s.path("out.img")) != string(incompressible(1, 3<<20)) {
		t.Error("the file that was kept differs")
	}
	unclean := s.guestDisk("unclean.img", clean, "feature needs_recovery")
	s.Run("import", "--skip-free", "unclean", unclean)
	whole, err := os.ReadFile(unclean)
	s.check(err)
	s.holds("unclean", whole)
}

func TestADerivedParcelCostsWhatChanged(t *testing.T) {
	s := newStoreTest(t)
	const changed = 4 << 20
	base := s.guestDisk("base.img", "")
	derived := s.guestDisk("derived.img", base, "write "+s.file("application", incompressible(3, changed))+" application")
	s.Run("import", "--memory", "2G", "base", base)
	_, before := s.listing()
	s.says(s.Run("import", "--parent", "base", "derived", derived), "2 GiB of memory")
	_, after := s.listing()
	var written float64
	_, report, _ := strings.Cut(s.Run("export", "--differential", "derived", base), "wrote ")
	if _, err := fmt.Sscanf(report, "%f MiB", &written); err != nil || written*(1<<20) > 1.5*changed || after-before > changed*11/10 {
		t.Errorf("a file of %d bytes grew the store by %d, and loading it wrote %s", changed, after-before, report)
	}
	t.Logf("the store grew by %.3f times the change, and loading wrote %s", float64(after-before)/changed, report)
	testenv.Run(t, "cmp", base, derived)

	var similarity struct {
		Differing int `json:"differing_chunks"`
		Best      store.Similarity
	}
	s.check(json.Unmarshal([]byte(s.Run("similarity", "--json", "base", "derived")), &similarity))
	if similarity.Differing < changed>>16 || similarity.Differing > changed>>16+8 || similarity.Best.Base.Name != "base" {
		t.Errorf("got %+v", similarity)
	}
}
