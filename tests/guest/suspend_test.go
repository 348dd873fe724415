package guest_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testguest"
	"github.com/transpart/transpart/isr/store"
)

// awaitRightClock is for a guest whose clock was at least a day wrong when it was suspended.
func (g *guest) awaitRightClock() {
	g.eventually("the guest's clock is right", func() bool {
		seconds, err := strconv.ParseInt(g.shell("date +%s"), 10, 64)
		return err == nil && time.Since(time.Unix(seconds, 0)).Abs() < time.Hour
	})
}

func TestProcessContinuesAcrossSuspendsUntilPowerOff(t *testing.T) {
	p := suspendedParcel(t)
	control := filepath.Join(t.TempDir(), "control")
	g := p.run("--control", control, parcelName).ready()
	g.expect("echo $secret", remembered)
	g.shell("mkfifo /tmp/go; (read word </tmp/go; echo $secret $word >/root/result) & echo unsynced >/root/early")
	g.shell("date -s 2001-01-01")
	before := p.storeSize()
	testenv.Run(t, testenv.Binary(t), "suspend", "--control", control)
	g.endsWith(0)
	contains(t, g.messages.Transcript(), "work@3")
	// The first suspend wrote about 30 MiB.
	if grown := p.storeSize() - before; grown > 8*bytesize.MiB {
		t.Errorf("a guest that did next to nothing took %v to suspend", bytesize.Size(grown))
	}

	g = p.run(parcelName).ready()
	g.expect("echo again >/tmp/go; wait; cat /root/result", remembered+" again")
	g.awaitRightClock()
	g.powerOff()
	root := rootOf(p.export())
	testenv.Run(t, "e2fsck", "-fn", root)
	contains(t, testenv.Run(t, "debugfs", "-R", "cat /root/early", root), "unsynced")

	g = p.run(parcelName)
	g.says("Booting work@4")
}

func TestTerminalPassesCtrlCAndSuspendsOnItsKey(t *testing.T) {
	p := suspendedParcel(t)
	g, terminal := p.runOnTerminal(parcelName)
	g.says("Ctrl-]")
	g.ready()
	g.ok(g.Type("sh -c 'echo sleep\"\"ing; exec sleep 9999'\n"))
	g.says("sleeping")
	g.ok(g.Type("\x03"))
	g.ready().expect("echo $secret", remembered)
	g.ok(g.Type("\x1d"))
	g.says("Suspended")
	g.endsWith(0)
	mode, err := unix.IoctlGetTermios(int(terminal.Fd()), unix.TCGETS)
	if err != nil || mode.Lflag&unix.ECHO == 0 {
		t.Errorf("the terminal was left without echo: %v", err)
	}
}

func TestFreedMemoryAndTrimmedBlocksAreNotKept(t *testing.T) {
	p := suspendedParcel(t)
	g := p.run(parcelName).ready()
	resident := func() int64 {
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", g.qemu()))
		p.ok(err)
		_, line, _ := strings.Cut(string(status), "RssShmem:")
		kibibytes, err := strconv.ParseInt(strings.Fields(line)[0], 10, 64)
		p.ok(err)
		return kibibytes * bytesize.KiB
	}
	g.shell("dd if=/dev/zero of=/tmp/large bs=1M count=56")
	full := resident()
	g.shell("rm /tmp/large")
	p.eventually("the host has the freed memory back", func() bool { return resident() < full-32*bytesize.MiB })

	g.shell(`yes trimmed$((6*7)) | head -c 1000000 >/root/gone; yes kept$((6*7)) | head -c 100000 >/root/kept; sync`)
	g.shell("rm /root/gone; sync; fstrim /")
	g.powerOff()
	disk, err := os.ReadFile(p.export())
	p.ok(err)
	// Up to a chunk may remain at either end of the trimmed range.
	if kept, trimmed := strings.Count(string(disk), "kept42"), strings.Count(string(disk), "trimmed42"); kept < 10000 || trimmed > 15000 {
		t.Errorf("the disk has %d lines of the kept file, and %d of the trimmed file's 100000", kept, trimmed)
	}
}

func TestFailedSaveLeavesTheGuestRunning(t *testing.T) {
	p := suspendedParcel(t)
	small := t.TempDir()
	resize := func(flags uintptr, size int64) {
		p.ok(unix.Mount("tmpfs", small, "tmpfs", flags, fmt.Sprint("size=", size)))
	}
	resize(0, p.storeSize()+24*bytesize.MiB)
	t.Cleanup(func() { p.ok(unix.Unmount(small, unix.MNT_DETACH)) })
	testenv.Run(t, "cp", "-a", p.store, small)
	p.store = filepath.Join(small, "store")

	history := p.do("log", parcelName)
	contains(t, p.exits(1, "run", parcelName), "prune", "--no-reserve")
	if after := p.do("log", parcelName); after != history {
		t.Errorf("a refused run changed the log to:\n%s", after)
	}

	g := p.run("--no-reserve", parcelName).ready()
	sum := g.shell("head -c 32000000 /dev/urandom >/tmp/noise; md5sum /tmp/noise")
	g.ok(g.cmd.Process.Signal(syscall.SIGINT))
	g.says("still running")
	g.expect("echo $secret", remembered)
	resize(unix.MS_REMOUNT, bytesize.GiB)
	g.suspend()
	p.do("verify")
	p.run(parcelName).ready().expect("md5sum /tmp/noise", sum)
}

