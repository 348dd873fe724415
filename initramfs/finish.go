package main

import (
	"context"
	"errors"
	"log"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/transpart/transpart/devmapper"
	"github.com/transpart/transpart/initramfs/internal/display"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/layout"
)

const (
	// lastPageTime is how long good news stays before the PC switches itself off.
	lastPageTime = 15 * time.Second
	// failureTime keeps a PC that nobody attends from running its battery flat.
	failureTime = 30 * time.Minute
)

var (
	errLeft       = errors.New("the user chose to switch off")
	errShellEnded = errors.New("the rescue shell has ended")
)

// failure is an error that ends the session, in words for its page.
type failure struct {
	title  string
	cause  error
	remedy string
}

func (f *failure) Error() string { return f.title + ": " + f.cause.Error() }
func (f *failure) Unwrap() error { return f.cause }

// sentence makes an error fit to stand on a page.
func sentence(err error) string {
	text := strings.ReplaceAll(err.Error(), "\n", "; ")
	first, size := utf8.DecodeRuneInString(text)
	return string(unicode.ToUpper(first)) + strings.TrimSuffix(text[size:], ".") + "."
}

// finish gives back all that was taken, and only then says that the stick can be removed.
func (a *appliance) finish(ctx context.Context, err error) {
	if errors.Is(err, errShellEnded) {
		return
	}
	if isKiosk() {
		a.finishKiosk(ctx, err)
		return
	}
	left := errors.Is(err, errLeft) || errors.Is(err, dialog.ErrPowerButton)
	if left {
		err = nil
	}
	if err == nil {
		a.dialog.Show(dialog.Page{ID: dialog.Finishing, Title: "Finishing", Text: []string{"Leave the stick in for a moment more."}})
	}
	a.giveBack()

	page := dialog.Page{ID: dialog.Saved, Tone: dialog.Good, Title: "Saved", Banner: "Safe to remove", Text: a.outcome}
	patience := lastPageTime
	switch {
	case err != nil:
		page, patience = a.failurePage(err), failureTime
	case left:
		page.ID, page.Title, page.Text = dialog.Goodbye, "Nothing was started", []string{"Your parcels are as they were."}
	}
	if a.borrowed > 0 {
		page.Text = append(page.Text, "The borrowed space has been given back. What was in it can no longer be read.")
	}
	page.Choices = []dialog.Choice{switchOff}
	if patience == lastPageTime {
		page.Status = "This PC switches itself off in a few seconds."
	}
	ctx, stop := context.WithTimeout(ctx, patience)
	defer stop()
	_, _ = a.dialog.Ask(ctx, page) // every answer means the same
}

func (a *appliance) giveBack() {
	for _, undo := range slices.Backward(a.undo) {
		// What was saved is durable already, and borrowed space is unreadable without power.
		if err := undo(); err != nil {
			log.Printf("finishing: %v", err)
		}
	}
}

func (a *appliance) failurePage(err error) dialog.Page {
	log.Printf("failure: %v", err)
	known, ok := errors.AsType[*failure](err)
	if !ok {
		known = &failure{"The session cannot go on", err, "What was saved on the stick is safe. Start the PC from it again, or try another PC."}
	}
	page := dialog.Page{ID: dialog.Failure, Tone: dialog.Bad, Title: known.title, Text: []string{sentence(known.cause), known.remedy}}
	if err := a.stick.WriteLog(collectLog(a.parcels)); err != nil {
		log.Print(err)
		page.Text = append(page.Text, "The stick can be removed.")
	} else {
		page.Text = append(page.Text, "The stick can be removed. "+layout.LogFile+" on it has the details, and no secrets.")
	}
	return page
}

// afterCrash takes over what the dead process held. All of that is the kernel's state.
func (a *appliance) afterCrash(ctx context.Context) error {
	if err := display.Reclaim(); err != nil {
		log.Print(err)
	}
	a.later(a.stick.Unmount)
	a.later(func() error { return devmapper.Release(ctx) })
	return &failure{"TransPart has crashed", errors.New("its own program ended unexpectedly, through a fault in it or for lack of memory"),
		"The PC's files are unharmed, and the stick has the last checkpoint of your work. Start the PC from it again."}
}
