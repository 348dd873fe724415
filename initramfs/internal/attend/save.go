package attend

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/transpart/transpart/initramfs/internal/task"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/runner"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/isr/store"
)

// Saving implements runner.User.
func (a *Attendant) Saving(ctx context.Context, run *runner.Run) {
	if a.Discards {
		<-ctx.Done()
		return
	}
	_, before := run.Session.Store().Traffic()
	a.UI.Show(dialog.Page{ID: dialog.Saving, Tone: dialog.Warning, Title: "Saving " + run.Session.Version().Name, Text: []string{"Do not remove the stick yet."}})
	task.Every(ctx, time.Second/2, func() bool {
		_, written := run.Session.Store().Traffic()
		a.UI.Status(dialog.Saving, bytesize.Size(written-before).String()+" written to the stick.")
		return true
	})
}

// SaveFailed implements runner.User.
func (a *Attendant) SaveFailed(ctx context.Context, run *runner.Run, cause error) (runner.Recourse, error) {
	log.Printf("saving: %v", cause)
	answer := dialog.DiskOnly
	if !a.batteryLow || a.diskOnly { // otherwise nobody may be there to ask
		answer, _ = a.UI.Ask(ctx, saveFailedPage(cause, run.Running()))
	}
	switch a.diskOnly = answer == dialog.DiskOnly; answer {
	case dialog.Back:
		return runner.GoBack, nil
	case dialog.DiskOnly:
		return runner.SaveDiskOnly, nil
	case dialog.PowerOff:
		return 0, &ui.Failure{Title: "The guest was not saved", Cause: cause, Remedy: "The stick still has the last checkpoint of its disk, and offers it at the next start."}
	}
	return runner.SaveAgain, nil
}

func saveFailedPage(cause error, running bool) dialog.Page {
	page := dialog.Page{
		ID: dialog.SaveFailed, Tone: dialog.Bad, Title: "The guest could not be saved",
		Text:    []string{ui.Sentence(cause), "Nothing is lost while this PC stays on."},
		Choices: []dialog.Choice{{Key: dialog.OK, Label: "Try again"}},
	}
	if running {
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

// Conclude words the end of a run for the last page. On a kiosk, no error means a restart.
func (a *Attendant) Conclude(outcome runner.Outcome, err error) (text []string, _ error) {
	v := outcome.Version
	switch _, moving := errors.AsType[runner.MoveError](err); {
	case moving:
		return nil, ui.Fail("The move did not finish", err, "Start the first PC's stick again to boot the guest from there.")
	case err != nil:
		return nil, err
	case outcome.Moved:
		return []string{fmt.Sprintf("%s has %s, and is saved there. This stick keeps its disk as it was then, as version %d.", v.Name, v.Note, v.Number)}, nil
	case a.Discards && outcome.Crash == nil && !a.restart:
		return nil, ui.ErrLeft
	case a.Discards:
		return nil, ui.Fail("The guest has crashed", outcome.Crash, "It starts afresh when this PC restarts.")
	case outcome.Crash != nil:
		return nil, ui.Fail("The guest has crashed", outcome.Crash, fmt.Sprintf("Its disk is saved as version %d. Start the PC from the stick again to boot it.", v.Number))
	case a.batteryLow:
		text = []string{"The battery was nearly empty."}
	}
	next := "It boots afresh on the next PC."
	if v.Suspended != nil {
		next = "It goes on where it stopped on the next PC."
	}
	return append(text, fmt.Sprintf("%s is on the stick as version %d. %s", v.Name, v.Number, next)), nil
}
