// Package attend stays with a running guest: the menu, the news, the battery, and saving.
package attend

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/transpart/transpart/initramfs/internal/drives"
	"github.com/transpart/transpart/initramfs/internal/power"
	"github.com/transpart/transpart/initramfs/internal/task"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/runner"
	"github.com/transpart/transpart/internal/stick/dialog"
)

const (
	// powerButtonTime is how long the menu waits after the power button before
	// it suspends by itself: whoever pressed it may have walked away.
	powerButtonTime = time.Minute
	batteryInterval = 5 * time.Second
)

// Attendant is the step, and the part of a runner.User for a guest that has started.
type Attendant struct {
	UI       ui.UI
	News     *News
	Drives   *drives.PlugIn
	MoveAway func(context.Context, *runner.Run) error
	// Sys is sysfs. Discards is set on a kiosk that saves nothing.
	Sys      fs.FS
	Discards bool

	batteryLow, diskOnly bool
	restart              bool // a kiosk's user or its guest has asked for it
}

// Attend implements runner.User.
func (a *Attendant) Attend(ctx context.Context, run *runner.Run) {
	a.batteryLow, a.diskOnly = false, false
	ctx, end := context.WithCancel(ctx)
	defer task.Start(ctx, func(ctx context.Context) {
		task.Every(ctx, batteryInterval, func() bool {
			a.batteryLow = power.ReadBattery(a.Sys).Low()
			return !a.batteryLow
		})
		end()
	}).Stop()
	for over := false; !over && ctx.Err() == nil; {
		pressed, err := "", error(nil)
		if !a.News.pending() {
			pressed, err = ui.Until(ctx, a.UI.Ask, dialog.Page{ID: dialog.Running, Title: run.Session.Version().Name + " is running"}, time.Second, a.News.pending)
		}
		if pressed == "" && err == nil {
			if err = a.tellNews(ctx); err == nil {
				continue
			}
		}
		over = ctx.Err() == nil && a.menu(ctx, run, errors.Is(err, dialog.ErrPowerButton))
	}
	a.restart = a.restart || run.Guest != nil && run.Guest.Restarted()
}

func (a *Attendant) tellNews(ctx context.Context) error {
	for _, page := range a.News.takeUrgent() {
		if err := a.UI.Tell(ctx, page); err != nil {
			return err
		}
	}
	return nil
}

// menu reports whether the user has done.
func (a *Attendant) menu(ctx context.Context, run *runner.Run, byPowerButton bool) bool {
	back := dialog.Choice{Key: dialog.Back, Label: "Back to the guest"}
	page := dialog.Page{ID: dialog.Menu, Title: run.Session.Version().Name}
	soon := "The guest is suspended in a minute, or when you press the power button again."
	if a.Discards {
		page.Text = []string{"This PC is a kiosk: all changes are lost when it restarts or switches off. To keep a file, copy it to a USB drive."}
		// Suspend is the key by which a program on the serial port ends any session.
		page.Choices = []dialog.Choice{back, a.Drives.Choice(), ui.Restart, {Key: dialog.Suspend, Label: ui.SwitchOff.Label}}
		soon = "It switches off in a minute, or when you press the power button again."
	} else {
		page.Text, page.Status = a.News.lastWarning(), a.status(run)
		page.Choices = []dialog.Choice{
			{Key: dialog.Suspend, Label: "Suspend and switch off"}, back, {Key: dialog.ShutDown, Label: "Ask the guest to shut down"}, a.Drives.Choice(), ui.Move,
		}
	}
	if byPowerButton {
		page.Text = append(page.Text, soon)
	}
	shown := time.Now()
	answer, _ := ui.Until(ctx, a.UI.Ask, page, time.Second, func() bool {
		if !a.Discards {
			a.UI.Status(dialog.Menu, a.status(run))
		}
		return byPowerButton && time.Since(shown) >= powerButtonTime
	})
	var err error
	switch answer {
	case dialog.ShutDown:
		err = run.Guest.PressPowerButton(ctx)
	case dialog.Move:
		err = a.MoveAway(ctx, run)
	case dialog.HandOver:
		err = a.Drives.HandOver(ctx, run.Guest)
	case dialog.TakeBack:
		err = a.Drives.TakeBack(ctx)
	}
	if err != nil && ctx.Err() == nil && !errors.Is(err, dialog.ErrPowerButton) {
		a.News.Notice(ui.Sentence(err))
	}
	a.restart = answer == dialog.Restart
	return a.restart || answer == dialog.Suspend || answer == ""
}

// status says what a power cut would lose.
func (a *Attendant) status(run *runner.Run) string {
	status := "All changes to the guest's disk are saved."
	if stats := run.Session.Stats(); stats.UnsavedBytes > 0 {
		status = fmt.Sprintf("Not yet saved: %s of changes to the guest's disk, from the last %s.",
			bytesize.Size(stats.UnsavedBytes), time.Duration(max(1, stats.UnsavedSeconds))*time.Second)
	}
	if run.Arriving() {
		status = "There are no checkpoints until the disk has arrived: leave the other PC on."
	}
	if free, known := run.Session.Store().Free(); known {
		status += fmt.Sprintf(" The stick has %s free.", bytesize.Size(free))
	}
	if battery := power.ReadBattery(a.Sys); battery.Discharging {
		status += fmt.Sprintf(" Battery: %d%%.", battery.Percent)
	}
	return status
}
