package backend

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io/fs"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// A lock in a bucket is a lease, which its holder writes again and again.
const (
	leaseLife    = time.Minute
	leaseRenewal = leaseLife / 4
)

type lease struct {
	Holder string `json:"holder"` // random
	// Machine and PID let the same machine see at once that the holder has died.
	Machine string `json:"machine"`
	PID     int    `json:"pid"`
	// Renewal makes each write change the entity tag.
	Renewal int    `json:"renewal"`
	Note    []byte `json:"note"`
}

// thisMachine names the running kernel and its space of process numbers, or is empty.
func thisMachine() string {
	boot, bootErr := os.ReadFile("/proc/sys/kernel/random/boot_id")
	space, spaceErr := os.Readlink("/proc/self/ns/pid")
	if bootErr != nil || spaceErr != nil {
		return ""
	}
	return Digest(append(boot, space...))[:32]
}

// serverClock reads the service's time off its answers, so that a PC with a
// wrong clock does not take a live lease for an old one.
type serverClock struct {
	next  http.RoundTripper
	ahead atomic.Int64
}

func (c *serverClock) RoundTrip(r *http.Request) (*http.Response, error) {
	response, err := c.next.RoundTrip(r)
	if err != nil {
		return nil, err
	}
	if date, err := http.ParseTime(response.Header.Get("Date")); err == nil {
		c.ahead.Store(int64(time.Until(date)))
	}
	return response, nil
}

func (c *serverClock) since(t time.Time) time.Duration {
	return time.Since(t) + time.Duration(c.ahead.Load())
}

// readLease returns a lock's live lease, or nil, and the condition for replacing it.
func (s *S3) readLease(ctx context.Context, name string) (*lease, string, error) {
	text, info, err := s.get(ctx, name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, ifMissing, nil
	} else if err != nil {
		return nil, "", err
	}
	var l lease
	valid := json.Unmarshal(text, &l) == nil && l.Holder != "" && l.PID > 0
	dead := valid && l.Machine != "" && l.Machine == thisMachine() && errors.Is(syscall.Kill(l.PID, 0), syscall.ESRCH)
	if !valid || dead || s.clock.since(info.LastModified) > leaseLife {
		return nil, info.ETag, nil
	}
	return &l, info.ETag, nil
}

// Holder implements Backend.
func (s *S3) Holder(ctx context.Context, name string) ([]byte, bool, error) {
	l, _, err := s.readLease(ctx, name)
	if l == nil {
		return nil, false, err
	}
	return l.Note, true, nil
}

// claim writes mine, unless someone else has the lock.
func (s *S3) claim(ctx context.Context, name string, mine lease) error {
	text, err := json.Marshal(mine)
	if err != nil {
		return err
	}
	for {
		current, condition, err := s.readLease(ctx, name)
		if err != nil {
			return err
		}
		if current != nil && current.Holder != mine.Holder {
			return ErrLocked
		}
		err = s.retry.do(ctx, func() error {
			_, err := s.put(ctx, name, condition, text)
			return err
		})
		if !errors.Is(err, ErrChanged) {
			return err
		}
		if err := Sleep(ctx, 100*time.Millisecond); err != nil {
			return err
		}
	}
}

// Lock implements Backend.
func (s *S3) Lock(ctx context.Context, name string, note []byte) (func(), error) {
	if err := s.checkConditional(ctx); err != nil {
		return nil, err
	}
	mine := lease{Holder: rand.Text(), Machine: thisMachine(), PID: os.Getpid(), Note: note}
	if err := s.claim(ctx, name, mine); err != nil {
		return nil, err
	}
	held, drop := context.WithCancel(context.WithoutCancel(ctx))
	var keeper sync.WaitGroup
	keeper.Go(func() {
		for Sleep(held, leaseRenewal) == nil {
			mine.Renewal++
			_ = s.claim(held, name, mine) // the store notices if anyone wrote while it was lost
		}
	})
	return sync.OnceFunc(func() {
		drop()
		keeper.Wait()
		ctx, cancel := context.WithTimeout(context.Background(), s.retry.patience.First)
		defer cancel()
		if current, _, _ := s.readLease(ctx, name); current != nil && current.Holder == mine.Holder {
			_ = s.Remove(ctx, name) // or else it runs out
		}
	}), nil
}
