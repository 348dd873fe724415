package main

import (
	"context"

	"github.com/transpart/transpart/internal/cli/desktop"
	"github.com/transpart/transpart/internal/cli/seat"
)

type runCommand struct {
	frontedStoreFlags
	guestFlags   `group:"The guest:"`
	ColdBoot     bool   `group:"The guest:" help:"Boot from the disk even if the guest is suspended. Its memory stays in that version."`
	CDROM        string `group:"The guest:" name:"cdrom" placeholder:"ISO" help:"Put this in the CD drive. A guest that boots starts from it once."`
	Drive        string `group:"The guest:" placeholder:"FILE" help:"Show the guest this raw image or unmounted device as a USB drive."`
	sessionFlags `group:"Caching and saving:"`
	swarmFlags   `group:"In a lab:"`
	Parcel       parcelRef `arg:"" name:"NAME[@N]" help:"The parcel, or one of its versions."`
}

func (c *runCommand) Run(ctx context.Context) error {
	if err := c.checkSwarm(c.Store); err != nil {
		return err
	}
	user := seat.Take(endSignals...)
	defer user.Close()
	err := c.configure(&user.Machine)
	if err == nil && c.Drive != "" {
		user.Drive, err = desktop.OpenDrive(c.Drive, c.Store)
	}
	if err != nil {
		return err
	}
	config := c.runConfig(user)
	config.ColdBoot, config.CDROM = c.ColdBoot, c.CDROM
	return use(ctx, &c.frontedStoreFlags, c.sessionFlags, c.swarmFlags, user, config, c.Parcel.Ref)
}
