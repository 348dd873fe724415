package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/transpart/transpart/initramfs/internal/power"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/dialog"
)

const (
	// powerButtonTime is how long the menu waits after the power button before
	// it suspends by itself: whoever pressed it may have walked away.
	powerButtonTime = time.Minute
	batteryInterval = 5 * time.Second
)

var (
	errGuestEnded = errors.New("the guest has stopped")
	errLowBattery = errors.New("the battery is low")
	errNews       = errors.New("there is news")
)

// attend leaves the PC to the guest, and returns when it is time to save.
func (a *appliance) attend(ctx context.Context) {
	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	go func() {
		select {
		case <-a.guest.Done():
			end(errGuestEnded)
		case <-ctx.Done():
		}
	}()
	go every(ctx, batteryInterval, func() bool {
		if power.ReadBattery(os.DirFS("/sys")).Low() {
			end(errLowBattery)
		}
		return true
	})
	for suspend := false; !suspend && ctx.Err() == nil; {
		err := a.showGuest(ctx)
		if errors.Is(err, errNews) {
			if err = a.tellNews(ctx); err == nil {
				continue
			}
		}
		suspend = ctx.Err() == nil && a.menu(ctx, errors.Is(err, dialog.ErrPowerButton))
	}
	a.batteryLow = errors.Is(context.Cause(ctx), errLowBattery)
}

// showGuest returns nil at the chord.
func (a *appliance) showGuest(ctx context.Context) error {
	if a.news.pending() {
		return errNews
	}
	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	go every(ctx, time.Second, func() bool {
		if a.news.pending() {
			end(errNews)
		}
		return true
	})
	_, err := a.dialog.Ask(ctx, dialog.Page{ID: dialog.Running, Title: a.session.Version().Name + " is running"})
	return err
}

func (a *appliance) tellNews(ctx context.Context) error {
	for _, page := range a.news.takeUrgent() {
		if err := a.tell(ctx, page); err != nil {
			return err
		}
	}
	return nil
}

// menu reports whether to suspend.
func (a *appliance) menu(ctx context.Context, byPowerButton bool) bool {
	if a.settings.Kiosk.Discards() {
		return a.kioskMenu(ctx, byPowerButton)
	}
	page := dialog.Page{
		ID: dialog.Menu, Title: a.session.Version().Name, Status: a.status(),
		Choices: []dialog.Choice{
			{Key: dialog.Suspend, Label: "Suspend and switch off"},
			{Key: dialog.Back, Label: "Back to the guest"},
			{Key: dialog.ShutDown, Label: "Ask the guest to shut down"},
			a.driveChoice(),
			moveChoice,
		},
	}
	if warning := a.news.lastWarning(); warning != "" {
		page.Text = append(page.Text, warning)
	}
	asking, stop := context.WithCancel(ctx)
	defer stop()
	if byPowerButton {
		page.Text = append(page.Text, "The guest is suspended in a minute, or when you press the power button again.")
		defer time.AfterFunc(powerButtonTime, stop).Stop()
	}
	go every(asking, time.Second, func() bool {
		status := a.status()
		a.dialog.Update(dialog.Menu, func(page *dialog.Page) { page.Status = status })
		return true
	})
	answer, unanswered := a.dialog.Ask(asking, page)
	stop()
	var err error
	switch answer {
	case dialog.ShutDown:
		err = a.guest.PressPowerButton(ctx)
	case dialog.Move:
		err = a.moveAway(ctx)
	case dialog.HandOver:
		err = a.handOverDrive(ctx)
	case dialog.TakeBack:
		err = a.takeDriveBack(ctx)
	}
	if err != nil && ctx.Err() == nil && !errors.Is(err, dialog.ErrPowerButton) {
		a.news.notice(sentence(err))
	}
	return answer == dialog.Suspend || unanswered != nil
}

// status says what a power cut would lose.
func (a *appliance) status() string {
	status := "All changes to the guest's disk are saved."
	if stats := a.session.Stats(); stats.UnsavedBytes > 0 {
		status = fmt.Sprintf("Not yet saved: %s of changes to the guest's disk, from the last %s.",
			bytesize.Size(stats.UnsavedBytes), time.Duration(max(1, stats.UnsavedSeconds))*time.Second)
	}
	if a.arriving() {
		status = "There are no checkpoints until the disk has arrived: leave the other PC on."
	}
	if free, known := a.store.Free(); known {
		status += fmt.Sprintf(" The stick has %s free.", bytesize.Size(free))
	}
	if battery := power.ReadBattery(os.DirFS("/sys")); battery.Discharging {
		status += fmt.Sprintf(" Battery: %d%%.", battery.Percent)
	}
	return status
}
