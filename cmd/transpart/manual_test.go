package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/testing/testenv"
)

func TestBashCompletes(t *testing.T) {
	const script = `source <("$0" completion bash); COMP_WORDS=("$0" "$@"); COMP_CWORD=$#; _transpart "$0"; echo "${COMPREPLY[*]}"`
	for typed, want := range map[string]string{
		"ru":                       "run",
		"comp":                     "completion",
		"completion ":              "bash fish zsh",
		"run --cd":                 "--cdrom",
		"run --display ":           "auto fullscreen none window",
		"run --display = w":        "window",
		"run --display =":          "auto fullscreen none window",
		"run --display=n":          "--display=none",
		"set --cpu x86-64-v2":      "x86-64-v2 x86-64-v2-aes",
		"run --store ":             "",
		"run --store set --emu":    "--emulate",
		"run --emulate --network ": "nat none",
		"run work ":                "",
		"nonsense ":                "",
	} {
		args := append([]string{"-c", script, testenv.Binary(t)}, strings.Split(typed, " ")...)
		if got := strings.TrimSpace(testenv.Run(t, "bash", args...)); got != want {
			t.Errorf("%q completes to %q, want %q", typed, got, want)
		}
	}
}

func TestHelpAndVersion(t *testing.T) {
	for _, c := range []struct {
		line   string
		status int
		want   string
	}{
		{"", exitUsage, "To begin:"},
		{"help", 0, "To begin:"},
		{"help run", 0, "--network=MODE Connect the guest to this PC's networks through NAT, or unplug its cable. One of: nat, none. The default is nat."},
		{"key add --help", 0, "--read-only"},
		{"borrow -h", 0, "--min-size=SIZE"},
		{"--version", 0, "transpart "},
		{"improt", exitUsage, `"import"`},
	} {
		var stdout, stderr strings.Builder
		cmd := testenv.Command(t, testenv.Binary(t), strings.Fields(c.line)...)
		cmd.Stdout, cmd.Stderr = &stdout, &stderr
		err := cmd.Run()
		printed, silent := &stdout, &stderr
		if c.status != 0 {
			printed, silent = silent, printed
		}
		if cmd.ProcessState.ExitCode() != c.status || silent.Len() > 0 || !strings.Contains(strings.Join(strings.Fields(printed.String()), " "), c.want) {
			t.Errorf("%q: %v, want status %d and %q\nstdout: %s\nstderr: %s", c.line, err, c.status, c.want, &stdout, &stderr)
		}
	}
}

func TestManPageFormatsWithoutWarnings(t *testing.T) {
	page := filepath.Join(t.TempDir(), "transpart.1")
	if err := os.WriteFile(page, []byte(testenv.Run(t, testenv.Binary(t), "man")), 0o644); err != nil {
		t.Fatal(err)
	}
	groff := testenv.Tool(t, "groff")
	if warnings, err := testenv.Command(t, groff, "-man", "-Tascii", "-ww", "-z", page).CombinedOutput(); err != nil || len(warnings) > 0 {
		t.Errorf("groff: %v\n%s", err, warnings)
	}
	text := strings.Join(strings.Fields(testenv.Run(t, groff, "-man", "-Tascii", "-P-cbou", page)), " ")
	for _, want := range []string{"run ", "--cdrom", "One of: nat, none.", "TRANSPART_PASSPHRASE"} {
		if !strings.Contains(text, want) {
			t.Errorf("the page lacks %q", want)
		}
	}
}
