package migrate

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/base/wait"
	"github.com/transpart/transpart/isr/internal/history"
	"github.com/transpart/transpart/isr/internal/link"
	"github.com/transpart/transpart/isr/machine"
	"github.com/transpart/transpart/isr/session"
)

const (
	// reportEvery is how often the source hears what the guest reads.
	reportEvery = 20 * time.Millisecond
	// retryEvery is the time between attempts to save what has arrived.
	retryEvery = 2 * time.Second
)

// Arrival is a session that has come from another PC. A part of its disk may
// still be on its way, and until Wait has returned nil it cannot be saved.
type Arrival struct {
	Session *session.Session
	// Guest is nil if the disk is served on a socket.
	Guest *machine.Guest

	receiver *Receiver
	hello    hello
	config   machine.Config
	gate     *gate

	// Each is closed in its turn. errStart is set before started.
	started, whole, durable, released chan struct{}
	errStart                          error

	stop    context.CancelFunc
	workers sync.WaitGroup

	mutex   sync.Mutex
	trouble error     // why the arrival makes no progress, if it does not
	since   time.Time // when that began
}

func newArrival(r *Receiver, s *session.Session, h hello) *Arrival {
	return &Arrival{
		Session: s, receiver: r, hello: h, config: r.to.Machine, stop: func() {},
		started: make(chan struct{}), whole: make(chan struct{}), durable: make(chan struct{}), released: make(chan struct{}),
	}
}

// start puts the session to use, once the source has made the switch.
func (a *Arrival) start(c caller) error {
	var ctx context.Context
	ctx, a.stop = context.WithCancel(context.Background())
	missing := a.gate.missingBytes()
	a.workers.Go(func() { a.followSource(ctx, c) })
	a.errStart = a.Session.Disk().Intercept(ctx, a.gate)
	switch to := a.receiver.to; {
	case a.errStart != nil:
	case a.hello.Guest != nil:
		a.errStart = a.Guest.TakeOver(ctx)
	case a.Guest != nil:
		a.errStart = a.Guest.Start(ctx, to.Cache)
	default:
		a.errStart = a.Session.Serve(ctx, to.Cache, to.Socket, "")
	}
	if close(a.started); a.errStart != nil {
		a.awaitSourceLeaving()
		a.discard()
		return fmt.Errorf("%w; the source's store has the disk as it was at the switch", a.errStart)
	}
	if missing > 0 {
		a.receiver.notice("%s now runs here. There are no checkpoints until the last %v of its disk have arrived: keep both PCs on.",
			a.Session.Version().Name, bytesize.Size(missing))
	}
	a.workers.Go(func() { a.save(ctx) })
	return nil
}

// save makes the disk durable as soon as it is whole.
func (a *Arrival) save(ctx context.Context) {
	disk := a.Session.Disk()
	if a.gate.awaitComplete(ctx) != nil {
		return
	}
	a.setTrouble(nil)
	disk.Whole()
	close(a.whole)
	for {
		err := disk.Intercept(ctx, disk.Direct())
		if err == nil {
			err = disk.Checkpoint(ctx)
		}
		if err == nil {
			a.receiver.notice("%s has arrived whole and is saved here. The other PC is no longer needed.", a.Session.Version().Name)
			close(a.durable)
			return
		}
		if ctx.Err() == nil && a.setTrouble(err) {
			a.receiver.trouble("What has arrived cannot be saved yet, so the other PC is still needed: %v", err)
		}
		if wait.Sleep(ctx, retryEvery) != nil {
			return
		}
	}
}

// setTrouble reports whether trouble has just begun.
func (a *Arrival) setTrouble(err error) bool {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	began := a.trouble == nil && err != nil
	if a.trouble = err; began {
		a.since = time.Now()
	}
	return began
}

// followSource takes one connection after another, until the source has been released.
func (a *Arrival) followSource(ctx context.Context, c caller) {
	defer close(a.released)
	ctx, released := context.WithCancel(ctx)
	defer released()
	for c.Conn != nil {
		current := c
		var serving sync.WaitGroup
		serving.Go(func() {
			err := a.serve(ctx, current)
			if err == nil {
				released()
			} else if ctx.Err() == nil && !wait.Closed(a.whole) && a.setTrouble(err) {
				a.receiver.trouble("The rest of the disk has stopped coming (%v). Reads of it wait until the source has reconnected.", err)
			}
		})
		for c = a.awaitSource(ctx); c.Conn != nil && (c.kind != kindRejoin || c.hello.identity != a.hello.identity); c = a.awaitSource(ctx) {
			refuse(c.Conn, errBusy)
		}
		current.Close()
		serving.Wait()
	}
}

