package attach

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testserver"
)

// sleeper is an attach with a checkpoint and unsaved writes, whose lock lapses while it is stopped.
type sleeper struct {
	*testcli.Attached
	t    *testing.T
	disk []byte
}

func fallAsleep(t *testing.T, s testcli.Store, disk []byte) *sleeper {
	a := &sleeper{s.Attach("--durability=flush", "--checkpoint=0", "disk"), t, slices.Clone(disk)}
	a.write(2, 0)
	must(t, a.Dial().Flush())
	a.write(3, mib)
	must(t, a.Process.Signal(syscall.SIGSTOP))
	return a
}

func (a *sleeper) write(seed byte, offset int) {
	copy(a.disk[offset:], noise(seed, mib))
	must(a.t, a.Dial().Write(a.disk[offset:][:mib], int64(offset)))
}

// wake goes on over what the checkpoint held, which makes garbage of that.
func (a *sleeper) wake() {
	must(a.t, a.Process.Signal(syscall.SIGCONT))
	for seed := range byte(2) {
		a.write(4+seed, 0)
		must(a.t, a.Dial().Flush())
	}
	a.Stop()
}

func sleeperInAFolder(t *testing.T) (testcli.Store, *sleeper) {
	t.Parallel()
	s, disk := newStore(t, t.TempDir(), 4*mib)
	a := fallAsleep(t, s, disk)
	must(t, os.RemoveAll(filepath.Join(s.Path, "locks")))
	return s, a
}

func TestAPruneDuringALapseIsNoConflict(t *testing.T) {
	s, a := sleeperInAFolder(t)
	s.Run("prune", "--keep=1")
	a.wake()
	expectDisk(t, "the parcel", s.Export("disk"), a.disk)
	s.Run("verify")
}

func TestACloneOfASleepersCheckpointOutlivesIt(t *testing.T) {
	s, a := sleeperInAFolder(t)
	checkpoint := s.Export("disk")
	s.Run("clone", "disk", "copy")
	a.wake()
	expectDisk(t, "the clone", s.Export("copy"), checkpoint)
	expectDisk(t, "the parcel", s.Export("disk"), a.disk)
	s.Run("verify")
}

var keptAs = regexp.MustCompile(`Saved (disk\.diverged-\w+)@1\.`)

func expectBothKept(t *testing.T, s testcli.Store, a *sleeper) {
	theirs := noise(9, len(a.disk))
	s.Import("disk", theirs)
	s.Run("prune")
	a.wake()
	name := keptAs.FindStringSubmatch(a.Output())
	if name == nil {
		t.Fatalf("attach said:\n%s", a.Output())
	}
	expectText(t, a.Output(), "Someone else changed disk")
	expectDisk(t, "their version", s.Export("disk"), theirs)
	expectDisk(t, "the sleeper's work", s.Export(name[1]), a.disk)
	s.Run("verify")
}

func TestWorkThatConflictsIsKeptUnderAnotherName(t *testing.T) {
	s, a := sleeperInAFolder(t)
	expectBothKept(t, s, a)
}

func TestLongClosedLidsOnS3LoseNothing(t *testing.T) {
	testenv.Long(t)
	bucket, disk := testserver.S3(t, nil), noise(1, 4*mib)
	pruned, changed := testcli.New(t, bucket+"/pruned"), testcli.New(t, bucket+"/changed")
	pruned.Import("disk", disk)
	changed.Import("disk", disk)
	a, b := fallAsleep(t, pruned, disk), fallAsleep(t, changed, disk)
	time.Sleep(65 * time.Second) // a lease lasts a minute
	pruned.Run("prune")
	a.wake()
	expectDisk(t, "the parcel", pruned.Export("disk"), a.disk)
	expectBothKept(t, changed, b)
}
