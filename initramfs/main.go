// Command initramfs is the appliance: the first and only program that a stick
// starts. It runs one session and switches the PC off.
package main

import (
	"context"
	"errors"
	"os"
)

func main() {
	if os.Getpid() == 1 {
		supervise()
	}
	ctx := context.Background()
	a := newAppliance(ctx)
	if crashed() {
		a.finish(ctx, a.afterCrash(ctx))
		return
	}
	a.finish(ctx, a.story(ctx))
}

// story is a session from start to end. However far it gets, finish then puts
// the stick and the PC's disks back in order and says how it went.
func (a *appliance) story(ctx context.Context) error {
	ctx, a.abandon = context.WithCancelCause(ctx)
	a.abandoned = ctx.Done()
	if err := a.startUp(ctx); err != nil {
		return err
	}
	scan := a.startScan(ctx) // reads the PC's disks while the passphrase is typed
	if a.settings.Kiosk.Discards() {
		return a.kioskStory(ctx, scan)
	}
	if err := a.unlock(ctx); err != nil {
		return err
	}
	if a.settings.Kiosk.Keep {
		if err := a.deriveParcel(ctx); err != nil {
			return err
		}
	}
	err := a.chooseParcel(ctx)
	if err == nil {
		err = a.startGuest(ctx, scan)
	} else if errors.Is(err, errReceive) {
		err = a.receive(ctx, scan) // waits for a guest that runs on another PC
	}
	if err != nil {
		return err
	}
	for {
		a.attend(ctx) // until the user suspends, the guest powers off or moves away, or the battery is low
		if over, err := a.settleMigration(ctx); over {
			return err
		}
		if saved, err := a.save(ctx); saved || err != nil {
			return err
		}
		a.source.Resume()
	}
}

func (a *appliance) startGuest(ctx context.Context, scan *task[survey]) error {
	loading, err := a.startLoading(ctx) // loads the guest's memory while space is borrowed
	if err != nil {
		return err
	}
	cache, err := a.borrow(ctx, scan)
	if err != nil {
		return err
	}
	return a.resume(ctx, loading, cache)
}
