package migrate

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/transpart/transpart/internal/base/wait"
	"github.com/transpart/transpart/isr/machine"
	"github.com/transpart/transpart/isr/session"
)

// Source lets a session that is being served move away. Its owner must call
// Stop before it saves or closes the session, or suspends the guest.
type Source struct {
	session *session.Session
	guest   *machine.Guest
	arrival *Arrival
	id      string
	moved   chan struct{}

	mutex   sync.Mutex
	stopped bool
	latest  *departure
}

// NewSource returns the source of a session. The guest is nil for a disk alone.
// The arrival is nil unless the session has itself come from another PC.
func NewSource(s *session.Session, guest *machine.Guest, arrival *Arrival) *Source {
	return &Source{session: s, guest: guest, arrival: arrival, id: rand.Text(), moved: make(chan struct{})}
}

// Moved is closed at the switch, from when the session is the receiver's.
func (s *Source) Moved() <-chan struct{} { return s.moved }

// Progress is that of the latest migration from here. Its Phase is empty before it has connected.
func (s *Source) Progress() Progress {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.latest == nil {
		return Progress{}
	}
	return s.latest.progress()
}

// Switched reports whether a migration, in either direction, is past its switch and not yet finished.
func (s *Source) Switched() bool {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	return wait.Closed(s.moved) && !wait.Closed(s.latest.done) || s.arrival != nil && !wait.Closed(s.arrival.durable)
}

// ErrSwitched is Move's answer to a cancellation that came too late. The migration goes on.
var ErrSwitched = errors.New("the guest has moved already, so the migration goes on: leave both PCs on until it has finished")

var (
	errCancelled = errors.New("the migration was cancelled")
	errStarting  = errors.New("the session is still starting: try again in a moment")
)

// Move migrates the session, and returns when this PC is no longer needed. It
// calls progress, if not nil, a few times a second and for each new phase.
//
// After an error the session goes on as before, unless Moved is closed.
func (s *Source) Move(ctx context.Context, request Request, progress func(Progress)) (Summary, error) {
	d, err := s.depart(request)
	if err != nil {
		return Summary{}, err
	}
	return s.watch(ctx, d, progress)
}

func (s *Source) watch(ctx context.Context, d *departure, progress func(Progress)) (Summary, error) {
	ticker := time.NewTicker(250 * time.Millisecond)
	defer ticker.Stop()
	for cancelled := ctx.Done(); ; {
		select {
		case <-d.done:
			return d.summary, d.err
		case <-cancelled:
			if cancelled = nil; !s.cancel(d, errCancelled) {
				return Summary{}, ErrSwitched
			}
		case <-d.meter.newPhase:
		case <-ticker.C:
		}
		if now := d.progress(); progress != nil && now.Phase != "" {
			progress(now)
		}
	}
}

func (s *Source) depart(request Request) (*departure, error) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	switch err := request.Validate(); {
	case err != nil:
		return nil, err
	case s.session.Disk() == nil:
		return nil, errStarting
	case s.stopped || wait.Closed(s.moved):
		return nil, errors.New("the session is ending or has moved, so it cannot move")
	case s.latest != nil && !wait.Closed(s.latest.done):
		return nil, fmt.Errorf("the session is already moving to %s: wait for that, or cancel it", s.latest.request.To)
	case s.arrival != nil && !wait.Closed(s.arrival.durable):
		return nil, errors.New("the session has not fully arrived here yet: try again when it has")
	}
	s.latest = newDeparture(s, request)
	go s.latest.run()
	return s.latest, nil
}

// cancel reports false if the switch has been made.
func (s *Source) cancel(d *departure, cause error) bool {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	d.cancel(cause)
	return !wait.Closed(s.moved)
}

// commit makes the switch, unless ctx has ended. It cannot be undone.
func (s *Source) commit(ctx context.Context) error {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	close(s.moved)
	return nil
}

// Stop gives the session back to its owner, and refuses to move it until
// Resume. It cancels a migration before its switch. It waits for one that is
// past its switch, in either direction; once ctx has ended, it no longer waits
// for a broken link.
//
// If the session has moved, or there is an error, it must be closed without saving.
func (s *Source) Stop(ctx context.Context) (moved bool, err error) {
	s.mutex.Lock()
	d := s.latest
	s.stopped = true
	s.mutex.Unlock()
	if s.arrival != nil {
		if err := s.arrival.Wait(ctx); err != nil {
			return false, err
		}
	}
	if d == nil {
		return false, nil
	}
	if s.cancel(d, errors.New("the session was asked to end")) {
		<-d.done
		return false, nil
	}
	defer context.AfterFunc(ctx, d.losePatience)()
	<-d.done
	return true, d.err
}

// Resume undoes Stop, for a session that goes on after all.
func (s *Source) Resume() {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.stopped = false
}
