// Package teststick gives tests a stick with the small guest on it, and emulated PCs to boot it in.
package teststick

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/emulatedpc"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testguest"
)

// Parcel is the name of the guest on a stick from New.
const Parcel = "guest"

// patience bounds each wait for an emulated PC. It is meant for a very busy machine.
const patience = 6 * time.Minute

// Binary is testenv.Binary with an up-to-date system beside it.
func Binary(t testing.TB) string {
	t.Helper()
	testenv.Needs(t, testenv.QEMU)
	testenv.Make(t, "system")
	return testenv.Binary(t)
}

// New makes a stick of 2 GiB with the real commands. Its passphrase is
// testcli.Passphrase, and the result runs commands on the store in it.
func New(t testing.TB) testcli.Store {
	t.Helper()
	Binary(t)
	guest, err := testguest.Image(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	store, stick := testcli.New(t, filepath.Join(dir, "store")), filepath.Join(dir, "stick.img")
	store.Run("import", "--memory", testguest.Memory, Parcel, guest)
	store.Run("stick", "--out", stick, "--size", "2G")
	return testcli.New(t, stick)
}

// BootPartition is the FAT of a stick's image, as the -i of mtools takes it.
func BootPartition(stick string) string { return fmt.Sprint(stick, "@@", layout.BootOffset) }

// Configure replaces a stick's transpart.toml.
func Configure(t testing.TB, stick, settings string) {
	t.Helper()
	file := filepath.Join(t.TempDir(), layout.SettingsFile)
	if err := os.WriteFile(file, []byte(settings), 0o644); err != nil {
		t.Fatal(err)
	}
	testenv.Run(t, "mcopy", "-o", "-i", BootPartition(stick), file, "::")
}

// PC is an emulated PC whose methods fail the test instead of returning errors.
type PC struct {
	*emulatedpc.PC
	t     testing.TB
	guest *testguest.Console
}

// Boot switches a PC on. It loses its power when the test ends, and a failed test shows what it printed and logged.
func Boot(t testing.TB, config emulatedpc.Config) *PC {
	t.Helper()
	pc := &PC{t: t}
	pc.Must(func(ctx context.Context) (err error) {
		pc.PC, err = emulatedpc.Start(ctx, config)
		return err
	})
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the serial port:\n%s\nthe log:\n%s", tail(pc.Transcript()), tail(pc.Log()))
		}
		pc.Close()
	})
	return pc
}

func tail(text string) string {
	lines := strings.Split(strings.ReplaceAll(text, "\033", "^["), "\n")
	return strings.Join(lines[max(0, len(lines)-60):], "\n")
}

// Must runs one step with a generous time limit.
func (pc *PC) Must(step func(context.Context) error) {
	pc.t.Helper()
	ctx, stop := context.WithTimeout(pc.t.Context(), patience)
	defer stop()
	if err := step(ctx); err != nil {
		pc.t.Fatal(err)
	}
}

// See waits for a page, and returns its title and text.
func (pc *PC) See(id dialog.ID) (text string) {
	pc.t.Helper()
	pc.Must(func(ctx context.Context) error {
		page, err := pc.Await(ctx, id)
		if err != nil {
			return fmt.Errorf("waiting for the page %s: %w", id, err)
		}
		text = strings.Join(append([]string{page.Title}, page.Text...), "\n")
		return nil
	})
	return text
}

// Say is See, and then answers on the serial port.
func (pc *PC) Say(id dialog.ID, answer string) string {
	pc.t.Helper()
	text := pc.See(id)
	pc.Must(func(context.Context) error { return pc.Answer(answer) })
	return text
}

// Run answers the remaining questions as emulatedpc.PC.Begin does, and waits for the guest's shell.
func (pc *PC) Run(choices map[dialog.ID]string) {
	pc.t.Helper()
	pc.Must(func(ctx context.Context) error {
		return pc.Begin(ctx, emulatedpc.Answers{Passphrase: testcli.Passphrase, To: choices})
	})
	pc.guest = testguest.NewConsole(pc.Serial())
	pc.Must(pc.guest.Ready)
}

// Guest runs a command in the guest's shell, after Run, and returns its output.
func (pc *PC) Guest(command string) (output string) {
	pc.t.Helper()
	pc.Must(func(ctx context.Context) (err error) {
		output, err = pc.guest.Run(ctx, command)
		return err
	})
	return output
}

// Save suspends the guest, and waits until the PC is off.
func (pc *PC) Save() {
	pc.t.Helper()
	pc.Must(func(ctx context.Context) error {
		_, err := pc.Suspend(ctx)
		return err
	})
}
