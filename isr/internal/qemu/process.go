package qemu

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// windowEnv keeps SDL within the sandbox. Without an address it would start a
// D-Bus, and the sandbox kills a QEMU that starts anything. Nor has it a GPU.
var windowEnv = []string{"DBUS_SESSION_BUS_ADDRESS=disabled:", "SDL_RENDER_DRIVER=software", "SDL_FRAMEBUFFER_ACCELERATION=0"}

// Jail says with what rights QEMU runs.
type Jail struct {
	Root       string              // a folder to change root to, or ""
	Credential *syscall.Credential // nil keeps the caller's
	Env        []string            // the whole environment
	// XAuthority, if set, holds the X server's cookies, which QEMU's user may not be able to read where they are.
	XAuthority *os.File
}

// Find returns the path of QEMU as seen from inside the jail.
func (j Jail) Find() (string, error) {
	if j.Root == "" {
		if path, err := exec.LookPath(Program); err == nil {
			return path, nil
		}
	}
	path := filepath.Join("/usr/bin", Program)
	if _, err := os.Stat(filepath.Join(j.Root, path)); err != nil {
		return "", fmt.Errorf("%s is not installed: install QEMU 7.2 or later (on Debian, the package qemu-system-x86)", Program)
	}
	return path, nil
}

// Process is a running QEMU. Its methods may be called concurrently.
type Process struct {
	process  *os.Process
	monitor  *monitor
	log      tail
	emulated bool

	done   chan struct{}
	waited error // set before done is closed
}

// Start starts QEMU with the guest paused. dir is a folder that only the caller can enter.
func Start(ctx context.Context, spec Spec, jail Jail, dir string) (*Process, error) {
	program, err := jail.Find()
	if err != nil {
		return nil, err
	}
	socket := filepath.Join(dir, "monitor")
	defer os.Remove(socket)
	listener, err := listen(socket)
	if err != nil {
		return nil, err
	}
	line := spec.commandLine(listener)
	env := slices.Concat(windowEnv, jail.Env)
	if jail.XAuthority != nil {
		env = append(env, fmt.Sprintf("XAUTHORITY=/proc/self/fd/%d", line.inherit(jail.XAuthority)))
	}

	p := &Process{emulated: !spec.KVM, done: make(chan struct{})}
	cmd := exec.Command(program, line.args...)
	cmd.Dir, cmd.Env, cmd.ExtraFiles, cmd.Stdout, cmd.Stderr = "/", env, line.files, &p.log, &p.log
	// In a session of its own, QEMU does not get the terminal's Ctrl-C, which must suspend it.
	cmd.SysProcAttr = &syscall.SysProcAttr{Chroot: jail.Root, Credential: jail.Credential, Setsid: true, Pdeathsig: syscall.SIGKILL}
	started := make(chan error)
	go p.own(cmd, started)
	err = <-started
	// QEMU now has the only listener, so its death ends the handshake.
	listener.Close()
	if err != nil {
		return nil, fmt.Errorf("starting %s: %w", program, err)
	}
	defer context.AfterFunc(ctx, p.Kill)()
	if p.monitor, err = connect(socket); err != nil {
		p.Kill()
		return nil, errors.Join(ctx.Err(), p.Failure())
	}
	return p, nil
}

// own starts QEMU and waits for it on one thread, since the kernel sends the
// parent-death signal when the starting thread ends.
func (p *Process) own(cmd *exec.Cmd, started chan<- error) {
	runtime.LockOSThread() // never unlocked: the thread's lost privileges end with it
	err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
	if err == nil {
		err = cmd.Start()
	}
	p.process = cmd.Process
	started <- err
	if err == nil {
		p.waited = cmd.Wait()
		close(p.done)
	}
}

func listen(path string) (*os.File, error) {
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	if err != nil {
		return nil, err
	}
	listener.SetUnlinkOnClose(false)
	defer listener.Close()
	return listener.File()
}

// Pid returns QEMU's process number.
func (p *Process) Pid() int { return p.process.Pid }

// Version returns QEMU's version, such as "7.2.22".
func (p *Process) Version() string { return p.monitor.qmp.Version.String() }

// Done is closed when QEMU has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// PoweredOff waits until QEMU has ended, and reports whether the guest turned it off.
func (p *Process) PoweredOff() bool {
	<-p.done
	<-p.monitor.closed
	return p.monitor.poweredOff
}

// Restarted is PoweredOff for a guest that ended by asking for a restart.
func (p *Process) Restarted() bool { return p.PoweredOff() && p.monitor.restarted }

// Failure waits until QEMU has ended, and describes that with its last words.
func (p *Process) Failure() error {
	<-p.done
	how := "exit status 0"
	if p.waited != nil {
		how = p.waited.Error()
	}
	if words := p.log.String(); words != "" {
		return fmt.Errorf("QEMU ended (%s): %s", how, words)
	}
	return fmt.Errorf("QEMU ended (%s)", how)
}

// Kill ends QEMU and waits for that. QEMU holds no written data of its own.
func (p *Process) Kill() {
	_ = p.process.Kill() // fails only if it has ended already
	<-p.done
}

// tail keeps the end of what is written to it.
type tail struct {
	mu   sync.Mutex
	text []byte
}

func (t *tail) Write(data []byte) (int, error) {
	const limit = 2000
	t.mu.Lock()
	defer t.mu.Unlock()
	t.text = append(t.text, data...)
	t.text = t.text[max(0, len(t.text)-limit):]
	return len(data), nil
}

func (t *tail) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return strings.TrimSpace(strings.ReplaceAll(string(t.text), Program+": ", ""))
}
