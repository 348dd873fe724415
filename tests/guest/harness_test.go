// Package guest_test runs real guests under the transpart command.
package guest_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/creack/pty"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testguest"
)

const (
	parcelName = "work"
	patience   = 10 * time.Minute
)

// parcel is a store with the one parcel of a test.
type parcel struct {
	t     testing.TB
	ctx   context.Context
	store string
	env   []string
}

func newParcel(t testing.TB) *parcel {
	testenv.Needs(t, testenv.QEMU)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	dir := t.TempDir()
	return &parcel{t, ctx, filepath.Join(dir, "store"),
		[]string{"TRANSPART_PASSPHRASE=" + testcli.Passphrase, "PATH=" + os.Getenv("PATH"), "HOME=" + dir}}
}

// ok fails the test on an error.
func (p *parcel) ok(err error) {
	p.t.Helper()
	if err != nil {
		p.t.Fatal(err)
	}
}

func (p *parcel) command(verb string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(p.ctx, testenv.Binary(p.t), append([]string{verb, "--store", p.store}, args...)...)
	cmd.Env = p.env
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// exits runs a command that must end with status, and returns all that it printed.
func (p *parcel) exits(status int, verb string, args ...string) string {
	p.t.Helper()
	cmd := p.command(verb, args...)
	output, err := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != status {
		p.t.Fatalf("%s: %v, want status %d\n%s", cmd, err, status, output)
	}
	return string(output)
}

func (p *parcel) do(verb string, args ...string) string {
	p.t.Helper()
	return p.exits(0, verb, args...)
}

func (p *parcel) importGuest(image func(context.Context) (string, error), memory string) {
	p.t.Helper()
	path, err := image(p.ctx)
	p.ok(err)
	p.do("import", "--memory", memory, parcelName, path)
}

// storeSize returns the bytes in the store's files.
func (p *parcel) storeSize() int64 {
	size, err := strconv.ParseInt(strings.Fields(testenv.Run(p.t, "du", "--bytes", "--summarize", p.store))[0], 10, 64)
	p.ok(err)
	return size
}

// export returns the parcel's disk as a raw file.
func (p *parcel) export() string {
	p.t.Helper()
	disk := filepath.Join(p.t.TempDir(), "disk.img")
	p.do("export", parcelName, disk)
	return disk
}

// rootOf names a disk's root filesystem for e2fsprogs.
func rootOf(disk string) string { return fmt.Sprintf("%s?offset=%d", disk, testguest.RootOffset) }

// shared is a store whose version 2 is the small guest, suspended with a
// variable set in its shell. Tests copy it, since a resume is quicker than a boot.
var shared struct {
	sync.Mutex
	dir string
}

const remembered = "only-in-memory"

func TestMain(m *testing.M) {
	status := m.Run()
	os.RemoveAll(shared.dir)
	os.Exit(status)
}

// suspendedParcel also lets its test run beside others, since a guest keeps only one core busy.
func suspendedParcel(t *testing.T) *parcel {
	t.Parallel()
	shared.Lock()
	defer shared.Unlock()
	p := newParcel(t)
	if shared.dir != "" {
		testenv.Run(t, "cp", "-a", filepath.Join(shared.dir, "store"), p.store)
		return p
	}
	p.importGuest(testguest.Image, testguest.Memory)
	g := p.run(parcelName).ready()
	g.shell("secret=" + remembered)
	g.suspend()
	dir, err := os.MkdirTemp("", "suspended")
	p.ok(err)
	shared.dir = dir
	testenv.Run(t, "cp", "-a", p.store, dir)
	return p
}

// guest is a running `transpart run`.
type guest struct {
	*parcel
	*testguest.Console
	cmd      *exec.Cmd
	messages *testguest.Console // standard error
	ended    chan struct{}
}

func (p *parcel) runCommand(args ...string) *exec.Cmd {
	return p.command("run", append([]string{"--network", "none"}, args...)...)
}

// run starts the guest on pipes.
func (p *parcel) run(args ...string) *guest { return p.start(p.runCommand(args...)) }

func (p *parcel) start(cmd *exec.Cmd) *guest {
	input, err := cmd.StdinPipe()
	p.ok(err)
	output, printed := io.Pipe()
	messages, said := io.Pipe()
	cmd.Stdout, cmd.Stderr = printed, said
	g := &guest{parcel: p, cmd: cmd, Console: testguest.NewConsole(output, input), messages: testguest.NewConsole(messages, nil)}
	p.ok(cmd.Start())
	return g.watch(printed, said)
}

// runOnTerminal starts the guest as a person would, and also returns their terminal.
func (p *parcel) runOnTerminal(args ...string) (*guest, *os.File) {
	cmd := p.runCommand(args...)
	terminal, err := pty.Start(cmd)
	p.ok(err)
	p.t.Cleanup(func() { terminal.Close() })
	console := testguest.NewConsole(terminal, terminal)
	return (&guest{parcel: p, cmd: cmd, Console: console, messages: console}).watch(), terminal
}

func (g *guest) watch(outputs ...io.Closer) *guest {
	g.ended = make(chan struct{})
	go func() {
		defer close(g.ended)
		_ = g.cmd.Wait() // the status is in ProcessState
		for _, output := range outputs {
			output.Close()
		}
	}()
	g.t.Cleanup(func() {
		g.kill()
		if g.t.Failed() {
			g.t.Logf("%s said:\n%s", g.cmd, g.messages.Transcript())
		}
	})
	return g
}

func (g *guest) kill() {
	_ = g.cmd.Process.Kill() // it may have ended
	<-g.ended
}

func (g *guest) ready() *guest {
	g.t.Helper()
	g.ok(g.Ready(g.ctx))
	return g
}

// shell returns the output of a command that must succeed in the guest.
func (g *guest) shell(command string) string {
	g.t.Helper()
	output, err := g.Run(g.ctx, command)
	g.ok(err)
	return output
}

func (g *guest) expect(command, want string) {
	g.t.Helper()
	if got := g.shell(command); got != want {
		g.t.Errorf("in the guest, %q printed %q, want %q", command, got, want)
	}
}

// says waits for a message.
func (g *guest) says(text string) {
	g.t.Helper()
	_, err := g.messages.WaitFor(g.ctx, text)
	g.ok(err)
}

func (g *guest) endsWith(status int) {
	g.t.Helper()
	<-g.ended
	if got := g.cmd.ProcessState; got.ExitCode() != status {
		g.t.Fatalf("run ended with %v, want status %d", got, status)
	}
}

func (g *guest) suspend() {
	g.t.Helper()
	g.ok(g.cmd.Process.Signal(syscall.SIGTERM))
	g.endsWith(0)
}

func (g *guest) powerOff() {
	g.t.Helper()
	g.ok(g.Type("poweroff\n"))
	g.endsWith(0)
}

// qemu returns the process number of the guest's QEMU.
func (g *guest) qemu() int {
	g.t.Helper()
	pid, err := strconv.Atoi(strings.TrimSpace(testenv.Run(g.t, "pgrep", "--parent", fmt.Sprint(g.cmd.Process.Pid), "qemu")))
	g.ok(err)
	return pid
}

// eventually waits for a condition.
func (p *parcel) eventually(what string, holds func() bool) {
	p.t.Helper()
	for !holds() {
		select {
		case <-p.ctx.Done():
			p.ok(errors.New("gave up waiting until " + what))
		case <-time.After(100 * time.Millisecond):
		}
	}
}

func contains(t testing.TB, text string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			t.Errorf("%q is missing from:\n%s", want, text)
		}
	}
}
