// Command initramfs is the appliance: the first and only program that a stick
// starts. It runs one session and switches the PC off.
package main

import (
	"context"
	"errors"
	"os"

	"github.com/transpart/transpart/initramfs/internal/choose"
	"github.com/transpart/transpart/initramfs/internal/kiosk"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/runner"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/isr/lab"
	"github.com/transpart/transpart/isr/migrate"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

func main() {
	if os.Getpid() == 1 {
		supervise()
	}
	ctx := context.Background()
	a := newAppliance(ctx)
	story := a.story
	if crashed() {
		story = a.ending.AfterCrash
	}
	err := story(ctx)
	a.ending.Finish(ctx, err, a.pc.Stick.WriteLog)
}

// story is a session from start to end. However far it gets, Finish then puts
// the stick and the PC's disks back in order and says how it went.
func (a *appliance) story(ctx context.Context) error {
	ctx, err := a.startUp(ctx)
	if err != nil {
		return err
	}
	a.lender.Scan(ctx) // reads the PC's disks while the passphrase is typed
	var run *runner.Run
	if a.pc.Settings.Kiosk.Discards() {
		run, err = a.startFromLab(ctx)
	} else {
		run, err = a.startFromStick(ctx)
	}
	if err != nil {
		return err
	}
	// This lasts until the guest is saved or has moved away, or a kiosk's user has done.
	a.ending.Outcome, err = a.attendant.Conclude(run.Attend(ctx))
	return err
}

func (a *appliance) startFromStick(ctx context.Context) (*runner.Run, error) {
	own, err := a.unlocker.Unlock(ctx)
	if err != nil {
		return nil, err
	}
	parcels, err := a.journal.Parcels(ctx, own)
	if err != nil {
		return nil, ui.StoreFailure(err)
	}
	config := a.runConfig(own, session.Options{Checkpoint: a.pc.Settings.Checkpoint, Notify: a.news.Add})
	name := a.pc.Settings.Parcel
	if a.pc.Settings.Kiosk.Keep {
		if name, parcels, err = a.lab.Derive(ctx, own); err != nil {
			return nil, err
		}
	}
	if a.pc.Has(layout.ReceiveParameter) {
		return a.receive(ctx, config)
	}
	if name, err = a.chooser.Choose(ctx, own, parcels, name); errors.Is(err, choose.ErrReceive) {
		return a.receive(ctx, config)
	} else if err != nil {
		return nil, err
	}
	run, err := runner.Open(ctx, config, store.Ref{Name: name})
	if err != nil {
		return nil, ui.StoreFailure(err)
	}
	a.undo.Later(run.Close)
	if err := a.starter.Load(ctx, run); err != nil { // its memory goes on loading while space is borrowed
		return nil, err
	}
	cache, err := a.lender.Borrow(ctx, run.Session.Version().State)
	if err != nil {
		return nil, err
	}
	return run, a.starter.Resume(ctx, run, cache)
}

// receive waits for a guest that runs on another PC.
func (a *appliance) receive(ctx context.Context, config runner.Config) (_ *runner.Run, err error) {
	to := migrate.Destination{Machine: a.starter.Configure(ctx), Trouble: a.news.Notice}
	if to.Cache, err = a.lender.Borrow(ctx, store.State{}); err != nil {
		return nil, err
	}
	if err := a.starter.StartDisplay(ctx); err != nil {
		return nil, ui.Fail("A guest cannot be shown on this PC's screen", err, "Try another PC, or the boot menu's entry for the serial port.")
	}
	run, err := a.mover.Receive(ctx, config, to)
	if err == nil {
		a.starter.Connect(run.Guest)
	}
	return run, err
}

// startFromLab starts a session that saves nothing. The next user gets a restarted
// PC, and so a new key for the borrowed space and the parcel's latest version.
func (a *appliance) startFromLab(ctx context.Context) (*runner.Run, error) {
	if err := a.ending.RestartAfterwards(); err != nil {
		return nil, err
	}
	a.ui.Add(kiosk.StandIn{dialog.NoKVM, dialog.NothingToLend, dialog.CannotResume, dialog.Notice})
	server, err := a.lab.Open(ctx)
	if err != nil {
		return nil, err
	}
	a.undo.Later(server.Close)
	options := session.Options{Discard: true, Notify: func(event session.Event) { a.news.Notice(event.Message) }}
	run, err := runner.Open(ctx, a.runConfig(server.Store, options), server.Version.Ref())
	if err != nil {
		return nil, kiosk.Failure(err)
	}
	a.undo.Later(run.Close)
	cache, err := a.lender.Borrow(ctx, server.Version.State)
	if err != nil {
		return nil, err
	}
	cache.Limit /= 2 // in RAM, the swarm's pieces get the other half
	server.KeepWarm(ctx, a.lender.Lent.WarmPath, a.lender.Lent.WarmSize)
	if _, err := run.JoinLab(ctx, a.lab.Options(lab.Options{Cache: cache.Dir, SwarmLimit: cache.Limit})); err != nil {
		return nil, kiosk.Failure(err)
	}
	// The guest's memory is loaded last, since it too may lie on this PC or its neighbours.
	if err := a.starter.Load(ctx, run); err != nil {
		return nil, err
	}
	return run, a.starter.Resume(ctx, run, cache)
}
