package host

import (
	"context"
	"crypto/md5"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/emulatedpc"
	"github.com/transpart/transpart/internal/testing/hostfixture"
	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testguest"
	"github.com/transpart/transpart/internal/testing/teststick"
)

// unluckyPC is one stick and one owner's disk, through one accident after another.
type unluckyPC struct {
	t      *testing.T
	random *rand.Rand
	stick  string
	disk   *hostfixture.Disk
	// saved has the checksum of each of the guest's files that was reported saved.
	saved map[string]string
}

func newUnluckyPC(t *testing.T, seed uint64) *unluckyPC {
	u := &unluckyPC{t: t, random: rand.New(rand.NewPCG(seed, 0)), stick: teststick.New(t).Path, saved: map[string]string{}}
	u.disk = ownersDisk(t,
		hostfixture.Volume{Kind: hostfixture.NTFS, Size: 160 * mib, Files: 30},
		hostfixture.Volume{Kind: hostfixture.Ext4, Size: 500 * mib, Files: 30},
		hostfixture.Volume{Kind: hostfixture.Swap, Size: 128 * mib})
	configure(t, u.stick, "checkpoint = \"1s\"\nmin-size = \"512M\"\n")
	return u
}

// boot returns as the borrowing begins.
func (u *unluckyPC) boot() *teststick.PC {
	pc := teststick.Boot(u.t, emulatedpc.Config{Stick: u.stick, Disks: []emulatedpc.Disk{{Path: u.disk.Path}}})
	pc.Say(dialog.Passphrase, testcli.Passphrase)
	pc.Must(func(ctx context.Context) error {
		page, err := pc.Await(ctx, dialog.Recovery, dialog.Consent)
		if err == nil && page.ID == dialog.Recovery {
			must(u.t, pc.Answer(dialog.Boot))
			pc.See(dialog.Consent)
		}
		return err
	})
	must(u.t, pc.Answer(dialog.Borrow))
	return pc
}

// linger picks the moment of an accident, and waits for nothing else.
func (u *unluckyPC) linger(longest time.Duration) time.Duration {
	delay := time.Duration(u.random.Int64N(int64(longest)))
	time.Sleep(delay)
	return delay.Round(time.Millisecond)
}

const churn = `[ -e /tmp/churning ] || (touch /tmp/churning; while :; do for d in 1 2 3; do rm -rf /root/d$d; mkdir /root/d$d; ` +
	`head -c 300000 /dev/urandom >/root/d$d/a; cp /bin/busybox /root/d$d/b; mv /root/d$d/a /root/d$d/c; sync; done; done) & true`

// work writes a file, and returns once a checkpoint with it has been reported, while the guest goes on writing.
func (u *unluckyPC) work(pc *teststick.PC) {
	name := fmt.Sprint("/root/work", len(u.saved))
	sum := pc.Guest("head -c 400000 /dev/urandom | tee " + name + " | md5sum; sync")[:2*md5.Size]
	// The next report may be of a checkpoint that began before the file was written.
	reports := func() int { return strings.Count(pc.Log(), "checkpoint saved") }
	goal := reports() + 2
	pc.Must(func(ctx context.Context) error {
		for reports() < goal && ctx.Err() == nil {
			time.Sleep(100 * time.Millisecond)
		}
		return ctx.Err()
	})
	u.saved[name] = sum
}

// checkStick looks at a copy of the stick, so that the next boot finds it as the accident left it.
func (u *unluckyPC) checkStick() (latest string) {
	t, dir := u.t, u.t.TempDir()
	defer os.RemoveAll(dir)
	stick, guest := testcli.New(t, filepath.Join(dir, "stick")), filepath.Join(dir, "guest")
	testenv.Run(t, "cp", "--sparse=always", u.stick, stick.Path)
	stick.Run("verify")
	stick.Run("export", teststick.Parcel, guest)
	// e2fsck forgets an offset when it opens the filesystem again after its journal.
	root := filepath.Join(dir, "root")
	testenv.Run(t, "dd", "if="+guest, "of="+root, "bs=1M", "conv=sparse", "iflag=skip_bytes", fmt.Sprint("skip=", testguest.RootOffset))
	// Replaying the journal, as a mount would, must leave nothing to repair.
	replay := testenv.Command(t, "e2fsck", "-p", root)
	if output, _ := replay.CombinedOutput(); replay.ProcessState.ExitCode() > 1 {
		t.Fatalf("the guest's ext4 does not recover:\n%s", output)
	}
	testenv.Run(t, "e2fsck", "-fn", root)
	for name, sum := range u.saved {
		if got := fmt.Sprintf("%x", md5.Sum([]byte(testenv.Run(t, "debugfs", "-R", "cat "+name, root)))); got != sum {
			t.Fatalf("%s was reported saved, and is lost", name)
		}
	}
	return stick.Run("list")
}

