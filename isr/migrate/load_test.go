package migrate

import (
	"bytes"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/disk/nbdclient"
	"github.com/transpart/transpart/internal/testing/testcli"
)

// follower is an NBD client that goes on at the next socket when one stops answering.
type follower struct {
	t       testing.TB
	sockets []string
	client  *nbdclient.Client
}

// do repeats a request that got no answer. It reports false once the test is over.
func (f *follower) do(request func(*nbdclient.Client) error) bool {
	for f.t.Context().Err() == nil {
		if f.client == nil {
			if f.client, _ = nbdclient.Dial("unix", f.sockets[0]); f.client == nil {
				time.Sleep(time.Millisecond)
				continue
			}
		}
		err := request(f.client)
		if err == nil {
			return true
		}
		f.close()
		if f.sockets = f.sockets[1:]; len(f.sockets) == 0 {
			f.t.Errorf("the last socket failed a request: %v", err)
			break
		}
	}
	return false
}

func (f *follower) close() {
	if f.client != nil {
		_ = f.client.Close()
		f.client = nil
	}
}

// load writes, trims and reads at random, and checks each read against model,
// which it keeps up to date. Its workers share pages but no sector.
type load struct {
	model    []byte
	requests atomic.Int64
	stopping atomic.Bool
	workers  sync.WaitGroup
}

func startLoad(t testing.TB, disk []byte, rest time.Duration, path ...*testcli.Attached) *load {
	const workers, stripe = 3, 601 * 512
	l := &load{model: bytes.Clone(disk)}
	var sockets []string
	for _, a := range path {
		sockets = append(sockets, a.Socket)
	}
	for worker := range workers {
		l.workers.Go(func() {
			f := &follower{t: t, sockets: sockets}
			defer f.close()
			random := rand.New(rand.NewPCG(uint64(worker), 7))
			for !l.stopping.Load() {
				// The square favours the last stripes, and so the disk's odd end.
				stripes := (len(disk) + stripe - 1 - worker*stripe + (workers-1)*stripe) / (workers * stripe)
				start := ((stripes-1-int(random.Float64()*random.Float64()*float64(stripes)))*workers + worker) * stripe
				mine := span{int64(start), int64(min(start+stripe, len(disk)))}
				s := spanAt(mine.start+random.Int64N(mine.length()/512)*512, 512<<random.IntN(9)).within(mine)
				if !l.request(f, random, s) {
					return
				}
				l.requests.Add(1)
				time.Sleep(rest)
			}
		})
	}
	t.Cleanup(func() { l.stop() })
	return l
}

func (l *load) request(f *follower, random *rand.Rand, s span) bool {
	want := l.model[s.start:s.end]
	switch random.IntN(10) {
	case 0:
		clear(want)
		return f.do(func(c *nbdclient.Client) error { return c.Trim(s.start, s.length()) })
	case 1, 2, 3, 4:
		_, _ = rand.NewChaCha8([32]byte{byte(random.Uint32()), byte(random.Uint32()), byte(random.Uint32())}).Read(want)
		return f.do(func(c *nbdclient.Client) error { return c.Write(want, s.start) })
	}
	got := make([]byte, len(want))
	if !f.do(func(c *nbdclient.Client) error { return c.Read(got, s.start) }) {
		return false
	} else if !bytes.Equal(got, want) {
		f.t.Errorf("%s gave wrong data for %+v", f.sockets[0], s)
		return false
	}
	return true
}

// await returns once the load has made some more requests.
func (l *load) await(a *testcli.Attached, t testing.TB, more int64) {
	goal := l.requests.Load() + more
	a.Until("the load goes on", func() bool { return l.requests.Load() >= goal || t.Failed() })
}

// stop returns what the disk must now hold.
func (l *load) stop() []byte {
	l.stopping.Store(true)
	l.workers.Wait()
	return l.model
}
