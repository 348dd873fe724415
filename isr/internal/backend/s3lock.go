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
	// maxClaims is how often a lock may look free and yet not be had.
	maxClaims = 50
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
// wrong clock does not take a live lease for an old one. It also takes out
// Retry-After, which the library would drop.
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
	if isPassingStatus(response.StatusCode) && response.Header.Get("Retry-After") != "" {
		response.Body.Close()
		return nil, busy(response.Status, response.Header)
	}
	return response, nil
}

// now has no monotonic reading, which would stand still while the PC sleeps.
func (c *serverClock) now() time.Time { return time.Now().Round(0).Add(time.Duration(c.ahead.Load())) }

// readLease returns a lock's live lease, or nil, and the condition for replacing it.
func (s *S3) readLease(ctx context.Context, name string) (*lease, string, error) {
	text, info, err := s.get(ctx, name)
	if s.anonymous && isForbidden(err) {
		return &lease{}, "", nil // a checkpoint whose writer may live is not to be read
	} else if errors.Is(err, fs.ErrNotExist) {
		return nil, ifMissing, nil
	} else if err != nil {
		return nil, "", err
	}
	var l lease
	valid := json.Unmarshal(text, &l) == nil && l.Holder != "" && l.PID > 0
	dead := valid && l.Machine != "" && l.Machine == thisMachine() && errors.Is(syscall.Kill(l.PID, 0), syscall.ESRCH)
	if !valid || dead || s.clock.now().Sub(info.LastModified) > leaseLife {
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
	for range maxClaims {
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
	return unconfirmed(s.retry.server, name)
}

// heldLease is a lease of this process.
type heldLease struct {
	name    string
	renewed atomic.Pointer[time.Time] // by the service's clock, and before the write
	turn    chan struct{}             // guards the rest
	lease   lease
	ended   bool
}

// renew writes a lease again if it is older than age. That also takes it back
// if it has lapsed. If someone else has the lock by then, the holder goes on
// without: the store notices whether anyone wrote, and has work to keep.
func (s *S3) renew(ctx context.Context, h *heldLease, age time.Duration) error {
	due := func() bool { return s.clock.now().Sub(*h.renewed.Load()).Abs() >= age }
	if !due() {
		return nil
	}
	select {
	case h.turn <- struct{}{}:
		defer func() { <-h.turn }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if h.ended || !due() {
		return nil
	}
	began := s.clock.now()
	h.lease.Renewal++
	if err := s.claim(ctx, h.name, h.lease); err != nil && !errors.Is(err, ErrLocked) {
		return err
	}
	h.renewed.Store(&began)
	return nil
}

// renewLapsed comes before each change, since a process that was stopped or a
// PC that slept may get to one before its keeper has woken.
func (s *S3) renewLapsed(ctx context.Context) error {
	for _, h := range s.leases.Range {
		if err := s.renew(ctx, h.(*heldLease), leaseLife/2); err != nil {
			return err
		}
	}
	return nil
}

// Lock implements Backend.
func (s *S3) Lock(ctx context.Context, name string, note []byte) (func(), error) {
	if err := s.checkConditional(ctx); err != nil {
		return nil, err
	}
	holder := rand.Text()
	h := &heldLease{name: name, turn: make(chan struct{}, 1), lease: lease{Holder: holder, Machine: thisMachine(), PID: os.Getpid(), Note: note}}
	h.renewed.Store(new(s.clock.now()))
	if err := s.claim(ctx, name, h.lease); err != nil {
		return nil, err
	}
	s.leases.Store(name, h)
	held, drop := context.WithCancel(context.WithoutCancel(ctx))
	var keeper sync.WaitGroup
	keeper.Go(func() {
		for Sleep(held, time.Second) == nil {
			_ = s.renew(held, h, leaseRenewal)
		}
	})
	return sync.OnceFunc(func() {
		s.leases.CompareAndDelete(name, h)
		drop()
		keeper.Wait()
		ctx, cancel := context.WithTimeout(context.Background(), s.retry.patience.First)
		defer cancel()
		select {
		case h.turn <- struct{}{}:
			h.ended = true
			<-h.turn
		case <-ctx.Done():
			return // it runs out
		}
		if current, _, _ := s.readLease(ctx, name); current != nil && current.Holder == holder {
			_ = s.remove(ctx, name) // or else it runs out
		}
	}), nil
}
