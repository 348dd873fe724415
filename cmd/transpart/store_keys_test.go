package main

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/creack/pty"

	"github.com/transpart/transpart/internal/testing/testenv"
)

// key returns all that a subcommand of key prints, which must exit with the given code.
func (s storeTest) key(code int, subcommand string, args ...string) string {
	s.t.Helper()
	cmd := s.Command("key", args...)
	cmd.Args = slices.Insert(cmd.Args, 2, subcommand)
	output, err := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != code {
		s.t.Fatalf("%s: %v, want exit status %d\n%s", cmd, err, code, output)
	}
	return string(output)
}

// converse runs a command on a terminal. It waits for each prompt, and types the line that follows it.
func (s storeTest) converse(cmd *exec.Cmd, promptsAndLines ...string) string {
	s.t.Helper()
	terminal, err := pty.StartWithAttrs(cmd, nil, &syscall.SysProcAttr{Setsid: true, Setctty: true})
	s.check(err)
	defer terminal.Close()
	var shown strings.Builder
	for turn := range slices.Chunk(promptsAndLines, 2) {
		for !strings.HasSuffix(shown.String(), turn[0]) {
			if _, err := io.CopyN(&shown, terminal, 1); err != nil {
				s.t.Fatalf("it did not ask %q:\n%s", turn[0], &shown)
			}
		}
		_, err = terminal.WriteString(turn[1] + "\n")
		s.check(err)
	}
	_, _ = io.Copy(&shown, terminal) // ends with EIO
	if err := cmd.Wait(); err != nil {
		s.t.Fatalf("%v:\n%s", err, &shown)
	}
	return shown.String()
}

func TestUpgradeAndKeysFromFormat1ThroughTheCommands(t *testing.T) {
	s := newStoreTest(t)
	s.check(os.CopyFS(s.Path, os.DirFS(filepath.Join(testenv.Root(), "isr/store/testdata/format-1"))))
	owner, kiosk := "--passphrase-file="+s.file("owner", []byte("golden café")), s.file("kiosk", []byte("golden kiosk"))
	recovery := s.Run("recovery-key", owner)
	s.says(s.Fail(0, "push", owner, s.path("backup"), "work"), "Your recovery key does not open the other store")
	before, _ := s.listing()
	s.says(s.Fail(1, "upgrade", owner), "older sticks, kiosks", "--yes")
	if after, _ := s.listing(); after != before {
		t.Errorf("without consent the store went from\n%s\nto\n%s", before, after)
	}
	s.says(s.Fail(0, "upgrade", owner, "--yes"), "older sticks, kiosks", "format 2 now", "kiosk, recovery")

	change := "--new-passphrase-file=" + s.file("new", []byte("a new one"))
	s.says(s.Fail(1, "passwd", owner, change, "--keep-key", "kiosk="+kiosk), "nothing was changed", "--drop-key recovery")
	s.Fail(2, "passwd", owner, change, "--keep-key", "kiosk")
	shown := s.converse(s.Command("passwd", owner, change), "[enter] ", "d", "[enter] ", "", "key recovery: ", strings.TrimSpace(recovery))
	s.says(shown, "The passphrase is changed", "The key kiosk is dropped")
	rescued := "--passphrase-file=" + s.file("recovery", []byte(recovery))
	s.says(s.key(0, "list", rescued), "Signer", "Format 2")
	s.says(s.key(0, "remove", "--passphrase-file", s.path("new"), "recovery"), "The printed recovery key no longer opens")
}

func TestABackupOpensWithTheRecoveryKey(t *testing.T) {
	s, disk := newStoreTest(t), incompressible(1, 4096)
	s.Import("work", disk)
	recovery := "--passphrase-file=" + s.file("recovery", []byte(s.Run("recovery-key")))
	lines := strings.Split(strings.TrimSpace(s.key(0, "add", "--read-only", "--random", "kiosk")), "\n")
	kiosk := "--passphrase-file=" + s.file("kiosk", []byte(lines[len(lines)-1]))
	s.Run("verify", kiosk)

	backup, pulled := s.at("backup"), s.at("pulled")
	s.Run("push", backup.Path, "work")
	if backup.Run("export", recovery, "work", "-") != string(disk) {
		t.Error("the disk differs")
	}
	s.says(backup.Fail(1, "list", kiosk), "wrong passphrase", "recovery key")
	pulled.Run("pull", s.Path, "work")
	if output := pulled.Fail(1, "list", recovery); strings.Contains(output, "recovery key") {
		t.Errorf("it points to a key that is not there: %s", output)
	}
}
