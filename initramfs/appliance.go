package main

import (
	"cmp"
	"context"
	"log"
	"os"

	"github.com/transpart/transpart/initramfs/internal/attend"
	"github.com/transpart/transpart/initramfs/internal/boot"
	"github.com/transpart/transpart/initramfs/internal/borrow"
	"github.com/transpart/transpart/initramfs/internal/choose"
	"github.com/transpart/transpart/initramfs/internal/display"
	"github.com/transpart/transpart/initramfs/internal/drives"
	"github.com/transpart/transpart/initramfs/internal/finish"
	"github.com/transpart/transpart/initramfs/internal/guest"
	"github.com/transpart/transpart/initramfs/internal/hold"
	"github.com/transpart/transpart/initramfs/internal/journal"
	"github.com/transpart/transpart/initramfs/internal/kiosk"
	"github.com/transpart/transpart/initramfs/internal/medium"
	"github.com/transpart/transpart/initramfs/internal/move"
	"github.com/transpart/transpart/initramfs/internal/network"
	"github.com/transpart/transpart/initramfs/internal/task"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/initramfs/internal/unlock"
	"github.com/transpart/transpart/internal/runner"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

// appliance is the steps of the story, and the little that they share.
type appliance struct {
	pc      *boot.PC
	ui      ui.UI
	journal *journal.Journal
	undo    task.Undo
	news    attend.News
	ending  finish.Ending

	unlocker  unlock.Unlocker
	lab       kiosk.Lab
	chooser   choose.Chooser
	lender    borrow.Lender
	starter   guest.Starter
	mover     move.Mover
	attendant attend.Attendant
}

func newAppliance(ctx context.Context) *appliance {
	a := &appliance{journal: journal.UseKernel()}
	// If memory runs out, the kernel must end anything but the process that can save.
	task.Tune("/proc/self/oom_score_adj", "-900")
	a.pc = boot.Open(ctx, display.Framebuffer{})
	a.ui = a.pc.UI
	a.ending = finish.Ending{UI: a.ui, Undo: &a.undo, Log: a.journal.Collect, Lent: &a.lender.Lent, Mark: kioskMark}
	if crashed() {
		a.undo.Later(a.pc.Stick.Unmount)
	}
	return a
}

// startUp goes from a bare initramfs to steps that have all that they need.
// The context that it returns ends if the user gives up a stick that was pulled out.
func (a *appliance) startUp(ctx context.Context) (context.Context, error) {
	pc, links := a.pc, network.Wired{}
	if err := pc.StartUp(ctx, links); err != nil {
		return nil, err
	}
	if pc.Settings.Kiosk.Keep && pc.FromNetwork() {
		users, err := hold.AwaitUsers(ctx, a.ui, medium.Only)
		if err != nil {
			return nil, err
		}
		pc.Stick, pc.Settings.Kiosk.Keep = cmp.Or(users, pc.Stick), users != nil
	}
	stick, discards := &hold.Stick{UI: a.ui, Medium: pc.Stick}, pc.Settings.Kiosk.Discards()
	if !discards { // a kiosk that saves nothing lets one stick start a whole room
		ctx = stick.Watch(ctx, &a.undo)
	}

	plugIn, spare := &drives.PlugIn{UI: a.ui, Undo: &a.undo, Drivers: pc.Drivers, Stick: pc.Stick, Stickless: discards}, borrow.SpareMemory()
	a.unlocker = unlock.Unlocker{UI: a.ui, Undo: &a.undo, Stick: stick, Folder: medium.StoreFolder, Options: store.Options{Unavailable: stick.Await}, Layout: pc.Settings.Layout}
	if pc.HasScreen() {
		a.unlocker.Display = pc.Display
	}
	a.lab = kiosk.Lab{UI: a.ui, Journal: a.journal, Network: links, Kiosk: pc.Settings.Kiosk, Parcel: pc.Settings.Parcel}
	a.chooser = choose.Chooser{UI: a.ui, Journal: a.journal, Network: links, Drives: plugIn, Spare: spare}
	a.lender = borrow.Lender{UI: a.ui, Undo: &a.undo, Settings: pc.Settings, Folder: "/run/cache", Spare: spare, Host: &borrow.Disks{Drivers: pc.Drivers, Stick: pc.Stick}}
	a.starter = guest.Starter{UI: a.ui, Undo: &a.undo, Display: pc.Display, Drivers: pc.Drivers, Serial: pc.Serial, Notice: a.news.Notice, Spare: spare, Discards: discards}
	a.mover = move.Mover{UI: a.ui, Undo: &a.undo, Journal: a.journal, Network: links, Listen: ":" + move.Port}
	a.attendant = attend.Attendant{UI: a.ui, News: &a.news, Drives: plugIn, MoveAway: a.mover.Away, Sys: os.DirFS("/sys"), Discards: discards}
	return ctx, pc.TellProblems(ctx)
}

// user is the person at the screen, as the runner meets them.
type user struct {
	*guest.Starter
	*attend.Attendant
	*move.Mover
}

func (a *appliance) runConfig(parcels *store.Store, options session.Options) runner.Config {
	return runner.Config{Store: parcels, Options: options, User: user{&a.starter, &a.attendant, &a.mover}, Resumable: func() { log.Print("the memory is loaded") }}
}