// serve returns nil when the source says goodbye.
func (a *Arrival) serve(ctx context.Context, c caller) error {
	ctx, cancel := context.WithCancel(ctx)
	var speakers sync.WaitGroup
	defer speakers.Wait()
	defer c.Close()
	defer cancel()
	if c.kind == kindRejoin {
		if err := errors.Join(sendSpans(c.Conn, kindMissing, a.gate.rejoin()), c.Send(kindMissing, nil)); err != nil {
			return err
		}
	}
	speakers.Go(func() { a.announce(ctx, c.Conn) })
	speakers.Go(func() { a.request(ctx, c.Conn) })
	for {
		kind, payload, err := c.Receive()
		if err != nil || kind == kindBye {
			return err
		}
		if err := a.apply(ctx, kind, payload, a.gate.fill); err != nil {
			return err
		}
		if !wait.Closed(a.whole) {
			a.setTrouble(nil)
		}
	}
}

// announce and request leave it to serve to notice a broken connection.
func (a *Arrival) announce(ctx context.Context, conn *link.Conn) {
	select {
	case <-ctx.Done():
		return
	case <-a.started:
	}
	var failure []byte
	if a.errStart != nil {
		failure = []byte(a.errStart.Error())
	}
	_ = conn.Send(kindRunning, failure)
	select {
	case <-ctx.Done():
	case <-a.durable:
		_ = conn.Send(kindDurable, appendNumber(nil, a.gate.remoteReads.Load()))
	}
}

// request tells the source what the guest waits for, and what else it reads.
func (a *Arrival) request(ctx context.Context, conn *link.Conn) {
	ticker := time.NewTicker(reportEvery)
	defer ticker.Stop()
	log := a.Session.Disk().History()
	accesses, seen := log.Since(0, nil)
	for {
		select {
		case <-ctx.Done():
			return
		case <-a.whole:
			return
		case <-a.gate.ask:
			_ = sendSpans(conn, kindFetch, a.gate.takeUnasked())
		case <-ticker.C:
			accesses, seen = log.Since(seen, accesses[:0])
			_ = sendSpans(conn, kindAccesses, a.readSpans(accesses))
		}
	}
}

func (a *Arrival) readSpans(accesses []history.Access) (spans []span) {
	for _, access := range accesses {
		if s := spanAt(access.Offset, access.Length); !access.Write && s.isOn(a.hello.Size) {
			spans = append(spans, s)
		}
	}
	return spans
}

// Durable is closed once the whole disk is in a checkpoint here.
func (a *Arrival) Durable() <-chan struct{} { return a.durable }

// Missing returns the bytes of the disk that have yet to arrive.
func (a *Arrival) Missing() int64 { return a.gate.missingBytes() }

// Wait returns nil once Durable is closed. After ctx has ended it waits only
// while the arrival makes progress, and else returns why it does not.
func (a *Arrival) Wait(ctx context.Context) error {
	ticker := time.NewTicker(100 * time.Millisecond)
	defer ticker.Stop()
	for asked := time.Now(); ; {
		select {
		case <-a.durable:
			return nil
		case <-ticker.C:
		}
		a.mutex.Lock()
		trouble, since := a.trouble, a.since
		a.mutex.Unlock()
		if ctx.Err() == nil {
			asked = time.Now()
		} else if trouble != nil && min(time.Since(asked), time.Since(since)) > patience {
			return fmt.Errorf("%s never arrived whole, so what it did here is not saved: %w. The source's store has its disk as it was at the switch",
				a.Session.Version().Name, trouble)
		}
	}
}

// awaitSourceLeaving gives the last messages a moment to get through.
func (a *Arrival) awaitSourceLeaving() {
	select {
	case <-a.released:
	case <-time.After(2 * time.Second):
	}
}

// Close ends the guest and the session, and drops what is unsaved.
func (a *Arrival) Close() {
	if wait.Closed(a.durable) {
		a.awaitSourceLeaving()
	}
	a.discard()
}

func (a *Arrival) discard() {
	a.stop()
	a.workers.Wait()
	// Whatever these fail to tidy up, nothing that was saved depends on it.
	if a.Guest != nil {
		_ = a.Guest.Close()
	}
	_ = a.Session.Close()
}
