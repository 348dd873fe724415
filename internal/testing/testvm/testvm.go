// Package testvm boots Debian's kernel in QEMU, for tests that need what the
// machine they run on may lack or must not risk: the device-mapper, md RAID,
// swap and hibernation. The machine has no network.
package testvm

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testguest"
	"github.com/transpart/transpart/internal/tools/debian"
)

// patience is for one step under emulation on a loaded machine.
const patience = 10 * time.Minute

// Config describes a machine.
type Config struct {
	Disks []Disk
	// Modules are loaded at boot, beside the disks' drivers and ext4.
	Modules   []string
	MemoryMiB int // 512 if zero
	// DefaultKernel boots Debian's default kernel instead of the appliance's, which has no md-linear.
	DefaultKernel bool
	// Bare leaves the machine with busybox alone, and so able to hibernate.
	// Otherwise it sees /usr read-only, with every installed tool, and /share.
	Bare bool
	// WakeFrom is the device with a hibernation image to resume, and WakeOffset
	// the page where a swap file on it starts.
	WakeFrom   string
	WakeOffset int64
}

// BorrowModules returns what a borrowed device needs, and more.
func BorrowModules(more ...string) []string {
	return append([]string{"dm_mod", "dm_mirror", "dm_crypt", "ecb", "xts", "aesni_intel"}, more...)
}

// VM is a running machine with a shell. It is destroyed when the test ends.
type VM struct {
	Console *testguest.Console
	// Share is the folder that the machine has as /share.
	Share string

	qemu   *exec.Cmd
	exited chan struct{}
}

// Inside reports whether this process runs in a test machine.
func Inside() bool { return os.Getenv("TRANSPART_TEST_VM") != "" }

// Boot starts a machine and waits for its shell.
func Boot(t testing.TB, config Config) *VM {
	t.Helper()
	testenv.Needs(t, testenv.QEMU)
	find := debian.Kernel
	if config.DefaultKernel {
		find = debian.DefaultKernel
	}
	kernel, err := find(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	vm := &VM{Share: t.TempDir(), exited: make(chan struct{})}
	initramfs := filepath.Join(t.TempDir(), "initramfs")
	writeInitramfs(t, kernel, config.modules(), initramfs)
	vm.start(t, append(config.arguments(vm.Share), "-kernel", kernel.Image, "-initrd", initramfs))

	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	// A machine that resumes is past its greeting.
	if config.WakeFrom == "" {
		_, err = vm.Console.WaitFor(ctx, "The test machine is ready.")
	}
	if err = cmp.Or(err, vm.Console.Ready(ctx)); err != nil {
		t.Fatal(err)
	}
	return vm
}

func (c Config) modules() []string {
	modules := []string{"virtio_pci", "crc32c_generic", "ext4"}
	if !c.Bare {
		modules = append(modules, "9pnet_virtio", "9p")
	}
	for _, disk := range c.Disks {
		modules = append(modules, disk.modules()...)
	}
	return slices.Concat(modules, c.Modules)
}

func (c Config) arguments(share string) []string {
	commandLine := "console=ttyS0 quiet loglevel=2 panic=-1 nokaslr mitigations=off init_on_alloc=0 no_timer_check " +
		"cryptomgr.notests rcupdate.rcu_expedited=1 audit=0 lsm=capability tsc=reliable"
	args := []string{"-nodefaults", "-no-reboot", "-display", "none", "-serial", "stdio",
		"-accel", "tcg", "-machine", "q35", "-cpu", "max,la57=off", "-m", fmt.Sprint(cmp.Or(c.MemoryMiB, 512))}
	for i, disk := range c.Disks {
		args = append(args, disk.arguments(i)...)
	}
	if !c.Bare {
		commandLine += " tools=1"
		args = append(args, "-virtfs", "local,mount_tag=usr,security_model=none,readonly=on,multidevs=remap,path=/usr",
			"-virtfs", "local,mount_tag=share,security_model=none,path="+escaped(share))
	}
	if c.WakeFrom != "" {
		commandLine += fmt.Sprintf(" wake_from=%s wake_offset=%d", c.WakeFrom, c.WakeOffset)
	}
	return append(args, "-append", commandLine)
}

func (vm *VM) start(t testing.TB, args []string) {
	t.Helper()
	vm.qemu = exec.Command(testenv.Tool(t, "qemu-system-x86_64"), args...)
	vm.qemu.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	input, err := vm.qemu.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	output, serial, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer serial.Close()
	vm.qemu.Stdout, vm.qemu.Stderr = serial, serial
	if err := vm.qemu.Start(); err != nil {
		t.Fatal(err)
	}
	vm.Console = testguest.NewConsole(output, input)
	go func() {
		defer close(vm.exited)
		_ = vm.qemu.Wait() // a failure shows on the console
	}()
	t.Cleanup(func() {
		vm.CutPower()
		output.Close()
	})
}

// Try runs one line in the machine's shell. It returns what was printed, and
// an error unless the line exited 0.
func (vm *VM) Try(t testing.TB, line string) (string, error) {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	return vm.Console.Run(ctx, line)
}

// Run runs lines in turn and returns what the last printed. It fails the test
// unless each exits 0.
func (vm *VM) Run(t testing.TB, lines ...string) (output string) {
	t.Helper()
	for _, line := range lines {
		var err error
		if output, err = vm.Try(t, line); err != nil {
			t.Fatal(err)
		}
	}
	return output
}

// Install copies a program into the machine's memory, from where it starts
// much faster than from /share, and returns its path there.
func (vm *VM) Install(t testing.TB, program string) string {
	t.Helper()
	testenv.Run(t, "cp", program, vm.Share)
	name := filepath.Base(program)
	vm.Run(t, "/usr/bin/dd bs=4M if=/share/"+name+" of=/tmp/"+name+" && chmod +x /tmp/"+name)
	return "/tmp/" + name
}

// RunTest runs the calling top-level test once more in the machine, where
// Inside is true, and fails if it fails there.
func (vm *VM) RunTest(t *testing.T) {
	t.Helper()
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	output := vm.Run(t, fmt.Sprintf("%s -test.v -test.run '^%s$'", vm.Install(t, self), regexp.QuoteMeta(t.Name())))
	if !strings.Contains(output, "--- PASS: "+t.Name()) {
		t.Fatalf("the test did not run in the machine:\n%s", output)
	}
	t.Log(output)
}

// Stop types a line that turns the machine off, and waits until it is off.
func (vm *VM) Stop(t testing.TB, line string) {
	t.Helper()
	if err := vm.Console.Type(line + "\n"); err != nil {
		t.Fatal(err)
	}
	select {
	case <-vm.exited:
	case <-time.After(patience):
		t.Fatalf("the machine is still on after %q:\n%s", line, vm.Console.Transcript())
	}
}

// PowerOff writes what is cached to the disks and turns the machine off. It unmounts nothing.
func (vm *VM) PowerOff(t testing.TB) {
	t.Helper()
	vm.Stop(t, "/busybox/poweroff -f")
}

// CutPower ends the machine at once. The disks keep what had reached them.
func (vm *VM) CutPower() {
	_ = vm.qemu.Process.Kill() // it may be off already
	<-vm.exited
}
