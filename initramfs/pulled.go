package main

import (
	"context"
	"errors"
	"log"
	"time"

	"github.com/transpart/transpart/initramfs/internal/medium"
	"github.com/transpart/transpart/internal/stick/dialog"
)

const (
	// removalTime is how long after a failed request the kernel may still list a pulled drive.
	removalTime = 2 * time.Second
	// reminderTime is how long the user may work on without the stick before being asked again.
	reminderTime = time.Minute
)

var errAbandoned = &failure{"The stick was not put back", errors.New("what the guest did since the last checkpoint is lost"),
	"The stick still has that checkpoint, and offers it at the next start."}

// watchStick asks for the stick whenever it is out, until the last page.
func (a *appliance) watchStick(ctx context.Context) {
	watch := start(ctx, func(ctx context.Context) (struct{}, error) {
		var putOff time.Time
		every(ctx, 5*pollInterval, func() bool {
			if _, err := a.stick.Find(); err == nil {
				putOff = time.Time{}
			} else if a.dialog.Current() != dialog.Running || time.Since(putOff) > reminderTime {
				a.askForStick(ctx)
				putOff = time.Now()
			}
			return true
		})
		return struct{}{}, nil
	})
	a.releaseLast(func() error {
		_, err := watch.stop()
		return err
	})
}

// askForStick returns when the stick is back, or the user has chosen to do without it.
func (a *appliance) askForStick(ctx context.Context) {
	page := dialog.Page{
		ID: dialog.StickMissing, Tone: dialog.Bad, Title: "The stick has been pulled out", Banner: "Put the stick back",
		Text: []string{"Nothing is lost while this PC stays on. Plug the same stick into any port, and saving goes on by itself."},
		Choices: []dialog.Choice{
			{Key: dialog.Back, Label: "Wait for it"},
			{Key: dialog.PowerOff, Label: "Switch off, and lose what is not yet saved"},
		},
	}
	if a.dialog.Current() == dialog.Running {
		page.Choices[0].Label = "Work on for now (the guest may have to wait for it)"
	}
	missing, back := context.WithCancel(ctx)
	defer back()
	go every(missing, pollInterval, func() bool {
		if _, err := a.stick.Find(); err == nil {
			back()
		}
		return true
	})
	if answer, _ := a.dialog.Interrupt(missing, page); answer == dialog.PowerOff {
		a.abandon(errAbandoned)
	}
}

// mountStore waits for a stick that is out.
func (a *appliance) mountStore(ctx context.Context, access medium.Access) error {
	for {
		err := a.stick.MountStore(access)
		if err == nil {
			return nil
		}
		if _, absent := a.stick.Find(); absent == nil && !errors.Is(err, medium.ErrAbsent) {
			return &failure{"The stick cannot be used", err, "If it has a write-protect switch, turn that off. Otherwise check its last partition on a Linux PC with e2fsck."}
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-a.abandoned:
			return errAbandoned
		case <-time.After(pollInterval):
		}
	}
}

// awaitStick is called by the store when the stick fails. One that was not
// pulled is mounted afresh too, since an error leaves its ext4 read-only.
func (a *appliance) awaitStick(ctx context.Context, cause error) error {
	log.Printf("the stick has failed: %v", cause)
	settling, stop := context.WithTimeout(ctx, removalTime)
	defer stop()
	every(settling, pollInterval, a.stick.Mounted)
	if err := a.stick.Unmount(); err != nil {
		log.Print(err)
	}
	return a.mountStore(ctx, medium.ReadWrite)
}
