package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/transpart/transpart/internal/cli/desktop"
	"github.com/transpart/transpart/internal/cli/progress"
	"github.com/transpart/transpart/isr/control"
	"github.com/transpart/transpart/isr/machine"
	"github.com/transpart/transpart/isr/migrate"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

// guestFlags are shared by the commands that run a guest.
type guestFlags struct {
	Display   string `enum:"auto,window,fullscreen,none" default:"auto" help:"Where the guest's screen goes. With none, the terminal is its serial console; auto is a window if there is a desktop."`
	Network   string `enum:"nat,none" default:"nat" help:"Connect the guest to this PC's networks through NAT, or unplug its cable."`
	NoSound   bool   `help:"Keep a guest in a window silent."`
	Emulate   bool   `help:"Emulate the CPU even if KVM works."`
	NoReserve bool   `help:"Start even if the store may have no room to suspend the guest."`
}

// seat is the user's side of a guest: its screen and keyboard, and the ways to ask for a suspend.
type seat struct {
	config   machine.Config
	drive    *os.File
	server   *control.Server
	requests chan os.Signal
	bar      *progress.Bar

	// For migration: the store's passphrase, and how the guest came if it came from another PC.
	passphrase []byte
	arrival    *migrate.Arrival
}

func (f guestFlags) takeSeat() (*seat, error) {
	s := &seat{config: desktop.Config(), requests: make(chan os.Signal, 1), bar: progress.New("Loading memory")}
	s.config.Serial, s.config.NAT, s.config.Emulate, s.config.NoReserve = os.Stdout, f.Network == "nat", f.Emulate, f.NoReserve
	s.config.Notice = func(text string) { sayf("%s", text) }
	s.config.Progress = func(done, total int64) { s.bar.Set(done, total) }
	if f.Display != "none" {
		switch err := desktop.CheckWindow(); {
		case err == nil && f.Display == "fullscreen":
			s.config.Display = machine.FullScreen
		case err == nil:
			s.config.Display = machine.Window
		case f.Display != "auto":
			return nil, err
		case desktop.HasScreen():
			sayf("The guest gets no window, because %v.", err)
		}
	}
	if s.config.Display != machine.NoDisplay && !f.NoSound {
		s.config.Sound = desktop.Sound()
	}
	// Unlike the command's context, these can come again after a save that failed.
	signal.Notify(s.requests, endSignals...)
	// A reader of the console who leaves must not take the guest along.
	signal.Ignore(syscall.SIGPIPE)
	return s, nil
}

// listen makes the control socket, if there is a path.
func (s *seat) listen(path string, current *session.Session) (err error) {
	s.server, err = control.Serve(path, current, s.requestSuspend)
	return err
}

func (s *seat) requestSuspend() {
	select {
	case s.requests <- syscall.SIGTERM:
	default:
	}
}

func (s *seat) endProgress() { s.bar.Done() }

func (s *seat) close() {
	s.endProgress()
	s.server.Close()
	if s.drive != nil {
		s.drive.Close()
	}
}

// attend stays with a started guest until it is saved or has moved away. Nothing else ends it,
// since leaving would lose the guest's memory and its latest changes.
func (s *seat) attend(ctx context.Context, flags sessionFlags, current *session.Session, guest *machine.Guest) error {
	ctx = context.WithoutCancel(ctx)
	source := migrate.NewSource(current, guest, s.arrival)
	source.Handle(s.server, s.passphrase)
	if s.drive != nil {
		if _, err := guest.Plug(ctx, s.drive, false); err != nil {
			sayf("The guest runs without its drive: %v", err)
		}
	}
	keyboard := desktop.Connect(os.Stdin, guest.SerialInput(), s.config.Display == machine.NoDisplay, s.requestSuspend)
	defer keyboard.Close()
	if keyboard.HasTerminal() {
		sayf("This terminal is the guest's serial console. Press %s to suspend.", desktop.SuspendKey)
	} else {
		sayf("To suspend, press Ctrl-C here or send SIGTERM to process %d.", os.Getpid())
	}
	opened := current.Version().Number
	v, departed, err := s.awaitSave(ctx, current, guest, source)
	keyboard.Close()
	if departed {
		s.server.Report(control.Result{}, cmp.Or(err, machine.ErrDeparted))
		flags.report(current)
		return err
	}
	s.server.Report(control.Result{Parcel: v.Name, Version: v.Number, Added: v.Number != opened}, nil)
	flags.report(current)
	switch {
	case flags.Discard:
		sayf("The changes were discarded, as asked.")
	case v.Number == opened:
		sayf("%v is unchanged.", v.Ref())
	case v.Cause == store.Suspend:
		sayf("Suspended and saved as %v.", v.Ref())
	default:
		sayf("The guest is off. Its disk is saved as %v.", v.Ref())
	}
	if err := guest.Err(); err != nil {
		return fmt.Errorf("the guest was lost, as in a power cut: %w", err)
	}
	return nil
}

// stopMigrations is awaitDeparture for a user who has asked to suspend, or may yet.
func (s *seat) stopMigrations(ctx context.Context, current *session.Session, source *migrate.Source, asked bool) (bool, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if asked {
		cancel()
	}
	go func() {
		select {
		case <-s.requests:
			cancel()
		case <-ctx.Done():
		}
	}()
	return awaitDeparture(ctx, source, current)
}

func (s *seat) awaitSave(ctx context.Context, current *session.Session, guest *machine.Guest, source *migrate.Source) (v store.Version, departed bool, err error) {
	const retryInterval = 5 * time.Second
	var (
		off   = guest.Done()
		retry <-chan time.Time // set once the guest is off
	)
	for {
		asked := false
		select {
		case <-s.requests:
			asked = true
			sayf("\nSaving...")
		case <-off:
			off = nil
		case <-retry:
		}
		if over, err := s.stopMigrations(ctx, current, source, asked); over {
			return v, true, err
		}
		s.bar = progress.New("Saving memory")
		v, err := guest.Suspend(ctx)
		s.endProgress()
		if err == nil {
			return v, false, nil
		}
		source.Resume()
		s.server.Report(control.Result{}, err)
		switch {
		case off != nil:
			sayf("Saving failed: %v\nThe guest is still running. Put that right and suspend again, or shut the guest down, which needs less room.", err)
		case retry == nil:
			sayf("Saving failed: %v\nTrying again until you have put that right. `kill -9 %d` gives up the changes since the last checkpoint.", err, os.Getpid())
			retry = time.Tick(retryInterval)
		}
	}
}
