package main

import (
	"context"

	"github.com/transpart/transpart/internal/cli/seat"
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

func (c attachCommand) Run(ctx context.Context) error {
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
	user := seat.Take(endSignals...)
	defer user.Close()
	user.Socket = c.Socket
	return use(ctx, &c.frontedStoreFlags, c.sessionFlags, c.swarmFlags, user, c.runConfig(user), ref)
}
