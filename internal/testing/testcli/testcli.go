// Package testcli runs the real transpart command on a store, for tests and benchmarks.
package testcli

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/disk/nbdclient"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testguest"
	"github.com/transpart/transpart/isr/control"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

// Passphrase opens every store of this package.
const Passphrase = "a passphrase for tests"

// patience bounds each wait, with room for a loaded machine.
const patience = 5 * time.Minute

// Store is a store's location, as --store takes it.
type Store struct {
	Path   string
	t      testing.TB
	binary string
	prefix []string
}

// New returns a store at path, which the first import creates.
func New(t testing.TB, path string) Store { return Store{Path: path, t: t, binary: testenv.Binary(t)} }

// Under returns the store with its commands run by a program that execs them, such as nsenter.
func (s Store) Under(prefix ...string) Store {
	s.prefix = prefix
	return s
}

// For returns the same store for a subtest.
func (s Store) For(t testing.TB) Store {
	s.t = t
	return s
}

// Command returns a command on the store that has not been started. It cannot run for ever.
func (s Store) Command(command string, args ...string) *exec.Cmd {
	line := slices.Concat(s.prefix, []string{s.binary, command, "--store", s.Path}, args)
	cmd := testenv.Command(s.t, line[0], line[1:]...)
	cmd.Env = append(os.Environ(), "TRANSPART_PASSPHRASE="+Passphrase)
	return cmd
}

// Run returns the standard output of a command that must succeed.
func (s Store) Run(command string, args ...string) string {
	s.t.Helper()
	cmd := s.Command(command, args...)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		s.t.Fatalf("%s: %v\n%s%s", cmd, err, output, &stderr)
	}
	return string(output)
}

// Fail returns all that a command prints, which must exit with the given code.
func (s Store) Fail(code int, command string, args ...string) string {
	s.t.Helper()
	cmd := s.Command(command, args...)
	output, err := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != code {
		s.t.Fatalf("%s: %v, want exit status %d\n%s", cmd, err, code, output)
	}
	return string(output)
}

// Import adds a raw disk. A store that it has to make in a new folder gets a
// cheap key, since the usual one would be most of what each later command costs.
func (s Store) Import(name string, disk []byte) {
	s.t.Helper()
	if _, err := os.Stat(s.Path); errors.Is(err, os.ErrNotExist) && filepath.IsAbs(s.Path) && s.prefix == nil {
		made, err := store.Open(s.t.Context(), s.Path, store.Options{
			Create: true, CheapKey: true, Passphrase: func(bool) ([]byte, error) { return []byte(Passphrase), nil },
		})
		must(s.t, err)
		must(s.t, made.Close())
	}
	path := filepath.Join(s.t.TempDir(), "disk.raw")
	must(s.t, os.WriteFile(path, disk, 0o600))
	s.Run("import", name, path)
	must(s.t, os.Remove(path))
}

