package guest_test

import (
	"bufio"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testguest"
)

func TestQEMUHasNoPrivilegesAndNoneOfOurFiles(t *testing.T) {
	p := suspendedParcel(t)
	cache := t.TempDir()
	g := p.run("--cache", cache, parcelName).ready()
	proc := fmt.Sprint("/proc/", g.qemu())
	contains(t, testenv.Run(t, "cat", proc+"/status"),
		"Uid:\t65534\t65534\t65534\t65534", "Gid:\t65534\t", "CapEff:\t0000000000000000", "NoNewPrivs:\t1", "Seccomp:\t2")
	if environment := testenv.Run(t, "cat", proc+"/environ"); strings.Contains(environment, "PASSPHRASE") {
		t.Errorf("QEMU was given %q", environment)
	}
	harmless := regexp.MustCompile(`^(/dev/(null|kvm|urandom)|/memfd:|socket:|pipe:|anon_inode:)`)
	for target := range strings.Lines(testenv.Run(t, "find", proc+"/fd", "-type", "l", "-printf", `%l\n`)) {
		if !harmless.MatchString(target) {
			t.Errorf("QEMU has %s open", target)
		}
	}
}

func TestOrdinaryUserRunsAGuest(t *testing.T) {
	const user = 54321
	p := suspendedParcel(t)
	home := filepath.Dir(p.store)
	testenv.Run(t, "cp", testenv.Binary(t), home)
	testenv.Run(t, "chown", "-R", fmt.Sprint(user), filepath.Dir(home))
	cmd := p.runCommand(parcelName)
	cmd.Path, cmd.Dir = filepath.Join(home, "transpart"), home
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: user, Gid: user}}
	g := p.start(cmd).ready()
	g.expect("echo $secret", remembered)
	g.suspend()
}

func TestGuestFromTheConsoleResumesInAWindow(t *testing.T) {
	p := suspendedParcel(t)
	contains(t, p.exits(1, "run", "--display", "window", parcelName), "DISPLAY")
	server := exec.CommandContext(p.ctx, testenv.Tool(t, "Xvfb"), "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", "1024x768x24")
	announced, err := server.StdoutPipe()
	p.ok(err)
	p.ok(server.Start())
	t.Cleanup(func() { p.ok(server.Process.Signal(syscall.SIGTERM)); _ = server.Wait() })
	number, err := bufio.NewReader(announced).ReadString('\n')
	p.ok(err)
	display := "DISPLAY=:" + strings.TrimSpace(number)
	p.env = append(p.env, display)

	g := p.run(parcelName).ready()
	testenv.Run(t, "env", display, testenv.Tool(t, "xdotool"), "search", "--sync", "--onlyvisible", "--name", parcelName, "windowfocus", "--sync")
	p.eventually("keys reach the shell on the guest's screen", func() bool {
		testenv.Run(t, "env", display, "xdotool", "type", "--delay", "50", "\rtouch /tmp/typed\r")
		return strings.Contains(g.shell("ls /tmp"), "typed")
	})
	g.suspend()
}

func TestUSBDriveCarriesFiles(t *testing.T) {
	p := suspendedParcel(t)
	drive := filepath.Join(t.TempDir(), "drive.img")
	testenv.Run(t, "mkfs.vfat", "-C", drive, "4096")
	g := p.run("--drive", drive, parcelName).ready()
	g.shell("modprobe -a xhci_pci usb_storage sd_mod vfat nls_cp437 nls_ascii; until [ -b /dev/sda ]; do usleep 100000; done")
	g.shell("mount -t vfat /dev/sda /mnt && echo $secret >/mnt/note && umount /mnt")
	g.suspend()
	contains(t, testenv.Run(t, "mtype", "-i", drive, "::note"), remembered)
	p.run(parcelName).ready().shell("while [ -b /dev/sda ]; do usleep 100000; done")
}

