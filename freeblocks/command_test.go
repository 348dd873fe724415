package freeblocks

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/creack/pty"
	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/testing/testenv"
)

// Other programs read this JSON, so its names are spelled out here.
func TestCommandPrintsJSON(t *testing.T) {
	disk := partitioned(t, 8*mib, 512, "label:dos;2048,8192,82", map[int64]image{2048: smallSwap(t)})
	expect := func(want string, options ...string) {
		t.Helper()
		before := contentsOf(t, disk)
		output := testenv.Run(t, testenv.Binary(t), append([]string{"scan", "--json", string(disk)}, options...)...)
		squeeze := strings.NewReplacer(" ", "", "\n", "", "\t", "", string(disk), "DISK").Replace
		if squeeze(output) != squeeze(want) || !bytes.Equal(before, contentsOf(t, disk)) {
			t.Errorf("the disk has changed, or got %s\nwant %s", output, want)
		}
	}
	const lends = `{"veto": null, "volumes": [{"disk": "DISK", "partition": 1, "type": "swap", "verdict": "lend", "reason": "", "message": "", "free_bytes": 4190208}],`
	expect(lends + `"extents": [], "total_bytes": 0}`)
	expect(lends+`"extents": [{"disk": "DISK", "offset": 1052672, "length": 4190208}], "total_bytes": 4190208}`, "--min-extent", "1M")

	disk.write(t, mib+4086, []byte("S1SUSPEND"))
	expect(fmt.Sprintf(`{"veto": {%[1]s}, "volumes": [{"disk": "DISK", "partition": 1, "type": "swap", "verdict": "refuse", %[1]s, "free_bytes": 0}],
		"extents": [], "total_bytes": 0}`,
		`"reason": "hibernated", "message": "Linux is asleep (hibernated), as seen on partition 1 of DISK (swap). Start Linux, shut it down fully, and boot the stick then;
		if no Linux uses that swap any more, ask the PC's owner to delete it or make it anew."`), "--min-extent", "1M")
}

func TestCommandRefusesBadInput(t *testing.T) {
	disk := string(smallSwap(t))
	must(t, os.Symlink(disk, disk+".link"))
	for _, c := range []struct {
		args []string
		exit int
		clue string
	}{
		{nil, 2, "DISK"},
		{[]string{"--min-extent", "lots", disk}, 2, "lots"},
		{[]string{"--max-extents", "0", disk}, 2, "1 or more"},
		{[]string{"--key-file", disk + ".absent", disk}, 1, "cannot read the key file"},
		{[]string{"--key-file", t.TempDir(), disk}, 1, "cannot read the key file"},
		{[]string{"--key-file", keyFile(t, ""), disk}, 1, "is empty"},
		{[]string{"--key-file", string(blank(t, 9*mib)), disk}, 1, "too large"},
		{[]string{"--ask-key", string(inLUKS(t, smallSwap(t), luks1))}, 1, "no terminal"},
		{[]string{disk + ".absent"}, 1, "check the name"},
		{[]string{t.TempDir()}, 1, "neither a disk nor an image"},
		{[]string{disk, disk + ".link"}, 1, "give it once"},
	} {
		output, err := testenv.Command(t, testenv.Binary(t), append([]string{"scan"}, c.args...)...).Output()
		exit, failed := errors.AsType[*exec.ExitError](err)
		if !failed {
			t.Errorf("%v gives %v", c.args, err)
		} else if exit.ExitCode() != c.exit || !bytes.Contains(exit.Stderr, []byte(c.clue)) || len(output) > 0 {
			t.Errorf("%v gives %v: %s%s", c.args, err, output, exit.Stderr)
		}
	}
}

func TestCommandTakesKeyFiles(t *testing.T) {
	const binaryKey = "\xff\x00 random\n"
	disk := inLUKS(t, smallSwap(t), luks1)
	testenv.Run(t, "cryptsetup", append(strings.Fields(cryptsetup + "luksAddKey")[1:], "--key-file", keyFile(t, ownersKey), string(disk), keyFile(t, binaryKey))...)
	wrong := filepath.Join(folderWith(t, map[string][]byte{"old, wrong": []byte("guess")}), "old, wrong")
	for key, want := range map[string]string{
		ownersKey: "swap in luks", ownersKey + "\n": "swap in luks", "\uFEFF" + ownersKey + "\r\n": "swap in luks", binaryKey: "swap in luks",
		ownersKey + " ": "nothing: encrypted",
	} {
		table := testenv.Run(t, testenv.Binary(t), "scan", "--key-file", wrong, "--key-file", keyFile(t, key), string(disk))
		if !strings.Contains(table, want) || strings.Contains(table, ownersKey) {
			t.Errorf("%q gives:\n%s", key, table)
		}
	}
}

func TestCommandAsksForKeys(t *testing.T) {
	disk := inLUKS(t, smallSwap(t), luks1)
	for last, want := range map[string]string{ownersKey: "swap in luks", "": "nothing: encrypted"} {
		cmd := testenv.Command(t, testenv.Binary(t), "scan", "--ask-key", string(disk))
		terminal, err := pty.Start(cmd)
		must(t, err)
		defer terminal.Close()
		screen := bufio.NewReader(terminal)
		var shown string
		for _, typed := range []string{"guess", last} {
			for asked := false; !asked; asked = strings.HasSuffix(shown, "go on without:") {
				text, err := screen.ReadString(':')
				must(t, err)
				shown += text
			}
			testenv.Until(t, "the echo is off", func() bool {
				state, err := unix.IoctlGetTermios(int(terminal.Fd()), unix.TCGETS)
				return err == nil && state.Lflag&unix.ECHO == 0
			})
			fmt.Fprintln(terminal, typed)
		}
		rest, _ := io.ReadAll(screen) // it ends with an error when the command does
		must(t, cmd.Wait())
		if shown += string(rest); !strings.Contains(shown, want) || !strings.Contains(shown, "no key that was given") || strings.Contains(shown, "guess") {
			t.Error(shown)
		}
	}
}

func TestCommandRefusesAMountedImage(t *testing.T) {
	disk := smallExt(t, 16*mib)
	expect := func(want string) {
		t.Helper()
		if table := testenv.Run(t, testenv.Binary(t), "scan", string(disk)); !strings.Contains(table, want) {
			t.Errorf("no %q in:\n%s", want, table)
		}
	}
	expect("can be borrowed, in")
	// A read-only mount leaves no mark on the disk.
	disk.mounted(t, "mount -o ro", func(string) { expect("nothing: in-use") })
}
