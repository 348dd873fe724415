package attach

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
)

func TestWritesGetThroughThoughOthersFillTheCachesFilesystem(t *testing.T) {
	t.Parallel()
	s, disk := newStore(t, t.TempDir(), 48*mib)
	cache := testenv.SmallFilesystem(t, 96*mib)
	a := s.Attach("--cache", cache, "--prefetch=off", "disk")
	client := a.Dial()
	copy(disk, noise(2, 40*mib))
	for offset := 0; offset < 40*mib; offset += mib / 2 {
		if offset > 20*mib { // it takes whatever the cache gives back
			testenv.Fill(t, cache)
		}
		must(t, client.Write(disk[offset:][:mib/2], int64(offset)))
	}
	copy(disk[100:], "less than a sector")
	must(t, client.Write(disk[100:150], 100))
	expectDisk(t, "the served disk", copyOut(t, a), disk)

	must(t, os.Remove(filepath.Join(cache, testenv.Filler)))
	copy(disk, noise(3, 40*mib))
	must(t, client.Write(disk[:40*mib], 0))
	copyOut(t, a)
	if stats := a.Stop(); stats.CachedBytes < 40*mib {
		t.Errorf("the cache did not grow again: %+v", stats)
	}
	expectDisk(t, "the saved disk", s.Export("disk"), disk)
}

func TestARangeZeroedWithNoHoleHasItsRoom(t *testing.T) {
	t.Parallel()
	data := noise(5, 64*mib)
	for _, args := range [][]string{{"disk"}, {"--discard", "--cache-size=32M", "disk"}} {
		s := testcli.New(t, filepath.Join(testenv.SmallFilesystem(t, 48*mib), "store"))
		s.Import("disk", make([]byte, len(data)))
		a := s.Attach(args...)
		client := a.Dial()
		must(t, client.Zero(0, 16*mib, true))
		var err error
		for offset := 16 * mib; err == nil; offset += mib / 4 {
			err = client.Write(data[offset:][:mib/4], int64(offset))
		}
		if tooMuch := client.Zero(56*mib, 8*mib, true); !errors.Is(err, syscall.ENOSPC) || !errors.Is(tooMuch, syscall.ENOSPC) {
			t.Fatalf("%v: filling the rest gave %v, and one more range %v", args, err, tooMuch)
		}
		for offset := 0; offset < 16*mib; offset += mib {
			must(t, client.Write(data[offset:][:mib], int64(offset)))
		}
		expectDisk(t, "the range", copyOut(t, a)[:16*mib], data[:16*mib])
		a.Stop()
	}
}
