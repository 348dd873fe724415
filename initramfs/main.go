// Command initramfs is the appliance: the first and only program that a stick
// starts. It runs one session and switches the PC off.
package main

import (
	"context"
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
	if err := a.unlock(ctx); err != nil {
		return err
	}
	if err := a.chooseParcel(ctx); err != nil {
		return err
	}
	loading, err := a.startLoading(ctx) // loads the guest's memory while space is borrowed
	if err != nil {
		return err
	}
	cache, err := a.borrow(ctx, scan)
	if err != nil {
		return err
	}
	if err := a.resume(ctx, loading, cache); err != nil {
		return err
	}
	for {
		a.attend(ctx) // until the user suspends, the guest powers off, or the battery is low
		if saved, err := a.save(ctx); saved || err != nil {
			return err
		}
	}
}