func TestNetworkCableFollowsTheFlag(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "from the host") }))
	defer server.Close()
	p := suspendedParcel(t)
	g := p.start(p.command("run", parcelName)).ready()
	contains(t, g.shell("modprobe virtio_net; ifconfig eth0 up; udhcpc -n -q -t 100 -T 1 -s /bin/true"), "lease of 10.0.2.15")
	g.expect("ifconfig eth0 10.0.2.15; wget -q -O - "+strings.Replace(server.URL, "127.0.0.1", "10.0.2.2", 1), "from the host")
	g.suspend()
	p.run(parcelName).ready().shell("until grep -q 0 /sys/class/net/eth0/carrier; do usleep 100000; done")
}

func TestLongSetWaitsForTheNextBoot(t *testing.T) {
	testenv.Long(t)
	p := suspendedParcel(t)
	contains(t, p.do("set", parcelName, "--memory", "256M", "--cpus", "2", "--cpu", "x86-64-v1", "--devices", "sata"), "256 MiB", "powered off")
	const hardware = `nproc; awk '/MemTotal/ { print ($2 > 196608) }' /proc/meminfo; grep -cw aes /proc/cpuinfo; grep -o '^/dev/.da1' /proc/mounts`
	g := p.run(parcelName).ready()
	g.expect("echo $secret; "+hardware, remembered+"\n1\n0\n1\n/dev/vda1")
	g.suspend()

	g = p.run("--cold-boot", parcelName).ready()
	g.expect("echo $secret; "+hardware, "2\n1\n0\n/dev/sda1")
	g.expect("grep -cwE 'svm|vmx|avx|nonstop_tsc' /proc/cpuinfo; true", "0")
	g.suspend()
	p.run(parcelName+"@4").ready().expect("echo $secret", remembered)
}

func TestBadInputChangesNothing(t *testing.T) {
	p := suspendedParcel(t)
	history := p.do("log", parcelName)
	for _, c := range []struct {
		status     int
		line, want string
	}{
		{2, "set work --memory 512", "64 MiB"},
		{2, "set work --cpus 0", "between 1 and"},
		{2, "set work --cpu host", "x86-64-v2"},
		{2, "set work@1 --cpus 2", "version"},
		{2, "create new --size 0", "--size"},
		{1, "create work --size 1G", "already"},
		{1, "set absent --cpus 2", "absent"},
		{1, "run absent", "absent"},
		{1, "run work --cdrom /absent.iso", "/absent.iso"},
		{1, "run work --cdrom /", "not a CD"},
		{1, "run work --drive /absent.img", "/absent.img"},
	} {
		words := strings.Fields(c.line)
		contains(t, p.exits(c.status, words[0], words[1:]...), c.want)
	}
	if after := p.do("log", parcelName); after != history {
		t.Errorf("the log changed to:\n%s", after)
	}
}

func TestLongInstallFromCD(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	p := newParcel(t)
	cd, err := testguest.InstallerImage(p.ctx)
	p.ok(err)
	p.do("create", parcelName, "--size", "32G", "--memory", testguest.Memory, "--cpus", "1")
	g := p.run("--cdrom", cd, parcelName)
	_, err = g.WaitFor(p.ctx, testguest.Installed)
	p.ok(err)
	g.ready().expect("secret=installed; blockdev --getsize64 /dev/vda", fmt.Sprint(32<<30))
	g.suspend()
	p.run(parcelName).ready().expect("echo $secret", "installed")
}

func TestLongUEFIGuestKeepsItsVariables(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	const (
		mount    = "modprobe efivarfs; mount -t efivarfs efi /sys/firmware/efi/efivars; cd /sys/firmware/efi/efivars"
		variable = "-7f3c0d52-1b1e-4c39-9a55-0e6d1f2a8b47"
	)
	// The first four bytes say: kept over a power cut, and visible to the system.
	set := func(g *guest, name string) { g.shell(`printf '\007\000\000\000` + name + `' >` + name + variable) }
	p := newParcel(t)
	p.importGuest(testguest.UEFIImage, "256M")
	g := p.run(parcelName).ready()
	g.shell(mount)
	set(g, "Before")
	g.suspend()

	g = p.run("--durability", "flush", parcelName).ready()
	set(g, "After")
	g.shell("touch /root/file; sync")
	g.kill()
	g = p.run(parcelName).ready()
	g.expect(mount+"; cat Before-* After-* | tr -cd A-Za-z", "BeforeAfter")
}
