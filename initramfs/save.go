package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/isr/store"
)

// save reports false if saving failed and the user went back to the guest.
func (a *appliance) save(ctx context.Context) (saved bool, err error) {
	for diskOnly := false; ctx.Err() == nil; {
		version, err := a.write(ctx, diskOnly)
		if err == nil {
			return true, a.describeSaved(version)
		}
		log.Printf("saving: %v", err)
		if a.batteryLow && !diskOnly { // nobody may be there to ask
			diskOnly = true
			continue
		}
		switch answer, _ := a.dialog.Ask(ctx, a.saveFailedPage(err)); answer {
		case dialog.Back:
			return false, nil
		case dialog.PowerOff:
			return false, &failure{"The guest was not saved", err, "The stick still has the last checkpoint of its disk, and offers it at the next start."}
		default:
			diskOnly = answer == dialog.DiskOnly
		}
	}
	return false, context.Cause(ctx)
}

func (a *appliance) write(ctx context.Context, diskOnly bool) (store.Version, error) {
	a.dialog.Show(dialog.Page{ID: dialog.Saving, Tone: dialog.Warning, Title: "Saving " + a.session.Version().Name, Text: []string{"Do not remove the stick yet."}})
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	_, before := a.store.Traffic()
	go every(ctx, time.Second/2, func() bool {
		_, written := a.store.Traffic()
		a.dialog.Update(dialog.Saving, func(page *dialog.Page) {
			page.Status = bytesize.Size(written-before).String() + " written to the stick."
		})
		return true
	})
	if diskOnly {
		return a.guest.SaveDisk(ctx)
	}
	return a.guest.Suspend(ctx)
}

func (a *appliance) saveFailedPage(cause error) dialog.Page {
	page := dialog.Page{
		ID: dialog.SaveFailed, Tone: dialog.Bad, Title: "The guest could not be saved",
		Text:    []string{sentence(cause), "Nothing is lost while this PC stays on."},
		Choices: []dialog.Choice{{Key: dialog.OK, Label: "Try again"}},
	}
	select {
	case <-a.guest.Done():
	default:
		if errors.Is(cause, store.ErrFull) {
			page.Text = append(page.Text, "A guest that has shut down needs no room for its memory. You can also copy files to another USB drive from the menu.")
		}
		page.Choices = append(page.Choices,
			dialog.Choice{Key: dialog.Back, Label: "Back to the guest"},
			dialog.Choice{Key: dialog.DiskOnly, Label: "Save only its disk (to the guest, a power cut)"})
	}
	page.Choices = append(page.Choices, dialog.Choice{Key: dialog.PowerOff, Label: "Switch off, and lose what is not yet saved"})
	return page
}

// describeSaved prepares the last page.
func (a *appliance) describeSaved(version store.Version) error {
	if err := a.guest.Err(); err != nil {
		return &failure{"The guest has crashed", err,
			fmt.Sprintf("Its disk is saved as version %d. Start the PC from the stick again to boot it.", version.Number)}
	}
	if a.batteryLow {
		a.outcome = append(a.outcome, "The battery was nearly empty.")
	}
	next := "It boots afresh on the next PC."
	if version.Suspended != nil {
		next = "It goes on where it stopped on the next PC."
	}
	a.outcome = append(a.outcome, fmt.Sprintf("%s is on the stick as version %d. %s", version.Name, version.Number, next))
	return nil
}