// Export returns a version's disk.
func (s Store) Export(ref string) []byte {
	s.t.Helper()
	path := filepath.Join(s.t.TempDir(), "disk.raw")
	s.Run("export", ref, path)
	disk, err := os.ReadFile(path)
	must(s.t, err)
	must(s.t, os.Remove(path))
	return disk
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Attached is a running `transpart attach`. It is killed when the test ends.
type Attached struct {
	Socket, Control string
	Process         *os.Process
	Console         *testguest.Console // of a guest

	t      testing.TB
	stats  string
	cmd    *exec.Cmd
	output output
	exited chan struct{}
}

type output struct {
	sync.Mutex
	text []byte
}

func (o *output) Write(p []byte) (int, error) {
	o.Lock()
	defer o.Unlock()
	o.text = append(o.text, p...)
	return len(p), nil
}

// Attach starts attach with a new cache, and waits for its socket.
func (s Store) Attach(args ...string) *Attached {
	s.t.Helper()
	a := s.Start("attach", true, args...)
	a.Until("its socket exists", a.Serves)
	return a
}

// Start starts attach, run or receive with a new cache: with a socket if it is to
// serve a disk, and else with the guest's console.
func (s Store) Start(command string, disk bool, args ...string) *Attached {
	s.t.Helper()
	dir := s.t.TempDir()
	a := &Attached{
		Socket: filepath.Join(dir, "nbd"), Control: filepath.Join(dir, "control"), stats: filepath.Join(dir, "stats"),
		t: s.t, exited: make(chan struct{}),
	}
	paths := []string{"--cache", filepath.Join(dir, "cache"), "--control", a.Control, "--stats", a.stats}
	if disk {
		paths = append(paths, "--socket", a.Socket)
	}
	a.cmd = s.Command(command, append(paths, args...)...)
	a.cmd.Stdout, a.cmd.Stderr = &a.output, &a.output
	if !disk {
		a.cmd.Args = append(a.cmd.Args, "--display", "none", "--network", "none")
		keys, errKeys := a.cmd.StdinPipe()
		screen, printed, errScreen := os.Pipe()
		must(s.t, errors.Join(errKeys, errScreen))
		defer printed.Close()
		s.t.Cleanup(func() { screen.Close() })
		a.cmd.Stdout, a.Console = printed, testguest.NewConsole(screen, keys)
	}
	must(s.t, a.cmd.Start())
	a.Process = a.cmd.Process
	go func() {
		_ = a.cmd.Wait() // Wait judges the exit status
		close(a.exited)
	}()
	s.t.Cleanup(a.Kill)
	return a
}

// Serves reports whether the NBD socket exists.
func (a *Attached) Serves() bool {
	_, err := os.Stat(a.Socket)
	return err == nil
}

// Until waits for a condition, and fails the test if the command exits first.
func (a *Attached) Until(what string, condition func() bool) {
	a.t.Helper()
	for deadline := time.After(patience); !condition(); {
		select {
		case <-time.After(2 * time.Millisecond):
			continue
		case <-a.exited:
		case <-deadline:
		}
		a.t.Fatalf("gave up waiting until %s; attach said:\n%s", what, a.Output())
	}
}

// URI is the disk's address for other tools.
func (a *Attached) URI() string { return "nbd+unix:///?socket=" + a.Socket }

// Dial opens a connection, which closes with the test.
func (a *Attached) Dial() *nbdclient.Client {
	a.t.Helper()
	client, err := nbdclient.Dial("unix", a.Socket)
	must(a.t, err)
	context.AfterFunc(testenv.Context(a.t), func() { _ = client.Close() }) // also ends a request that gets no answer
	return client
}

// Status asks for the session's figures.
func (a *Attached) Status() session.Stats {
	a.t.Helper()
	stats, err := control.Client(a.Control).Status(testenv.Context(a.t))
	must(a.t, err)
	return stats
}

// Output is all that the command has printed so far.
func (a *Attached) Output() string {
	a.output.Lock()
	defer a.output.Unlock()
	return string(a.output.text)
}

// Kill sends SIGKILL and waits for the end.
func (a *Attached) Kill() {
	_ = a.Process.Kill() // it may be gone
	<-a.exited
}

// Stop sends SIGTERM and waits.
func (a *Attached) Stop() session.Stats {
	a.t.Helper()
	must(a.t, a.Process.Signal(syscall.SIGTERM))
	return a.Wait()
}

// ExitCode waits for the end.
func (a *Attached) ExitCode() int {
	select {
	case <-a.exited:
	case <-time.After(patience):
		_ = a.Process.Signal(syscall.SIGQUIT) // shows where it hangs
		<-a.exited
	}
	return a.cmd.ProcessState.ExitCode()
}

// Wait expects exit status 0, and returns what --stats wrote.
func (a *Attached) Wait() (stats session.Stats) {
	a.t.Helper()
	if a.ExitCode() != 0 {
		a.t.Fatalf("attach ended with %v:\n%s", a.cmd.ProcessState, a.Output())
	}
	data, err := os.ReadFile(a.stats)
	must(a.t, err)
	must(a.t, json.Unmarshal(data, &stats))
	return stats
}
