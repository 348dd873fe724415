// Package attach tests `transpart attach` from outside, with other people's NBD clients.
package attach

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
)

const mib = 1 << 20

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func noise(seed byte, length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// newStore has the parcel "disk", whose second half is zeros.
func newStore(t *testing.T, dir string, size int) (testcli.Store, []byte) {
	disk := append(noise(1, size/2), make([]byte, size-size/2)...)
	s := testcli.New(t, filepath.Join(dir, "store"))
	s.Import("disk", disk)
	return s, disk
}

func versions(t *testing.T, s testcli.Store) int {
	t.Helper()
	var log []json.RawMessage
	must(t, json.Unmarshal([]byte(s.Run("log", "--json", "disk")), &log))
	return len(log)
}

func expectDisk(t *testing.T, what string, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		t.Fatalf("%s has the wrong content", what)
	}
}

func expectText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

func copyOut(t *testing.T, a *testcli.Attached) []byte {
	return []byte(testenv.Run(t, "nbdcopy", a.URI(), "-"))
}

func copyIn(t *testing.T, a *testcli.Attached, disk []byte) {
	path := filepath.Join(t.TempDir(), "in")
	must(t, os.WriteFile(path, disk, 0o600))
	testenv.Run(t, "nbdcopy", "--flush", path, a.URI())
}

func TestChangesBecomeOneVersion(t *testing.T) {
	s, before := newStore(t, t.TempDir(), 16*mib+512)
	a := s.Attach("--checkpoint=20ms", "disk")
	want := slices.Clone(before)
	for round := range 3 {
		offset, checkpoints := 7*mib+round*mib+100, a.Status().Checkpoints
		testenv.Run(t, "qemu-io", "-f", "raw", "-d", "unmap", a.URI(), "-c", "write -P 90 "+strconv.Itoa(offset)+" 70000", "-c", "discard 1M 1M")
		copy(want[offset:], bytes.Repeat([]byte{90}, 70000))
		clear(want[mib : 2*mib])
		a.Until("a checkpoint is made", func() bool { return a.Status().Checkpoints > checkpoints })
	}
	expectDisk(t, "the served disk", copyOut(t, a), want)
	if stats := a.Stop(); stats.Version != 2 || stats.UnsavedBytes != 0 || stats.BytesWritten == 0 || stats.Hits+stats.Misses == 0 {
		t.Errorf("the figures are %+v", stats)
	}
	expectText(t, a.Output(), "Saved disk@2.", "Hit ratio")
	if _, err := os.Lstat(a.Socket); !errors.Is(err, fs.ErrNotExist) || versions(t, s) != 2 {
		t.Errorf("%d versions, and the socket: %v", versions(t, s), err)
	}
	expectDisk(t, "the new version", s.Export("disk"), want)
	expectDisk(t, "the old version", s.Export("disk@1"), before)
}

func TestNoVersionWithoutAChange(t *testing.T) {
	s, disk := newStore(t, t.TempDir(), 4*mib)
	same := s.Attach("disk")
	copyIn(t, same, disk)
	expectText(t, testenv.Run(t, testenv.Binary(t), "status", "--control", same.Control), "disk@1", "A crash now would lose")
	expectText(t, testenv.Run(t, testenv.Binary(t), "suspend", "--control", same.Control), "disk@1 is unchanged.")
	same.Wait()

	discarding := s.Attach("--discard", "disk")
	copyIn(t, discarding, noise(2, len(disk)))
	expectDisk(t, "the served disk", copyOut(t, discarding), noise(2, len(disk)))
	discarding.Stop()
	if count := versions(t, s); count != 1 {
		t.Errorf("%d versions", count)
	}
	expectDisk(t, "the parcel", s.Export("disk"), disk)
}

func TestACacheSmallerThanTheChanges(t *testing.T) {
	s, disk := newStore(t, t.TempDir(), 48*mib)
	a := s.Attach("--cache-size=4M", "disk")
	expectDisk(t, "the served disk", copyOut(t, a), disk)
	want := noise(3, len(disk))
	copyIn(t, a, want)
	expectDisk(t, "the changed disk", copyOut(t, a), want)
	if stats := a.Stop(); stats.CachedBytes > 4*mib || versions(t, s) != 2 {
		t.Errorf("%d versions, with %+v", versions(t, s), stats)
	}
	expectDisk(t, "the new version", s.Export("disk"), want)
}