// A guest is slow to boot inside an emulated PC, so each boot has several unplugs
// before its power cut. A boot can be run alone: -run TestLongTwentyAccidents/2.
func TestLongTwentyAccidents(t *testing.T) {
	testenv.Long(t)
	u := newUnluckyPC(t, 0)
	for i, boot := range []struct {
		unplugs  int // during the session
		suspends bool
	}{{3, true}, {4, false}, {3, true}, {4, false}} {
		passed := t.Run(fmt.Sprint(i+1), func(t *testing.T) {
			u.t, u.random = t, rand.New(rand.NewPCG(uint64(i), 0))
			u.sufferSession(boot.unplugs, boot.suspends)
		})
		if !passed {
			return
		}
	}
}

func (u *unluckyPC) sufferSession(unplugs int, suspends bool) {
	before := hashes(u.t, u.disk.Path)
	pc := u.boot()
	pc.Run(nil)
	for name, sum := range u.saved {
		wantIn(u.t, pc.Guest("md5sum "+name), sum)
	}
	pc.Guest(churn)
	u.work(pc)
	for range unplugs {
		u.unplugInSession(pc)
	}
	if suspends {
		pc.Must(func(ctx context.Context) error { return pc.Choose(ctx, dialog.Suspend) })
		pc.See(dialog.Saving)
		u.unplug(pc, "suspend", 2*time.Second)
		u.cutPower(pc, "suspend", 10*time.Second)
	} else {
		u.cutPower(pc, "the session", 3*time.Second)
	}
	if slices.Equal(hashes(u.t, u.disk.Path), before) {
		u.t.Error("the session wrote nothing to the owner's disk, so it proves nothing about it")
	}
}

// unplugInSession also shows that saving goes on once the stick is back.
func (u *unluckyPC) unplugInSession(pc *teststick.PC) {
	u.unplug(pc, "the session", 3*time.Second)
	pc.Run(nil)
	u.work(pc)
}

// unplug judges the stick while it is out. It puts it back, unless the PC had finished with it.
func (u *unluckyPC) unplug(pc *teststick.PC, during string, within time.Duration) {
	delay := u.linger(within)
	must(u.t, pc.PullStick())
	var page dialog.Page
	pc.Must(func(ctx context.Context) (err error) {
		page, err = pc.Await(ctx, dialog.StickMissing, dialog.Saved)
		return err
	})
	u.judge(pc, fmt.Sprintf("unplugged %v into %s", delay, during))
	if page.ID == dialog.StickMissing {
		pc.Must(pc.PlugStick)
	}
}

func (u *unluckyPC) cutPower(pc *teststick.PC, during string, within time.Duration) {
	delay := u.linger(within)
	pc.CutPower()
	must(u.t, u.disk.Check(u.t.Context()))
	u.judge(pc, fmt.Sprintf("power cut %v into %s", delay, during))
}

func (u *unluckyPC) judge(pc *teststick.PC, accident string) {
	suspended := strings.Contains(strings.ToLower(pc.Transcript()), "safe to remove")
	latest := u.checkStick()
	if suspended {
		wantIn(u.t, latest, "suspend")
	}
	u.t.Logf("%s; reported saved: %d files, the suspend %v\n%s", accident, len(u.saved), suspended, latest)
}

func TestLongPowerCutWhileBorrowing(t *testing.T) {
	testenv.Long(t)
	u := newUnluckyPC(t, 9)
	for range 3 {
		u.cutPower(u.boot(), "borrowing", 4*time.Second)
	}
}