func TestCrashOffersTheCheckpointOrTheSuspendedVersion(t *testing.T) {
	p := suspendedParcel(t)
	g := p.run("--durability", "flush", parcelName).ready()
	g.shell("echo written >/root/late; sync")
	qemu := g.qemu()
	g.kill()
	p.eventually("QEMU has died with its parent", func() bool {
		_, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", qemu))
		return err != nil
	})

	g, _ = p.runOnTerminal(parcelName)
	g.says("work@3")
	g.says("work@2")
	g.ok(g.Type("maybe\nr\n"))
	g.says("Resum")
	g.ready().expect("echo $secret; ls /root", remembered)
	g.ok(syscall.Kill(g.qemu(), syscall.SIGKILL))
	g.says("QEMU ended")
	g.endsWith(1)

	g = p.run(parcelName)
	g.says("work@2")
	g.says("Booting")
	g.kill()
	p.run(parcelName+"@3").ready().expect("echo $secret; cat /root/late", "written")
}

func TestGuestWaitsWhileTheStoreIsAway(t *testing.T) {
	p := suspendedParcel(t)
	g := p.run("--prefetch", "off", "--durability", "flush", parcelName).ready()
	p.ok(os.Rename(p.store, p.store+".away"))
	g.shell("(cat /lib/modules/*/*.ko >/root/copy && sync /root/copy; echo $? >/tmp/status) &")
	g.says("Put the drive back")
	g.expect("echo $secret", remembered)
	p.ok(os.Rename(p.store+".away", p.store))
	g.expect("wait; cat /tmp/status; dmesg | grep -c 'I/O error'; cat /lib/modules/*/*.ko | cmp - /root/copy", "0\n0")
	g.suspend()
	p.do("verify")
}

func TestGuestThatCannotResumeIsOfferedAColdBoot(t *testing.T) {
	p := suspendedParcel(t)
	st, err := store.Open(p.ctx, p.store, store.Options{Passphrase: func(bool) ([]byte, error) { return []byte(testcli.Passphrase), nil }})
	p.ok(err)
	v, err := st.Version(p.ctx, store.Ref{Name: parcelName})
	p.ok(err)
	w, err := st.Lock(p.ctx, parcelName)
	p.ok(err)
	v.Suspended.Accelerator = "kvm"
	_, err = w.Commit(p.ctx, v.State, store.Suspend)
	p.ok(errors.Join(err, w.Close(), st.Close()))

	contains(t, p.exits(1, "run", "--emulate", parcelName), "hardware virtualisation", "--cold-boot", "work@3")
	g, _ := p.runOnTerminal("--emulate", parcelName)
	g.says("Boot it?")
	g.ok(g.Type("\n"))
	g.says("nothing has changed")
	g.endsWith(1)
	g, _ = p.runOnTerminal("--emulate", parcelName)
	g.says("Boot it?")
	g.ok(g.Type("Y\n"))
	g.says("Booting work@3")
	g.says("Ctrl-]")
	g.suspend()
}

func TestDiscardSavesNothing(t *testing.T) {
	p := suspendedParcel(t)
	history := p.do("log", parcelName)
	g := p.run("--discard", parcelName).ready()
	g.shell("echo $secret >/root/file; sync")
	g.suspend()
	if after := p.do("log", parcelName); after != history {
		t.Errorf("the log changed to:\n%s", after)
	}
}

func TestLongDebianSuspendsResumesAndExports(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	_, err := testguest.DebianImage(t.Context()) // its first build is not on the clock
	p := newParcel(t)
	p.ok(err)
	p.importGuest(testguest.DebianImage, testguest.DebianMemory)
	g := p.run(parcelName)
	g.ok(g.Login(g.ctx))
	g.expect("systemctl is-system-running --wait", "running")
	sum := g.shell("systemd-run --quiet --unit=job sleep 9999; cp /usr/bin/python3 /root/copy; sha256sum /root/copy")
	job := g.shell("systemctl show --property=MainPID job; date --set=-1day >/dev/null")
	g.suspend()

	g = p.run(parcelName).ready()
	g.expect("systemctl show --property=MainPID job", job)
	g.expect("sync; echo 3 >/proc/sys/vm/drop_caches; sha256sum /root/copy", sum)
	g.awaitRightClock()
	g.powerOff()
	testenv.Run(t, "e2fsck", "-fn", rootOf(p.export()))
	p.do("verify")
}
