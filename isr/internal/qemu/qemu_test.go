package qemu

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/testing/testenv"
)

func socketPair(t *testing.T) (ours, theirs *os.File) {
	t.Helper()
	ours, theirs, err := SocketPair()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { ours.Close(); theirs.Close() })
	return ours, theirs
}

// emptyPC is a machine with a blank disk.
func emptyPC(t *testing.T) Spec {
	t.Helper()
	return pcWithDisk(t, "memory", "1M")
}

// pcWithDisk is a machine whose disk is a plugin of nbdkit.
func pcWithDisk(t *testing.T, plugin ...string) Spec {
	t.Helper()
	testenv.Needs(t, testenv.QEMU)
	spec := Spec{Name: "a,b", Type: "pc-q35-7.2", CPU: "qemu64", CPUs: 1, Memory: 64 << 20}
	fd, err := unix.MemfdCreate("ram", unix.MFD_CLOEXEC)
	if err != nil {
		t.Fatal(err)
	}
	spec.RAM = os.NewFile(uintptr(fd), "ram")
	t.Cleanup(func() { spec.RAM.Close() })
	_, spec.Serial = socketPair(t)
	_, spec.Agent = socketPair(t)

	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	served := os.NewFile(uintptr(ends[0]), "server")
	spec.Disk = os.NewFile(uintptr(ends[1]), "client")
	server := exec.CommandContext(t.Context(), testenv.Tool(t, "nbdkit"), append([]string{"--single"}, plugin...)...)
	server.Stdin, server.Stdout = served, served
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { served.Close(); spec.Disk.Close(); _ = server.Wait() })
	return spec
}

func start(t *testing.T, spec Spec, jail Jail) *Process {
	t.Helper()
	p, err := Start(t.Context(), spec, jail, t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.Kill)
	return p
}

// QEMU itself is asked to open a disk, once as root to show that only its user stands in the way.
func TestUnprivilegedQEMUCannotOpenADisk(t *testing.T) {
	testenv.Needs(t, testenv.Superuser)
	image := filepath.Join(t.TempDir(), "disk.img")
	if err := os.WriteFile(image, make([]byte, 1<<20), 0o600); err != nil {
		t.Fatal(err)
	}
	device := strings.TrimSpace(testenv.Run(t, "losetup", "--find", "--show", image))
	t.Cleanup(func() { testenv.Run(t, "losetup", "--detach", device) })
	open := func(p *Process, driver, path string) error {
		return p.do(t.Context(), request{command: "blockdev-add", arguments: struct {
			Driver   string `json:"driver"`
			Node     string `json:"node-name"`
			Filename string `json:"filename"`
			ReadOnly bool   `json:"read-only"`
		}{driver, driver, path, true}})
	}

	root := start(t, emptyPC(t), Jail{})
	nobody := start(t, emptyPC(t), Jail{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}})
	for driver, path := range map[string]string{"host_device": device, "file": image} {
		if err := open(root, driver, path); err != nil {
			t.Errorf("as root: %v", err)
		}
		if err := open(nobody, driver, path); err == nil || !strings.Contains(err.Error(), "Permission denied") {
			t.Errorf("as nobody, opening %s gave %v", path, err)
		}
	}

	handed, err := os.OpenFile(device, os.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer handed.Close()
	holds := func() bool {
		return strings.Contains(testenv.Run(t, "ls", "-l", fmt.Sprintf("/proc/%d/fd", nobody.Pid())), device+"\n")
	}
	if err := nobody.Continue(t.Context()); err != nil {
		t.Fatal(err)
	}
	drive, err := nobody.Plug(t.Context(), handed, false)
	if err != nil || !holds() {
		t.Fatalf("a drive that was handed over did not arrive: %v", err)
	}
	if err := nobody.Pause(t.Context()); err != nil {
		t.Fatal(err)
	}
	if err := nobody.Unplug(t.Context(), drive); err != nil || holds() {
		t.Errorf("QEMU kept a drive that was taken away: %v", err)
	}
}

func TestFailureToStartGivesQEMUsWords(t *testing.T) {
	spec := emptyPC(t)
	spec.Type = "pc-q35-99.0"
	if _, err := Start(t.Context(), spec, Jail{}, t.TempDir()); err == nil || !strings.Contains(err.Error(), "unsupported machine type") {
		t.Errorf("got %v", err)
	}
}

func TestLiveMigrationCarriesMemory(t *testing.T) {
	const mark, offset = "carried", 32 << 20
	ctx, from, to := t.Context(), emptyPC(t), emptyPC(t)
	to.Incoming = true
	source, target := start(t, from, Jail{}), start(t, to, Jail{})
	if _, err := from.RAM.WriteAt([]byte(mark), offset); err != nil {
		t.Fatal(err)
	}
	// A suspend that came before must not leave memory out of the stream.
	var devices strings.Builder
	if err := source.SaveDevices(ctx, &devices); err != nil || strings.Contains(devices.String(), mark) {
		t.Fatalf("saving the devices alone: %v", err)
	}
	if err := source.Continue(ctx); err != nil {
		t.Fatal(err)
	}
	move(ctx, t, source, target)
	got := make([]byte, len(mark))
	if _, err := to.RAM.ReadAt(got, offset); err != nil || string(got) != mark {
		t.Errorf("the target has %q, %v", got, err)
	}
}

func TestClockIsReadAfterTheAgentAnswers(t *testing.T) {
	ours, agent := socketPair(t)
	set := make(chan error)
	go func() { set <- SetClock(ours) }()
	requests := bufio.NewScanner(agent)
	number := func() string {
		testenv.Await(t, requests.Scan)
		return regexp.MustCompile(`\d+`).FindString(requests.Text())
	}
	id := number()
	answered := fmt.Sprint(time.Now().UnixNano())
	fmt.Fprintf(agent, "noise\n{\"return\": {}}\n{\"return\": -1}\n{\"return\": %s}\n", id)
	if told := number(); told < answered || !strings.Contains(requests.Text(), "guest-set-time") {
		t.Errorf("the agent answered at %s, and got %s", answered, requests.Text())
	}
	if err := testenv.Receive(t, set); err != nil {
		t.Error(err)
	}
}
