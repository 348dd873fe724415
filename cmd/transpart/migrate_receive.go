package main

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/transpart/transpart/isr/migrate"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

type receiveCommand struct {
	storeFlags
	guestFlags   `group:"The guest:"`
	sessionFlags `group:"Caching and saving:"`
	Listen       string `required:"" placeholder:"HOST:PORT" help:"Wait on this address. :7410 is that port on all of this PC's networks."`
	Socket       string `placeholder:"PATH" help:"Serve the disk over NBD here from the switch on, and run no guest."`
	Pair         bool   `help:"Show a pairing code for the source to give, in place of this store's passphrase."`
	Name         string `arg:"" name:"NAME" help:"The parcel's name here. If it exists, it gets a new version."`
}

func (c *receiveCommand) check() error {
	ref, err := store.ParseRef(c.Name)
	_, _, errAddress := net.SplitHostPort(c.Listen)
	switch {
	case err != nil:
	case ref.Version != 0:
		err = fmt.Errorf("what arrives becomes a new version: give the name alone, %s", ref.Name)
	case errAddress != nil:
		err = fmt.Errorf("--listen %q is not an address: give HOST:PORT, or :PORT for all networks", c.Listen)
	case c.Discard:
		err = errors.New("receive must save what arrives, so it cannot go with --discard")
	}
	if err != nil {
		return usageError{err}
	}
	for _, path := range []string{c.Socket, c.Control} {
		if path != "" {
			err = errors.Join(err, session.CheckSocket(path))
		}
	}
	return err
}

func (c *receiveCommand) Run(ctx context.Context) (err error) {
	if err := c.check(); err != nil {
		return err
	}
	to := migrate.Destination{
		Listen: c.Listen, Name: c.Name, Options: c.options(), Cache: c.cache(), Socket: c.Socket,
		Notice: func(text string) { sayf("%s", text) },
	}
	var seat *seat
	if c.Socket != "" {
		to.Options.Notify = func(event session.Event) { sayf("%s", event.Message) }
	} else {
		if seat, err = c.takeSeat(); err != nil {
			return err
		}
		defer seat.close()
		to.Machine = seat.config
	}
	if to.Store, err = c.openPatiently(ctx, true); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, to.Store.Close()) }()
	if to.Passphrase = c.known; c.Pair {
		to.Passphrase = []byte(migrate.NewCode())
	}
	receiver, err := migrate.Listen(ctx, to)
	if err != nil {
		return err
	}
	defer receiver.Close()
	sayf("Waiting for %s on %v.", c.Name, receiver.Addr())
	if c.Pair {
		sayf("The pairing code is %s.", to.Passphrase)
	}
	arrival, err := receiver.Accept(ctx)
	if errors.Is(err, context.Canceled) {
		sayf("Stopped waiting. Nothing has arrived.")
		return nil
	} else if err != nil {
		return err
	}
	defer arrival.Close()
	if seat == nil {
		return c.serveDisk(ctx, arrival.Session, c.Socket, c.known, arrival)
	}
	if err := seat.listen(c.Control, arrival.Session); err != nil {
		sayf("The guest runs without its control socket: %v", err)
	}
	seat.passphrase, seat.arrival = c.known, arrival
	return seat.attend(ctx, c.sessionFlags, arrival.Session, arrival.Guest)
}

// awaitDeparture ends a session's migrations. Unless it reports that the
// session is over, the session is still here and may be saved.
func awaitDeparture(ctx context.Context, source *migrate.Source, s *session.Session) (over bool, err error) {
	defer context.AfterFunc(ctx, func() {
		if source.Switched() {
			sayf("The disk is still on its way between the two PCs. This ends when it has arrived, or in a few seconds if the link stays broken.")
		}
	})()
	moved, err := source.Stop(ctx)
	if v := s.Version(); moved && err == nil && s.Writer() != nil {
		sayf("%s has %s. Its disk as it was at the switch is kept here as %v.", v.Name, v.Note, v.Ref())
	}
	return moved || err != nil, err
}
