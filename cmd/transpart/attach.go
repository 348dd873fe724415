package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/transpart/transpart/isr/control"
	"github.com/transpart/transpart/isr/machine"
	"github.com/transpart/transpart/isr/migrate"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

type attachCommand struct {
	frontedStoreFlags
	sessionFlags `group:"Caching and saving:"`
	swarmFlags   `group:"In a lab:"`
	Socket       string `required:"" placeholder:"PATH" help:"Make the NBD socket here, once the disk is ready."`
	Parcel       string `arg:"" name:"NAME[@N]" help:"The parcel, or one of its versions."`
}

func (c attachCommand) Run(ctx context.Context) (err error) {
	ref, err := store.ParseRef(c.Parcel)
	if err != nil {
		return usageError{err}
	}
	if err := c.checkSwarm(c.Store); err != nil {
		return err
	}
	if err := session.CheckSocket(c.Socket); err != nil {
		return err
	}
	st, err := c.openPatiently(ctx, false)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, st.Close()) }()
	options := c.options()
	options.Notify = func(event session.Event) { fmt.Fprintln(os.Stderr, event.Message) }
	s, err := session.Open(ctx, st, ref, options)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	if v := s.Version(); v.Suspended != nil && !c.Discard {
		fmt.Fprintf(os.Stderr, "%s@%d is suspended. If its disk changes, the new version will boot afresh.\n", v.Name, v.Number)
	}
	leave, err := c.joinLab(ctx, s, c.sessionFlags, session.Boot)
	if err != nil {
		return err
	}
	defer leave()
	return c.serveDisk(ctx, s, c.Socket, c.known, nil)
}

// serveDisk serves until the disk moves to another PC, or until it is told to
// stop, and then saves. A disk that has arrived from one is served already.
func (f sessionFlags) serveDisk(ctx context.Context, s *session.Session, socket string, passphrase []byte, arrival *migrate.Arrival) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	server, err := control.Serve(f.Control, s, stop)
	if err != nil && arrival == nil {
		return err
	} else if err != nil {
		sayf("The disk is served without its control socket: %v", err)
	}
	defer server.Close()
	source := migrate.NewSource(s, nil, arrival)
	source.Handle(server, passphrase)
	if arrival == nil {
		if err := s.Serve(ctx, f.cache(), socket, session.Boot); err != nil {
			return err
		}
	}
	fmt.Fprintf(os.Stderr, "Serving %s on nbd+unix:///?socket=%s\n", s.Version().Name, socket)
	select {
	case <-ctx.Done():
	case <-source.Moved():
	}
	if over, err := awaitDeparture(ctx, source, s); over {
		server.Report(control.Result{}, cmp.Or(err, machine.ErrDeparted))
		f.report(s)
		return err
	}

	stopped := s.StopServing()
	result, err := saveDisk(context.WithoutCancel(ctx), s)
	server.Report(result, err)
	f.report(s)
	if err == nil {
		printResult(result)
	}
	return errors.Join(err, stopped)
}