func TestAProfileIsLearnedAndOutlivesVersions(t *testing.T) {
	s, _ := newStore(t, t.TempDir(), 32*mib)
	readSome := func(a *testcli.Attached) {
		client := a.Dial()
		for _, offset := range []int64{9 * mib, mib, 14 * mib} {
			must(t, client.Read(make([]byte, 4096), offset))
		}
	}
	first := s.Attach("--discard", "--prefetch=profile", "disk")
	readSome(first)
	if stats := first.Stop(); stats.Misses != 3 {
		t.Errorf("without a profile: %+v", stats)
	}
	s.Import("disk", noise(4, 32*mib))
	second := s.Attach("--prefetch=profile", "disk")
	second.Until("the profile is fetched", func() bool { return second.Status().PrefetchedBytes >= 3*64<<10 })
	readSome(second)
	if stats := second.Stop(); stats.Misses != 0 || stats.CachedBytes > mib {
		t.Errorf("with a profile: %+v", stats)
	}
}

func TestTheRestIsCopiedInBehindTheGuest(t *testing.T) {
	s, disk := newStore(t, t.TempDir(), 64*mib)
	a := s.Attach("disk")
	a.Until("the cache has all the data", func() bool { return a.Status().CachedBytes == 32*mib })
	expectDisk(t, "the served disk", copyOut(t, a), disk)
	if stats := a.Stop(); stats.Misses != 0 {
		t.Errorf("the figures are %+v", stats)
	}
}

func TestRefusals(t *testing.T) {
	s, _ := newStore(t, t.TempDir(), mib)
	a := s.Attach("disk")
	dir := t.TempDir()
	file := filepath.Join(dir, "file")
	must(t, os.WriteFile(file, []byte("precious"), 0o600))
	attach := func(code int, socket string, args ...string) string {
		return s.Fail(code, "attach", append([]string{"--cache", dir, "--socket", socket}, args...)...)
	}
	free := filepath.Join(dir, "socket")
	expectText(t, attach(1, free, "disk"), strconv.Itoa(a.Process.Pid))
	expectText(t, attach(1, free, "dusk"), "dusk")
	expectText(t, attach(1, a.Socket, "--discard", "disk"), "another program is using")
	expectText(t, attach(1, file, "--discard", "disk"), "is not a socket")
	expectText(t, attach(1, free, "--discard", "--cache-size=1K", "disk"), "needs at least")
	expectText(t, attach(2, free, "--checkpoint=-1s", "disk"), "negative")
	expectText(t, attach(2, free, "--discard", "--durability=flush", "disk"), "--discard")
	if entries, _ := os.ReadDir(dir); len(entries) != 1 || entries[0].Name() != "file" {
		t.Errorf("the folder now has %v", entries)
	}
	a.Stop()
}

func TestAFullStoreRefusesWritesAndSavesTheRest(t *testing.T) {
	s := testcli.New(t, filepath.Join(testenv.SmallFilesystem(t, 40*mib), "store"))
	want, data := make([]byte, 64*mib), noise(5, 64*mib)
	s.Import("disk", want)
	a := s.Attach("disk")
	client, written := a.Dial(), 0
	for ; ; written += mib / 4 {
		err := client.Write(data[written:][:mib/4], int64(written))
		if errors.Is(err, syscall.ENOSPC) {
			break
		}
		must(t, err)
	}
	a.Stop()
	expectText(t, a.Output(), "nearly full", "the store is full", "prune")
	if copy(want, data[:written]); written < 30*mib {
		t.Errorf("only %d bytes fitted", written)
	}
	expectDisk(t, "the saved disk", s.Export("disk"), want)
}

func TestABadChunkIsAnErrorAndNeverWrongData(t *testing.T) {
	s, disk := newStore(t, t.TempDir(), 4*mib)
	must(t, filepath.WalkDir(s.Path, func(path string, _ fs.DirEntry, err error) error {
		if data, _ := os.ReadFile(path); len(data) > mib {
			data[len(data)/2] ^= 4
			return os.WriteFile(path, data, 0o600)
		}
		return err
	}))
	a := s.Attach("disk")
	client, failures := a.Dial(), 0
	for offset, got := 0, make([]byte, 64<<10); offset < len(disk); offset += len(got) {
		if err := client.Read(got, int64(offset)); errors.Is(err, syscall.EIO) {
			failures++
		} else {
			expectDisk(t, "a good chunk", got, disk[offset:][:len(got)])
		}
	}
	if a.Stop(); failures != 1 {
		t.Errorf("%d chunks failed", failures)
	}
	expectText(t, a.Output(), "reading the disk at byte", "verify")
}
