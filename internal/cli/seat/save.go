package seat

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/transpart/transpart/internal/base/wait"
	"github.com/transpart/transpart/internal/cli/progress"
	"github.com/transpart/transpart/internal/runner"
)

const (
	// diskPatience is how long a disk's failing save is tried again, since giving
	// up loses all that came after the last checkpoint. A guest's is tried for good.
	diskPatience = 30 * time.Second
	guestPause   = 5 * time.Second
)

// retrying is a save that has failed, with no guest to go back to.
type retrying struct {
	since   time.Time
	failure error
	// wanted ends when the user gives a disk up.
	wanted context.Context
	stop   context.CancelFunc
}

// Saving implements runner.User. It cuts off only a disk's repeated save: at a
// signal, or once the store has taken nothing for as long as diskPatience.
func (s *Seat) Saving(ctx context.Context, r *runner.Run) {
	bar := progress.New("Saving memory")
	s.bar.Store(bar)
	defer bar.Done()
	if r.Guest != nil || s.retrying == nil {
		<-ctx.Done()
		return
	}
	_, before := r.Session.Store().Traffic()
	for moved := s.retrying.since; time.Since(moved) < diskPatience && s.retrying.wanted.Err() == nil && wait.Sleep(ctx, time.Second/4) == nil; {
		if _, written := r.Session.Store().Traffic(); written != before {
			before, moved = written, time.Now()
		}
	}
}

// SaveFailed implements runner.User.
func (s *Seat) SaveFailed(ctx context.Context, r *runner.Run, cause error) (runner.Recourse, error) {
	switch {
	case r.Running():
		Sayf("Saving failed: %v\nThe guest is still running. Put that right and suspend again, or shut the guest down, which needs less room.", cause)
		return runner.GoBack, nil
	case r.Guest == nil:
		return runner.SaveAgain, s.awaitRetry(ctx, cause)
	case s.retrying == nil:
		s.retrying = &retrying{}
		Sayf("Saving failed: %v\nTrying again until you have put that right. `kill -9 %d` gives up the changes since the last checkpoint.", cause, os.Getpid())
	}
	select {
	case <-s.requests:
	case <-time.After(guestPause):
	}
	return runner.SaveAgain, nil
}

func (s *Seat) awaitRetry(ctx context.Context, cause error) error {
	if s.retrying == nil {
		s.retrying = &retrying{since: time.Now()}
		s.retrying.wanted, s.retrying.stop = signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
		Sayf("Saving failed: %v\nTrying again for %.0f s, so that you can put that right. Ctrl-C gives up the changes since the last checkpoint.", cause, diskPatience.Seconds())
	}
	try := s.retrying
	if !errors.Is(cause, context.Canceled) || try.failure == nil {
		try.failure = cause
	}
	if time.Since(try.since) < diskPatience && wait.Sleep(try.wanted, time.Second) == nil {
		return nil
	}
	try.stop()
	return fmt.Errorf("the changes since the last checkpoint are not saved: %w", try.failure)
}
