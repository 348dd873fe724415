package lab_test

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
)

// host is a network namespace, which lasts as long as a process that sleeps in it.
type host struct {
	t       testing.TB
	pid     int
	address string
}

func start(t testing.TB, cmd *exec.Cmd, flags uintptr) (stop func()) {
	t.Helper()
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: flags, Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		t.Fatalf("%s (network namespaces need root): %v", cmd, err)
	}
	stop = func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}
	t.Cleanup(stop)
	return stop
}

func newHost(t testing.TB, address string) host {
	testenv.Needs(t, testenv.Superuser)
	cmd := testenv.Command(t, "sleep", "infinity")
	start(t, cmd, syscall.CLONE_NEWNET)
	return host{t, cmd.Process.Pid, address}
}

func (h host) enter() []string {
	return []string{testenv.Tool(h.t, "nsenter"), fmt.Sprintf("--net=/proc/%d/ns/net", h.pid)}
}

func (h host) command(tool string, args ...string) *exec.Cmd {
	enter := h.enter()
	return testenv.Command(h.t, enter[0], append([]string{enter[1], testenv.Tool(h.t, tool)}, args...)...)
}

// batch gives ip or tc its commands, one a line.
func (h host) batch(tool, format string, values ...any) {
	h.t.Helper()
	cmd := h.command(tool, "-batch", "-")
	cmd.Stdin = strings.NewReader(fmt.Sprintf(format+"\n", values...))
	if output, err := cmd.CombinedOutput(); err != nil {
		h.t.Fatalf("%s: %v\n%s", cmd, err, output)
	}
}

// limit slows what leaves an interface to so many Mbit/s.
func (h host) limit(device string, rate float64) {
	h.batch("tc", "qdisc replace dev %s root tbf rate %.0fkbit burst 80k latency 40ms", device, rate*1000)
}

// sent is the kernel's count of the bytes that have left the host.
func (h host) sent() int64 {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/dev", h.pid))
	must(h.t, err)
	_, counters, _ := strings.Cut(string(text), "eth0:")
	bytes, err := strconv.ParseInt(strings.Fields(counters)[8], 10, 64)
	must(h.t, err)
	return bytes
}

// inside runs do on a thread in the host's namespace.
func (h host) inside(do func()) {
	own, err := os.Open("/proc/thread-self/ns/net")
	must(h.t, err)
	defer own.Close()
	other, err := os.Open(fmt.Sprintf("/proc/%d/ns/net", h.pid))
	must(h.t, err)
	defer other.Close()
	runtime.LockOSThread()
	must(h.t, unix.Setns(int(other.Fd()), unix.CLONE_NEWNET))
	do()
	must(h.t, unix.Setns(int(own.Fd()), unix.CLONE_NEWNET))
	runtime.UnlockOSThread()
}

// room is a server and some PCs on a switch, with no way out.
type room struct {
	t      testing.TB
	server host
	pcs    []host
}

// newRoom limits the server's link to serverRate Mbit/s, and each PC's, both
// ways, to pcRate unless that is 0.
func newRoom(t testing.TB, pcs int, serverRate, pcRate float64) room {
	hub := newHost(t, "")
	hub.batch("ip", "link add br0 type bridge\nlink set br0 up")
	hosts := make([]host, 1+pcs)
	for i := range hosts {
		hosts[i] = newHost(t, fmt.Sprint("192.0.2.", 1+i))
		port := fmt.Sprint("port", i)
		hub.batch("ip", "link add %s type veth peer name eth0 netns %d\nlink set %[1]s master br0 up", port, hosts[i].pid)
		hosts[i].batch("ip", "address add %s/24 dev eth0\nlink set eth0 up\nlink set lo up", hosts[i].address)
		if i > 0 && pcRate > 0 {
			hosts[i].limit("eth0", pcRate)
			hub.limit(port, pcRate)
		}
	}
	hosts[0].limit("eth0", serverRate)
	return room{t, hosts[0], hosts[1:]}
}

// serve starts the real command, and returns how to kill it.
func (r room) serve(s testcli.Store, flags ...string) (kill func()) {
	kill = start(r.t, s.Under(r.server.enter()...).Command("serve", append(flags, "--listen", ":7300")...), 0)
	r.awaitListener(7300)
	return kill
}

func (r room) awaitListener(port int) {
	eventually(r.t, "the server listens", func() bool {
		four, _ := os.ReadFile(fmt.Sprintf("/proc/%d/net/tcp", r.server.pid))
		six, _ := os.ReadFile(fmt.Sprintf("/proc/%d/net/tcp6", r.server.pid))
		both := string(four) + string(six)
		return strings.Contains(both, fmt.Sprintf(":%04X 00000000:0000 0A", port)) ||
			strings.Contains(both, fmt.Sprintf(":%04X %032d:0000 0A", port, 0))
	})
}

// attach starts attach in the swarm on each of the PCs, and does not wait.
func (r room) attach(s testcli.Store, pcs []host, args ...string) []*testcli.Attached {
	s.Path = "http://" + r.server.address + ":7300"
	attached := make([]*testcli.Attached, len(pcs))
	for i, pc := range pcs {
		attached[i] = s.Under(pc.enter()...).Start("attach", true, append([]string{"--discard", "--swarm", pc.address + ":7301"}, args...)...)
	}
	return attached
}
