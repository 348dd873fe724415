package ntfs

import (
	"bytes"
	"errors"
	"io"
	"math/bits"
	"os"
	"path/filepath"
	"testing"

	"github.com/transpart/transpart/internal/testing/testenv"
)

// Package freeblocks tests the rest: damaged, aged and fuzzed volumes.

func TestRunsAreExactlyTheClustersInUse(t *testing.T) {
	const size = 8 << 20
	folder := t.TempDir()
	path, letter := filepath.Join(folder, "volume"), bytes.Repeat([]byte("Dear owner, "), 5000)
	if err := errors.Join(os.WriteFile(path, make([]byte, size), 0o600), os.WriteFile(folder+"/letter", letter, 0o600)); err != nil {
		t.Fatal(err)
	}
	testenv.Run(t, "mkntfs", "-q", "-F", "-Q", "-L", "Café", path)
	testenv.Run(t, "ntfscp", path, folder+"/letter", "Letter.txt")
	image, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	v, err := Open(bytes.NewReader(image), size)
	if err != nil {
		t.Fatal(err)
	}
	if info, err := v.Info(); err != nil || info != (Info{Label: "Café", Major: 3, Minor: 1}) {
		t.Errorf("Info gives %+v, %v", info, err)
	}
	var head []byte
	var readErr error
	err = v.WalkFolder(v.Root(), func(file File) {
		if file.Name == "Letter.txt" {
			head, readErr = v.ReadHead(file, 5000)
		}
	})
	if err != nil || readErr != nil || !bytes.Equal(head, letter[:5000]) {
		t.Errorf("the letter starts with %.20q: %v, %v", head, err, readErr)
	}
	reader, err := v.Bitmap()
	if err != nil {
		t.Fatal(err)
	}
	bitmap, err := io.ReadAll(reader)
	left := v.Clusters() - 8*int64(len(bitmap)) // the bits past the end are set
	for _, b := range bitmap {
		left += int64(bits.OnesCount8(b))
	}
	err = errors.Join(err, v.WalkRuns(func(run Run) error {
		left -= run.Count
		return nil
	}))
	if err != nil || left != 0 {
		t.Errorf("%d clusters are in use but in no run: %v", left, err)
	}
}

func TestLogsThatWindowsWrote(t *testing.T) {
	for name, want := range map[string]LogState{"7": LogClean, "10": LogCached, "10_downgraded": LogClean, "10_large": LogCached, "empty": LogClean} {
		log := testenv.Run(t, "gzip", "-dc", testenv.Shared(t, "disks/dfir_ntfs/LogFile_"+name+".bin.gz"))
		if got := logState([]byte(log[:min(len(log), 2*maxPageSize)])); got != want {
			t.Errorf("log %s has the state %d, want %d", name, got, want)
		}
	}
}
