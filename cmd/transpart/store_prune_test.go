package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
)

func TestADryRunShowsWhatWouldGo(t *testing.T) {
	s := newStoreTest(t)
	for seed := range byte(3) {
		s.Import("work", incompressible(seed, 2<<20))
	}
	before, _ := s.listing()
	foreseen := s.Run("prune", "--keep", "1", "--dry-run")
	s.says(foreseen, "Would remove work@1. It is from 20", "Would remove work@2.", "imported", "Would free about 4 MiB")
	for _, flag := range []string{"--keep-daily", "--keep-weekly", "--keep-monthly"} {
		s.says(s.Run("prune", flag, "1", "--dry-run"), "work@1", "work@2")
		s.says(s.Fail(2, "prune", flag, "0"), flag+" must be at least 1")
	}
	s.says(s.Run("prune", "--keep", "2", "--keep-daily", "1", "--dry-run"), "work@1", "about 2 MiB")
	if after, _ := s.listing(); after != before || strings.Contains(foreseen, "work@3") {
		t.Errorf("it said:\n%s\nand the store changed from:\n%s\nto:\n%s", foreseen, before, after)
	}
	s.says(s.Run("prune", "--keep", "1"), "Removed work@1. It is from 20", "Removed work@2.", "Freed 4 MiB")
}

func TestRoomIsFreedWhereThereIsNone(t *testing.T) {
	first := incompressible(1, 8<<20)
	interleaved := slices.Clone(first) // no pack of the first version is wholly dead
	for offset := 0; offset < len(first); offset += 128 << 10 {
		interleaved[offset]++
	}
	for name, c := range map[string]struct {
		second  []byte
		ballast bool
		drive   func(testing.TB, int64) string
		command []string
	}{
		"repacking":              {interleaved, true, testenv.SmallFilesystem, []string{"prune", "--keep", "1"}},
		"repacking as root":      {interleaved, true, smallExt4, []string{"prune", "--keep", "1"}},
		"prune without ballast":  {incompressible(2, 8<<20), false, testenv.SmallFilesystem, []string{"prune", "--keep", "1"}},
		"remove without ballast": {incompressible(2, 8<<20), false, testenv.SmallFilesystem, []string{"remove", "work@1"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			drive := c.drive(t, 64<<20)
			s := storeTest{testcli.New(t, filepath.Join(drive, "store")), t, drive}
			s.Import("work", first)
			s.Import("work", c.second)
			if !c.ballast {
				s.check(os.Remove(filepath.Join(s.Path, "ballast")))
			}
			testenv.Fill(t, drive)
			var before, after unix.Statfs_t
			s.check(unix.Statfs(drive, &before))
			s.says(s.Run(c.command[0], c.command[1:]...), "Removed work@1.", "Freed")
			s.Run("verify")
			s.holds("work", c.second)
			if s.check(unix.Statfs(drive, &after)); int64(after.Bfree-before.Bfree)*after.Bsize < 3<<20 {
				t.Errorf("%d blocks were free, and now %d are", before.Bfree, after.Bfree)
			}
		})
	}
}

// smallExt4 keeps a fifth for root, and so reports no room even when root has some.
func smallExt4(t testing.TB, size int64) string {
	image, dir := filepath.Join(t.TempDir(), "drive"), t.TempDir()
	testenv.Run(t, "mkfs.ext4", "-q", "-b", "4096", "-m", "20", image, fmt.Sprint(size>>10, "k"))
	testenv.Run(t, "mount", "-o", "loop", image, dir)
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	return dir
}

func TestTheLogTellsWhatRemovingAVersionFrees(t *testing.T) {
	s := newStoreTest(t)
	shared := incompressible(1, 1<<20)
	s.Import("work", slices.Concat(shared, incompressible(2, 3<<20)))
	s.Import("work", slices.Concat(incompressible(3, 2<<20), shared))
	s.says(s.Run("log", "work"), "ALONE", " 3 MiB", " 2 MiB")
	var log []struct {
		Alone int64 `json:"alone_bytes"`
	}
	s.check(json.Unmarshal([]byte(s.Run("log", "--json", "work")), &log))
	_, before := s.listing()
	s.Run("remove", "work@1")
	if _, after := s.listing(); max(before-after-log[0].Alone, log[0].Alone-before+after) > 4096 {
		t.Errorf("it held %d bytes alone, and its removal freed %d", log[0].Alone, before-after)
	}
}
