package host

import (
	"context"
	"crypto/md5"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/dialog"
	"github.com/transpart/transpart/internal/emulatedpc"
	"github.com/transpart/transpart/internal/hostfixture"
	"github.com/transpart/transpart/internal/testcli"
	"github.com/transpart/transpart/internal/testenv"
	"github.com/transpart/transpart/internal/testguest"
	"github.com/transpart/transpart/internal/teststick"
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
	teststick.Configure(t, u.stick, "checkpoint = \"1s\"\nmin-size = \"512M\"\n")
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
	pc.Run(nil)
	for name, sum := range u.saved {
		wantIn(u.t, pc.Guest("md5sum "+name), sum)
	}
	name := fmt.Sprint("/root/work", len(u.saved))
	sum := pc.Guest("head -c 400000 /dev/urandom | tee " + name + " | md5sum; sync")[:2*md5.Size]
	pc.Guest(churn)
	// The next report may be of a checkpoint that began before the file was written.
	reports := func() int { return strings.Count(pc.Log(), "checkpoint saved") }
	goal := reports() + 2
	pc.Must(func(ctx context.Context) error {
		for reports() < goal && ctx.Err() == nil {
			time.Sleep(20 * time.Millisecond)
		}
		return ctx.Err()
	})
	u.saved[name] = sum
}

// check looks at a copy of the stick, so that the next boot finds it as the accident left it.
func (u *unluckyPC) check() (latest string) {
	t, dir := u.t, u.t.TempDir()
	defer os.RemoveAll(dir)
	must(t, u.disk.Check(t.Context()))
	stick, guest := testcli.New(t, filepath.Join(dir, "stick")), filepath.Join(dir, "guest")
	testenv.Run(t, "cp", "--sparse=always", u.stick, stick.Path)
	stick.Run("verify")
	stick.Run("export", teststick.Parcel, guest)
	root := fmt.Sprint(guest, "?offset=", testguest.RootOffset)
	// Replaying the journal, as a mount would, must leave nothing to repair.
	replay := exec.Command(testenv.Tool(t, "e2fsck"), "-p", root)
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

func (u *unluckyPC) hostBytes() int64 {
	info, err := os.Stat(u.disk.Path)
	must(u.t, err)
	return info.Sys().(*syscall.Stat_t).Blocks * 512
}

// Each part has a stick of its own, and can be run alone: -run TestLongTwentyAccidents/2.
func TestLongTwentyAccidents(t *testing.T) {
	testenv.Long(t)
	for part := range uint64(5) {
		t.Run(fmt.Sprint(part+1), func(t *testing.T) {
			u := newUnluckyPC(t, part)
			before := u.hostBytes()
			for _, kind := range u.random.Perm(4) {
				u.accident(kind&1 != 0, kind&2 != 0)
			}
			if u.hostBytes() < before+mib {
				t.Error("the sessions wrote nothing to the owner's disk, so they prove nothing about it")
			}
		})
	}
}

func (u *unluckyPC) accident(unplug, suspending bool) {
	pc := u.boot()
	u.work(pc)
	longest := 3 * time.Second
	if suspending {
		pc.Must(func(ctx context.Context) error { return pc.Choose(ctx, dialog.Suspend) })
		pc.See(dialog.Saving)
		longest = 8 * time.Second
	}
	delay := u.linger(longest)
	if unplug {
		must(u.t, pc.PullStick())
		u.linger(2 * time.Second)
	}
	pc.CutPower()
	reported := strings.Contains(strings.ToLower(pc.Transcript()), "safe to remove")
	latest := u.check()
	if reported {
		wantIn(u.t, latest, "suspend")
	}
	u.t.Logf("unplugged %v, suspending %v, after %v, reported saved %v; the owner's image takes %d MiB\n%s",
		unplug, suspending, delay, reported, u.hostBytes()/mib, latest)
}

func TestLongPowerCutWhileBorrowing(t *testing.T) {
	testenv.Long(t)
	u := newUnluckyPC(t, 9)
	for range 4 {
		pc := u.boot()
		delay := u.linger(6 * time.Second)
		pc.CutPower()
		u.check()
		t.Logf("after %v the owner's image takes %d MiB", delay, u.hostBytes()/mib)
	}
}
