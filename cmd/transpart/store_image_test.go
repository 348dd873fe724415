package main

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/testing/testenv"
)

func TestImportTakesAPipeAndSaysWhatIsWrong(t *testing.T) {
	s := newStoreTest(t)
	image := s.file("disk.img", make([]byte, 8<<20))
	testenv.Run(t, "sh", "-c", `printf 'g\nn\n\n\n\nw\n' | "$0" --sector-size 4096 "$1"`, testenv.Tool(t, "fdisk"), image)
	disk, err := os.ReadFile(image)
	s.check(err)
	packed := testenv.Run(t, "xz", "-0", "--stdout", image)
	piped := func(input string, status int, args ...string) string {
		cmd := s.Command("import", args...)
		cmd.Stdin = strings.NewReader(input)
		output, err := cmd.CombinedOutput()
		if cmd.ProcessState.ExitCode() != status {
			t.Fatalf("%s: %v, want exit status %d\n%s", cmd, err, status, output)
		}
		return string(output)
	}
	s.says(piped(packed, 0, "work", "-"), "work@1", "4096-byte sectors")
	s.holds("work", disk)
	s.says(piped(packed[:len(packed)-1], 1, "work", "-"), "standard input is damaged or cut off")
	s.says(piped("", 1, "work", "-"), "empty")
	s.says(piped(packed, exitUsage, "--passphrase-file", "-", "work", "-"), "both")
	s.says(piped(packed, 0, "--skip-free", "work", "-"), "work@2", "free blocks")
}

func TestExportSparesSticksAndStores(t *testing.T) {
	s := newStoreTest(t)
	disk := incompressible(1, 1<<20)
	s.Import("work", disk)
	s.check(os.CopyFS(s.path("other"), os.DirFS(s.Path)))
	packs, _ := filepath.Glob(s.path("other/packs/*"))
	s.check(os.Symlink(s.path("other/packs"), s.path("link")))
	s.check(os.Link(packs[0], s.path("hard.img")))

	const size = 2 << 30
	stick, err := os.Create(s.path("stick.img"))
	s.check(err)
	defer stick.Close()
	s.check(stick.Truncate(size))
	s.check(layout.NewTable(size).Write(stick))
	device := strings.TrimSpace(testenv.Run(t, "losetup", "--find", "--show", stick.Name()))
	defer testenv.Run(t, "losetup", "--detach", device)
	testenv.Run(t, "mke2fs", "-q", "-L", layout.StoreLabel, s.file("partition.img", nil), "4M")

	for out, says := range map[string]string{
		stick.Name():            "stick",
		device:                  "stick",
		s.path("partition.img"): "stick",
		s.path("other/keys"):    "lies in it",
		packs[0]:                "lies in it",
		s.path("link/new.img"):  "lies in it",
		s.path("hard.img"):      "a file of a store",
	} {
		s.says(s.Fail(1, "export", "work", out), says, "--yes")
		s.says(s.Fail(1, "export", "--differential", "work", out), says, "--yes")
	}
	phrase := s.file("phrase", []byte("words"))
	s.says(s.Fail(1, "export", "--passphrase-file", phrase, "work", phrase), "the passphrase file")
	if _, err := layout.ReadTable(stick); err != nil {
		t.Errorf("the stick is gone: %v", err)
	}

	for _, args := range [][]string{{"--yes", "work", stick.Name()}, {"work", stick.Name()}} {
		output, err := s.Command("export", args...).CombinedOutput()
		s.check(err)
		s.says(string(output), "replaced")
		if got, _ := os.ReadFile(stick.Name()); !bytes.Equal(got, disk) {
			t.Errorf("export %v wrote something else", args)
		}
	}
}

func TestExportKeepsThePromiseOfASuffix(t *testing.T) {
	s := newStoreTest(t)
	for name, remedy := range map[string]string{"d.img.xz": "| xz >", "d.GZ": "| gzip >", "d.qcow2.zst": "| zstd >", "d.zip": "pack that", "d.ova": ".vmdk", "d.qed": "convert"} {
		s.says(s.Fail(1, "export", "--yes", "work", s.path(name)), name, remedy)
	}
	if left, _ := os.ReadDir(s.dir); len(left) > 0 {
		t.Errorf("export left %v", left)
	}
}
