package main

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/transpart/transpart/internal/cli/seat"
	"github.com/transpart/transpart/internal/runner"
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
	user := seat.Take(endSignals...)
	defer user.Close()
	if user.Socket = c.Socket; c.Socket == "" {
		if err := c.configure(&user.Machine); err != nil {
			return err
		}
	}
	config := c.runConfig(user)
	if config.Store, err = c.openPatiently(ctx, true); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, config.Store.Close()) }()
	to := migrate.Destination{Listen: c.Listen, Name: c.Name, Cache: c.cache(), Machine: user.Machine, Notice: user.Machine.Notice}
	if config.Passphrase, to.Passphrase = c.known, c.known; c.Pair {
		to.Passphrase = []byte(migrate.NewCode())
	}
	reception, err := runner.Listen(ctx, config, to)
	if err != nil {
		return err
	}
	defer reception.Close()
	sayf("Waiting for %s on %v.", c.Name, reception.Addr())
	if c.Pair {
		sayf("The pairing code is %s.", to.Passphrase)
	}
	r, err := reception.Accept(ctx)
	if errors.Is(err, context.Canceled) {
		sayf("Stopped waiting. Nothing has arrived.")
		return nil
	} else if err != nil {
		return err
	}
	return errors.Join(c.attend(ctx, r, user), r.Close())
}
