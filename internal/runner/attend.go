package runner

import (
	"cmp"
	"context"
	"fmt"

	"github.com/transpart/transpart/internal/base/wait"
	"github.com/transpart/transpart/isr/control"
	"github.com/transpart/transpart/isr/machine"
	"github.com/transpart/transpart/isr/store"
)

// Outcome is how a run ended well.
type Outcome struct {
	// Version is the parcel as the store now has it, and Added says that the run made it.
	Version store.Version
	Added   bool
	// Moved says that it runs on another PC. Version is then its disk at the switch.
	Moved bool
	// Crash, if set, says why the guest was lost. Its disk is saved all the same.
	Crash error
}

// MoveError is a migration that was given up after its switch.
type MoveError struct{ error }

func (e MoveError) Unwrap() error { return e.error }

// Attend stays with a started run until it is saved or has moved away, or the
// user gives up. Ending ctx gives up too, so a request to stop must come through the User.
func (r *Run) Attend(ctx context.Context) (Outcome, error) {
	for {
		during(ctx, r, r.config.User.Attend, r.awaitEnd)
		moved, err := r.settle(ctx)
		if moved || err != nil {
			r.server.Report(control.Result{}, cmp.Or(err, machine.ErrDeparted))
			if err != nil {
				return Outcome{}, MoveError{err}
			}
			return Outcome{Version: r.Session.Version(), Moved: true}, nil
		}
		if saved, err := r.save(ctx); saved || err != nil {
			return r.conclude(err)
		}
		r.Source.Resume()
	}
}

// settle winds up a migration, if there is one.
func (r *Run) settle(ctx context.Context) (moved bool, err error) {
	patient, giveUp := context.WithCancel(ctx)
	defer giveUp()
	r.giveUp = giveUp
	during(ctx, r, r.config.User.Following, func(ctx context.Context) {
		defer context.AfterFunc(ctx, giveUp)()
		moved, err = r.Source.Stop(patient)
	})
	return moved, err
}

// GiveUp is for a User's Following that goes on watching, but no longer waits for a broken link.
func (r *Run) GiveUp() { r.giveUp() }

// Arriving reports whether the disk is still on its way from another PC.
func (r *Run) Arriving() bool { return r.Arrival != nil && !wait.Closed(r.Arrival.Durable()) }

func (r *Run) awaitEnd(ctx context.Context) {
	var off <-chan struct{}
	if r.Guest != nil {
		off = r.Guest.Done()
	}
	select {
	case <-ctx.Done():
	case <-off:
	case <-r.Source.Moved():
	}
}

// Running reports whether there is a guest to go back to.
func (r *Run) Running() bool { return r.Guest != nil && !wait.Closed(r.Guest.Done()) }

// save reports false if it failed, and the user went back to the guest.
func (r *Run) save(ctx context.Context) (saved bool, err error) {
	for recourse := SaveAgain; recourse != GoBack; {
		if ctx.Err() != nil {
			return false, context.Cause(ctx)
		}
		var failure error
		during(ctx, r, r.config.User.Saving, func(ctx context.Context) { failure = r.write(ctx, recourse) })
		if failure == nil {
			return true, nil
		}
		if r.Guest != nil { // whoever asked can put it right, and ask again
			r.server.Report(control.Result{}, failure)
		}
		if err = context.Cause(ctx); err == nil {
			recourse, err = r.config.User.SaveFailed(ctx, r, failure)
		}
		if err != nil {
			return false, err
		}
	}
	return false, nil
}

func (r *Run) write(ctx context.Context, recourse Recourse) (err error) {
	switch {
	case r.Guest == nil:
		if err := r.Session.StopServing(); err != nil {
			return fmt.Errorf("ending the disk's service: %w", err)
		}
		_, _, err = r.Session.Save(ctx, store.Detached, nil)
	case recourse == SaveDiskOnly:
		_, err = r.Guest.SaveDisk(ctx)
	default:
		_, err = r.Guest.Suspend(ctx)
	}
	return err
}

// conclude answers those who asked for the save.
func (r *Run) conclude(err error) (Outcome, error) {
	if err != nil {
		r.server.Report(control.Result{}, err)
		return Outcome{}, err
	}
	v := r.Session.Version()
	outcome := Outcome{Version: v, Added: v.Ref() != r.opened}
	if r.Guest != nil {
		outcome.Crash = r.Guest.Err()
	}
	r.server.Report(control.Result{Parcel: v.Name, Version: v.Number, Added: outcome.Added}, nil)
	return outcome, nil
}
