package migrate

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/transpart/transpart/internal/base/wait"
	"github.com/transpart/transpart/isr/internal/link"
	"github.com/transpart/transpart/isr/store"
)

// redial is the time between attempts to reconnect.
const redial = 500 * time.Millisecond

// errNotStarted marks a receiver that has the disk, but could not run the guest.
var errNotStarted = errors.New("the receiver could not start the guest")

// leave does all that comes after the switch. The order is nil if nothing is left to send.
func (d *departure) leave(p *peer, order *sender) error {
	_ = p.Send(kindGo, nil) // on a new connection, kindRejoin says the same
	if order != nil {
		d.meter.enter(Following)
	}
	var recording sync.WaitGroup
	var errRecord error
	recording.Go(func() { errRecord = d.record() })
	err := d.follow(p, order)
	recording.Wait()

	version := d.source.session.Version()
	switch {
	case errRecord != nil:
		errRecord = fmt.Errorf("%s has left, but this PC's store could not record that, and has its last checkpoint: %w", version.Name, errRecord)
	case err != nil && d.source.session.Writer() != nil:
		err = fmt.Errorf("%w. %s@%d in this PC's store has the disk as it was at the switch; "+
			"make sure that the other PC does not run it before you start it here", err, version.Name, version.Number)
	}
	return errors.Join(err, errRecord)
}

// record ends the session here, and saves the disk as it was at the switch.
func (d *departure) record() error {
	s := d.source.session
	if d.paused != nil {
		d.paused.Leave()
	}
	err := s.StopServing()
	d.disk.Note("moved to " + d.request.To)
	_, _, errSave := s.Save(context.Background(), store.Migrated, nil)
	return errors.Join(err, errSave)
}

// follow serves the receiver, over one connection after another, until it has made everything durable.
func (d *departure) follow(p *peer, order *sender) error {
	for {
		err := d.serve(p, order)
		d.disconnect(p)
		switch {
		case err == nil || isFinal(err):
			return err
		case errors.Is(err, link.ErrBroken) || d.patient.Err() == nil:
			// A disk that cannot be read may be a stick that comes back, so that is tried again too.
			d.meter.stall(err)
			if p, err = d.reconnect(err); err == nil {
				continue
			}
		}
		return fmt.Errorf("gave up on %s, which may not have the whole disk: %w", d.request.To, err)
	}
}

func isFinal(err error) bool {
	return errors.As(err, new(refusal)) || errors.Is(err, errProtocol) || errors.Is(err, errNotStarted)
}

// reconnect returns the cause of the break once it has lost patience.
func (d *departure) reconnect(cause error) (*peer, error) {
	ctx, cancel := afterPatience(d.patient)
	defer cancel()
	for {
		if wait.Sleep(ctx, redial) != nil {
			return nil, cause
		}
		p, err := d.connect(ctx)
		if err != nil {
			continue
		}
		if err = d.rejoin(p); err == nil {
			d.meter.enter(Following)
			return p, nil
		}
		if d.disconnect(p); isFinal(err) {
			return nil, err
		}
	}
}

// afterPatience returns a context that ends a little after ctx has, and not before that little from now.
func afterPatience(ctx context.Context) (context.Context, context.CancelFunc) {
	later, cancel := context.WithCancel(context.Background())
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(patience, cancel) })
	return later, func() {
		stop()
		cancel()
	}
}

func (d *departure) serve(p *peer, order *sender) error {
	ctx, cancel := p.bound(context.Background())
	var senders sync.WaitGroup
	defer senders.Wait()
	defer cancel(nil)
	senders.Go(func() { cancel(d.answerFetches(ctx, p)) })
	senders.Go(func() {
		if order != nil {
			if err := order.pass(ctx, p); err != nil {
				cancel(err)
				return
			}
		}
		d.meter.enter(Saving)
	})

	failure, err := p.await(ctx, kindRunning)
	if err != nil {
		return err
	} else if len(failure) > 0 {
		return fmt.Errorf("%w: %s", errNotStarted, failure)
	}
	d.meter.update(func(s *Summary) {
		if s.PauseSeconds == 0 {
			s.PauseSeconds = time.Since(d.pausedAt).Seconds()
		}
	})
	remoteReads, err := p.await(ctx, kindDurable)
	if err != nil {
		return err
	} else if len(remoteReads) != 8 {
		return errProtocol
	}
	d.meter.update(func(s *Summary) { s.RemoteReads = number(remoteReads) })
	_ = p.Send(kindBye, nil) // it only spares the receiver some listening
	return nil
}

// rejoin learns what was lost with the last connection.
func (d *departure) rejoin(p *peer) error {
	if err := sendJSON(p.Conn, kindRejoin, d.id); err != nil {
		return err
	}
	var missing []span
	for {
		payload, err := p.await(p.ctx, kindMissing)
		if err != nil {
			return err
		}
		spans, err := parseSpans(payload, d.disk.Size())
		if missing = append(missing, spans...); len(spans) == 0 {
			d.tracker.replaceBacklog(missing)
			return err
		}
	}
}
