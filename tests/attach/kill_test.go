package attach

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/isr/control"
)

// change is a write, or a trim if data is nil.
type change struct {
	offset, length int
	data           []byte
}

func (c change) applyTo(disk []byte) {
	clear(disk[c.offset:][:c.length])
	copy(disk[c.offset:], c.data)
}

// load is what a client did before attach died.
type load struct {
	changes []change // the last may not have been answered
	saved   int      // how many were reported saved
}

// strain changes the disk until the server is gone.
func strain(t *testing.T, a *testcli.Attached, random *rand.Rand, durable bool, started func()) (l load) {
	client, source := a.Dial(), noise(byte(random.Int()), mib)
	defer client.Close()
	// A checkpoint that ends after one that had not ended yet has all earlier changes.
	coveredBy := map[int64]int{}
	for started(); ; {
		c := change{length: 512 * (1 + random.IntN(300))}
		c.offset = 512 * random.IntN((int(client.Size)-c.length)/512)
		var err error
		if random.IntN(10) == 0 {
			err = client.Trim(int64(c.offset), int64(c.length))
		} else {
			c.data = source[random.IntN(mib-c.length):][:c.length]
			err = client.Write(c.data, int64(c.offset))
		}
		l.changes = append(l.changes, c)
		switch {
		case err != nil || len(l.changes)%8 != 0:
		case durable:
			if err = client.Flush(); err == nil {
				l.saved = len(l.changes)
			}
		default:
			if stats, err := control.Client(a.Control).Status(t.Context()); err == nil {
				coveredBy[stats.Checkpoints+2] = len(l.changes)
				l.saved = max(l.saved, coveredBy[stats.Checkpoints])
			}
		}
		if errors.Is(err, syscall.EIO) || errors.Is(err, syscall.ENOSPC) {
			t.Errorf("the client saw %v", err)
		}
		if err != nil {
			return l
		}
	}
}

// killAgainAndAgain gives each attach a new cache, as if the last were deleted.
func killAgainAndAgain(t *testing.T, kills int) {
	const pruneEvery = 10 // keeps verify quick
	s, disk := newStore(t, t.TempDir(), 16*mib)
	random, reported := rand.New(rand.NewPCG(7, 8)), 0
	for kill := range kills {
		durable, saving := kill%2 == 0, kill%5 == 4
		flags := []string{"--checkpoint=15ms", []string{"--cache-size=1G", "--cache-size=3M", "--max-unsaved=1M"}[kill%3], "disk"}
		if durable {
			flags = append(flags, "--durability=flush")
		}
		a := s.Attach(flags...)
		lasts, saveLasts := time.Duration(random.IntN(600))*time.Millisecond, time.Duration(random.IntN(30))*time.Millisecond
		var killer sync.WaitGroup
		l := strain(t, a, rand.New(rand.NewPCG(uint64(kill), 9)), durable, func() {
			killer.Go(func() {
				if time.Sleep(lasts); saving {
					_ = a.Process.Signal(syscall.SIGTERM)
					time.Sleep(saveLasts)
				}
				a.Kill()
			})
		})
		killer.Wait()
		if bytes.Contains([]byte(a.Output()), []byte("Saved disk@")) {
			l.saved = len(l.changes) - 1
		}
		reported += l.saved

		got := s.Export("disk")
		for applied := 0; applied < l.saved || !bytes.Equal(disk, got); applied++ {
			if applied == len(l.changes) {
				t.Fatalf("kill %d: the disk is no state from change %d to %d", kill, l.saved, applied)
			}
			l.changes[applied].applyTo(disk)
		}
		s.Run("verify")
		if count := versions(t, s); count > kill%pruneEvery+2 {
			t.Fatalf("%d versions after %d kills", count, kill%pruneEvery+1)
		}
		if (kill+1)%pruneEvery == 0 {
			s.Run("prune", "--keep=1")
		}
	}
	t.Logf("%d kills, %d changes reported saved", kills, reported)
	if reported == 0 {
		t.Error("nothing was ever reported saved")
	}
}

func TestKillsLoseNothingThatWasSaved(t *testing.T) { killAgainAndAgain(t, 6) }

func TestLongKillsLoseNothingThatWasSaved(t *testing.T) {
	testenv.Long(t)
	killAgainAndAgain(t, 200)
}
