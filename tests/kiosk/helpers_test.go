// Package kiosk_test sets up a lab with the real commands, and boots emulated PCs in it.
package kiosk_test

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/isr/store"
)

const (
	// readingKey has all that a settings file could get wrong.
	readingKey = `“nur” lesen \ "bitte" # ü`
	// serverAddress is where an emulated PC finds the server.
	serverAddress = "192.0.2.100:7300"
	labURL        = "http://" + serverAddress
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func expect(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("no %q in:\n%s", part, text)
		}
	}
}

func writeFile(t *testing.T, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, content, 0o600))
	return path
}

// lab is a store with a reading key.
type lab struct {
	testcli.Store
	t *testing.T
	// reader are the flags that open the store with that key.
	reader []string
}

func newLab(t *testing.T) lab {
	l := lab{Store: testcli.New(t, filepath.Join(t.TempDir(), "store")), t: t}
	// An emulated PC takes long over a costly key.
	made, err := store.Open(t.Context(), l.Path, store.Options{
		Passphrase: func(bool) ([]byte, error) { return []byte(testcli.Passphrase), nil }, Create: true, CheapKey: true,
	})
	must(t, err)
	must(t, made.Close())
	l.reader = []string{"--passphrase-file", writeFile(t, []byte(readingKey+"\n"))}
	l.key("add", "--read-only", "--new-passphrase-file", l.reader[1], "kiosk")
	return l
}

// key runs a subcommand of key.
func (l lab) key(command string, args ...string) {
	l.t.Helper()
	cmd := l.Command(command, args...)
	cmd.Args = slices.Insert(cmd.Args, 1, "key")
	if output, err := cmd.CombinedOutput(); err != nil {
		l.t.Fatalf("%s: %v\n%s", cmd, err, output)
	}
}

// asKiosk returns the flags of kiosk or netboot for the parcel desk.
func (l lab) asKiosk(flags ...string) []string {
	return append(append([]string{"--url", labURL, "desk"}, l.reader...), flags...)
}
