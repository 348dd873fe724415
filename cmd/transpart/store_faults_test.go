package main

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func (s storeTest) packs() []string {
	packs, _ := filepath.Glob(filepath.Join(s.Path, "packs", "*[0-9a-f]"))
	return packs
}

// killWhen kills a command as soon as a condition holds. The command runs in
// short slices and is judged while stopped, so it seldom slips past the condition.
func (s storeTest) killWhen(condition func(pid int) bool, command string, args ...string) {
	s.t.Helper()
	cmd := s.Command(command, args...)
	s.check(cmd.Start())
	defer func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}()
	for {
		const stopped = 5 // CLD_STOPPED
		var event unix.Siginfo
		s.check(cmd.Process.Signal(syscall.SIGSTOP))
		s.check(unix.Waitid(unix.P_PID, cmd.Process.Pid, &event, unix.WSTOPPED|unix.WEXITED|unix.WNOWAIT, nil))
		if event.Code != stopped {
			s.t.Logf("%s ended before it could be killed", command)
			return
		}
		if condition(cmd.Process.Pid) {
			return
		}
		s.check(cmd.Process.Signal(syscall.SIGCONT))
		time.Sleep(time.Millisecond)
	}
}

// writesInto reports whether a process has written to a file that it has open in a folder.
func writesInto(pid int, folder string) bool {
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
	return slices.ContainsFunc(descriptors, func(descriptor string) bool {
		var info unix.Stat_t
		path, _ := os.Readlink(descriptor)
		return filepath.Dir(path) == folder && unix.Stat(descriptor, &info) == nil && info.Blocks > 0
	})
}

func TestKilledCommandsAreHarmless(t *testing.T) {
	s := newStoreTest(t)
	first := incompressible(1, 32<<20)
	image := s.file("first.img", first)
	s.killWhen(func(int) bool { return len(s.packs()) >= 2 }, "import", "work", image)
	s.Run("verify")
	s.Run("import", "work", image)
	if _, size := s.listing(); size > 33<<20 {
		t.Errorf("after a killed import, 32 MiB take %d bytes", size)
	}

	backup := s.at("backup")
	s.killWhen(func(int) bool { return len(backup.packs()) >= 6 }, "push", backup.Path, "work")
	sent := backup.packs()
	s.Run("push", backup.Path, "work")
	if kept := slices.DeleteFunc(backup.packs(), func(pack string) bool { return !slices.Contains(sent, pack) }); len(kept) < 2 {
		t.Errorf("the second push kept %d of the first one's %d packs", len(kept), len(sent))
	}
	backup.holds("work", first)

	second := bytes.Clone(first)
	for offset := 0; offset < len(second); offset += 128 << 10 {
		clear(second[offset:][:64<<10])
	}
	s.Import("work", second)
	count := len(s.packs())
	s.killWhen(func(int) bool { return len(s.packs()) > count }, "prune", "--keep", "1")
	s.Run("verify")
	s.Run("prune")
	if _, size := s.listing(); size > 17<<20 {
		t.Errorf("after a killed prune and another, 16 MiB take %d bytes", size)
	}
	s.holds("work", second)

	out := s.file("exports/work.img", []byte("an earlier export"))
	s.killWhen(func(pid int) bool { return writesInto(pid, filepath.Dir(out)) }, "export", "work", out)
	if left, _ := os.ReadDir(filepath.Dir(out)); len(left) != 1 {
		t.Errorf("a killed export left %v", left)
	}
	if got, _ := os.ReadFile(out); string(got) != "an earlier export" && !bytes.Equal(got, second) {
		t.Error("a killed export left half a file")
	}
}

func TestASecondWriterIsToldWhoHoldsTheParcel(t *testing.T) {
	s := newStoreTest(t)
	disk := incompressible(1, 1<<20)
	s.Import("work", disk)
	attached := s.Attach("work")
	for _, second := range [][]string{{"rollback", "work@1"}, {"remove", "work"}, {"prune"}} {
		s.says(s.Fail(1, second[0], second[1:]...), "parcel work is in use", "attach", fmt.Sprint("pid ", attached.Process.Pid))
	}
	s.holds("work", disk)
	attached.Kill()
	locks, _ := filepath.Glob(filepath.Join(s.Path, "locks", "*"))
	if len(locks) != 1 {
		t.Fatalf("the dead holder left the locks %v", locks)
	}
	s.check(os.WriteFile(locks[0], []byte("damaged"), 0o644))
	s.Run("rollback", "work@1")
}

func TestALongSessionDoesNotFillItsStick(t *testing.T) {
	const chunk, stickSize = 64 << 10, 40 << 20
	s := newStoreTest(t).stickImage("stick.img", stickSize)
	model := make([]byte, 10<<20)
	s.Import("work", model)
	attached := s.Attach("--durability", "flush", "work")
	disk, random := attached.Dial(), rand.NewChaCha8([32]byte{})
	for written := 0; written < 3*stickSize; written += chunk {
		offset := int(random.Uint64()%uint64(len(model)/chunk)) * chunk
		_, _ = random.Read(model[offset:][:chunk])
		s.check(disk.Write(model[offset:][:chunk], int64(offset)))
		if written%(2<<20) == 0 {
			s.check(disk.Flush())
		}
	}
	if stats := attached.Stop(); stats.BytesWritten < 2*stickSize {
		t.Errorf("only %d bytes went to the stick", stats.BytesWritten)
	}
	s.says(s.Run("verify"), "versions: 2")
	s.holds("work", model)
}

func TestAKilledImportGoesOn(t *testing.T) {
	s := newStoreTest(t)
	disk := incompressible(1, 24<<20)
	killed := s.Command("import", "work", "-")
	pipe, err := killed.StdinPipe()
	s.check(err)
	s.check(killed.Start())
	_, err = pipe.Write(disk[:22<<20])
	s.check(err)
	// verify reads only the packs that the head names.
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); {
		if report, _ := s.Command("verify", "--json").Output(); regexp.MustCompile(`"bytes": [1-9]`).Match(report) {
			break
		}
	}
	s.check(killed.Process.Kill())
	_ = killed.Wait()
	stored := s.packs()
	s.says(s.Run("verify"), "versions: 0")
	s.says(s.Run("import", "work", s.file("disk.img", disk)), "work@1")
	if !slices.ContainsFunc(s.packs(), func(pack string) bool { return slices.Contains(stored, pack) }) {
		t.Errorf("all %d packs were written again", len(stored))
	}
	if _, size := s.listing(); size > 25<<20 {
		t.Errorf("24 MiB take %d bytes", size)
	}
	s.holds("work", disk)
}
