// Package finish gives back all that a session took, and shows its last page.
package finish

import (
	"context"
	"errors"
	"log"
	"os"
	"time"

	"github.com/transpart/transpart/devmapper"
	"github.com/transpart/transpart/initramfs/internal/boot"
	"github.com/transpart/transpart/initramfs/internal/display"
	"github.com/transpart/transpart/initramfs/internal/task"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/layout"
)

const (
	// lastPageTime is how long good news stays before the PC switches itself off.
	lastPageTime = 15 * time.Second
	// failureTime keeps a PC that nobody attends from running its battery flat.
	failureTime = 30 * time.Minute
	// kioskFailureTime is how long a kiosk shows a failure before it restarts.
	kioskFailureTime = 2 * time.Minute
)

// Ending is the step.
type Ending struct {
	UI   ui.UI
	Undo *task.Undo
	// Log returns what may go on the stick after a failure.
	Log  func() []byte
	Lent *devmapper.Device
	// Mark is a file that exists while the PC is a kiosk that is to restart.
	Mark string
	// Outcome says what was saved.
	Outcome []string
}

// RestartAfterwards makes the PC a kiosk, for later processes too.
func (e *Ending) RestartAfterwards() error { return os.WriteFile(e.Mark, nil, 0o600) }

// Restarts reports whether a PC with that Mark is to restart instead of switching off.
func Restarts(mark string) bool {
	_, err := os.Stat(mark)
	return err == nil
}

// AfterCrash takes over what the dead process held. All of that is the kernel's state.
func (e *Ending) AfterCrash(ctx context.Context) error {
	if err := display.Reclaim(); err != nil {
		log.Print(err)
	}
	e.Undo.Later(func() error { return devmapper.Release(ctx) })
	return ui.Fail("TransPart has crashed", errors.New("its own program ended unexpectedly, through a fault in it or for lack of memory"),
		"The PC's files are unharmed, and the stick has the last checkpoint of your work. Start the PC from it again.")
}

// Finish says that the stick can be removed only when all has been given back.
func (e *Ending) Finish(ctx context.Context, err error, writeLog func([]byte) error) {
	if errors.Is(err, boot.ErrShellEnded) {
		return
	}
	if Restarts(e.Mark) {
		e.finishKiosk(ctx, err, writeLog)
		return
	}
	if err == nil || ui.Left(err) {
		e.UI.Show(dialog.Page{ID: dialog.Finishing, Title: "Finishing", Text: []string{"Leave the stick in for a moment more."}})
	}
	e.Undo.Run()

	page := dialog.Page{ID: dialog.Saved, Tone: dialog.Good, Title: "Saved", Banner: "Safe to remove", Text: e.Outcome, Status: "This PC switches itself off in a few seconds."}
	patience := lastPageTime
	if ui.Left(err) {
		page.ID, page.Title, page.Text = dialog.Goodbye, "Nothing was started", []string{"Your parcels are as they were."}
	} else if err != nil {
		page, patience = failurePage(err, "What was saved on the stick is safe. Start the PC from it again, or try another PC."), failureTime
		logged := " " + layout.LogFile + " on it has the details, and no secrets."
		if err := writeLog(e.Log()); err != nil {
			log.Print(err)
			logged = ""
		}
		page.Text = append(page.Text, "The stick can be removed."+logged)
	}
	if e.Lent.Path != "" {
		page.Text = append(page.Text, "The borrowed space has been given back. What was in it can no longer be read.")
	}
	ctx, stop := context.WithTimeout(ctx, patience)
	defer stop()
	_, _ = e.UI.Decide(ctx, page) // every answer means the same
}

// failurePage has the usual remedy if err brings none.
func failurePage(err error, usual ...string) dialog.Page {
	log.Printf("failure: %v", err)
	page := dialog.Page{ID: dialog.Failure, Tone: dialog.Bad, Title: "The session cannot go on", Text: append([]string{ui.Sentence(err)}, usual...)}
	if known, ok := errors.AsType[*ui.Failure](err); ok {
		page.Title, page.Text = known.Title, []string{ui.Sentence(known.Cause), known.Remedy}
	}
	return page
}

// finishKiosk is for a PC that nobody may be there to switch on again.
func (e *Ending) finishKiosk(ctx context.Context, err error, writeLog func([]byte) error) {
	e.UI.Show(dialog.Page{ID: dialog.Finishing, Title: "Finishing"})
	e.Undo.Run()
	if err == nil || ui.Left(err) {
		e.UI.Show(dialog.Page{ID: dialog.Saved, Tone: dialog.Good, Title: "The session is over", Text: []string{"None of its changes stays on this PC."}})
	} else {
		page := failurePage(err)
		page.Status, page.Choices = "This PC restarts in two minutes.", []dialog.Choice{ui.Restart}
		_ = writeLog(e.Log()) // there may be no stick
		ctx, stop := context.WithTimeout(ctx, kioskFailureTime)
		defer stop()
		_, err = e.UI.Decide(ctx, page)
	}
	if ui.Left(err) {
		_ = os.Remove(e.Mark) // at worst the PC restarts
	}
}
