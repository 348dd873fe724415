// Package seat is the user of a runner at a terminal: what is printed and asked
// there, and the signals and keys that end a run.
package seat

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"

	"github.com/transpart/transpart/internal/cli/desktop"
	"github.com/transpart/transpart/internal/cli/progress"
	"github.com/transpart/transpart/internal/runner"
	"github.com/transpart/transpart/isr/machine"
)

// Seat is a runner.User.
type Seat struct {
	// Machine is how a guest meets this PC.
	Machine machine.Config
	// Socket is where a disk is served that has no guest.
	Socket string
	// Drive, if set, is plugged into the guest. Close closes it.
	Drive *os.File

	requests chan os.Signal
	asked    bool // the latest Attend was ended by the user
	greeted  bool
	keyboard *desktop.Keyboard
	bar      atomic.Pointer[progress.Bar]
	retrying *retrying
}

// Take listens for the signals that ask for a save. Unlike a command's
// context, they can come again after one that failed.
func Take(signals ...os.Signal) *Seat {
	s := &Seat{Machine: desktop.Config(), requests: make(chan os.Signal, 1), keyboard: &desktop.Keyboard{}}
	s.bar.Store(progress.New("Loading memory"))
	s.Machine.Serial = os.Stdout
	s.Machine.Notice = func(text string) { Sayf("%s", text) }
	s.Machine.Progress = func(done, total int64) { s.bar.Load().Set(done, total) }
	signal.Notify(s.requests, signals...)
	// A reader of the console who leaves must not take the guest along.
	signal.Ignore(syscall.SIGPIPE)
	return s
}

// Suspend asks for a save, as a signal does.
func (s *Seat) Suspend() {
	select {
	case s.requests <- syscall.SIGTERM:
	default:
	}
}

// Close gives the terminal back.
func (s *Seat) Close() {
	s.bar.Load().Done()
	s.keyboard.Close()
	if s.Drive != nil {
		s.Drive.Close()
	}
}

// Sayf tells the user something that is not a result.
func Sayf(format string, values ...any) { fmt.Fprintf(os.Stderr, format+"\n", values...) }

// Attend implements runner.User.
func (s *Seat) Attend(ctx context.Context, r *runner.Run) {
	if !s.greeted {
		s.greeted = true
		s.greet(context.WithoutCancel(ctx), r)
	}
	select {
	case <-s.requests:
		if s.asked = true; r.Guest != nil {
			Sayf("\nSaving...")
		}
	case <-ctx.Done():
		s.asked = false
	}
}

func (s *Seat) greet(ctx context.Context, r *runner.Run) {
	if r.Guest == nil {
		Sayf("Serving %s on nbd+unix:///?socket=%s", r.Session.Version().Name, s.Socket)
		return
	}
	if s.Drive != nil {
		if _, err := r.Guest.Plug(ctx, s.Drive, false); err != nil {
			Sayf("The guest runs without its drive: %v", err)
		}
	}
	s.keyboard = desktop.Connect(os.Stdin, r.Guest.SerialInput(), s.Machine.Display == machine.NoDisplay, s.Suspend)
	if s.keyboard.HasTerminal() {
		Sayf("This terminal is the guest's serial console. Press %s to suspend.", desktop.SuspendKey)
	} else {
		Sayf("To suspend, press Ctrl-C here or send SIGTERM to process %d.", os.Getpid())
	}
}

// Following implements runner.User.
func (s *Seat) Following(ctx context.Context, r *runner.Run) {
	if !s.asked {
		select {
		case <-s.requests:
		case <-ctx.Done():
			return
		}
	}
	if r.Source.Switched() {
		Sayf("The disk is still on its way between the two PCs. This ends when it has arrived, or in a few seconds if the link stays broken.")
	}
}
