// Package ui has the ways of asking and of failing that the appliance's steps share.
package ui

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/transpart/transpart/initramfs/internal/task"
	"github.com/transpart/transpart/internal/cli/passphrase"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/isr/store"
)

// ErrLeft ends a session that the user does not want to go on with.
var ErrLeft = errors.New("the user chose to switch off")

// Choices that several pages have.
var (
	SwitchOff = dialog.Choice{Key: dialog.PowerOff, Label: "Switch off"}
	Restart   = dialog.Choice{Key: dialog.Restart, Label: "Restart"}
	LookAgain = dialog.Choice{Key: "again", Label: "Look again"}
	Receive   = dialog.Choice{Key: dialog.Receive, Label: "Receive a running guest from another PC"}
	Move      = dialog.Choice{Key: dialog.Move, Label: "Move it to another PC"}
)

// Left reports whether err is the user's wish to switch off, by a choice or the power button.
func Left(err error) bool { return errors.Is(err, ErrLeft) || errors.Is(err, dialog.ErrPowerButton) }

// Failure is an error that ends the session, in words for its page.
type Failure struct {
	Title  string
	Cause  error
	Remedy string
}

func (f *Failure) Error() string { return f.Title + ": " + f.Cause.Error() }
func (f *Failure) Unwrap() error { return f.Cause }

// Fail makes a Failure, unless cause is nil, has its words already, or is the user's leaving.
func Fail(title string, cause error, remedy string) error {
	if _, worded := errors.AsType[*Failure](cause); worded || cause == nil || Left(cause) {
		return cause
	}
	return &Failure{title, cause, remedy}
}

// StoreFailure is Fail for the stick's store.
func StoreFailure(err error) error {
	if errors.Is(err, store.ErrFull) {
		return Fail("The stick is full", err, "Do that on a Linux PC, with the stick as --store. Nothing was changed.")
	}
	return Fail("The stick's store cannot be used", err, "Check it on a Linux PC with `transpart verify`, giving the stick as --store.")
}

// Sentence makes an error fit to stand on a page.
func Sentence(err error) string {
	text := strings.ReplaceAll(err.Error(), "\n", "; ")
	first, size := utf8.DecodeRuneInString(text)
	return string(unicode.ToUpper(first)) + strings.TrimSuffix(text[size:], ".") + "."
}

// When words a version's time.
func When(t time.Time) string { return t.UTC().Format("2 Jan 2006, 15:04 UTC") }

// UI is the dialogue.
type UI struct{ *dialog.Dialog }

// Tell shows a page until the user has read it.
func (u UI) Tell(ctx context.Context, page dialog.Page) error {
	page.Choices = []dialog.Choice{{Key: dialog.OK, Label: "Go on"}}
	_, err := u.Ask(ctx, page)
	return err
}

// Decide is Ask with a last choice that gives ErrLeft.
func (u UI) Decide(ctx context.Context, page dialog.Page) (string, error) {
	page.Choices = append(page.Choices, SwitchOff)
	answer, err := u.Ask(ctx, page)
	if answer == SwitchOff.Key {
		return "", ErrLeft
	}
	return answer, err
}

// Secret asks until a passphrase is typed.
func (u UI) Secret(ctx context.Context, page dialog.Page) ([]byte, error) {
	for page.Secret = true; ; {
		if typed, err := u.Ask(ctx, page); typed != "" || err != nil {
			return passphrase.Normalize([]byte(typed)), err
		}
	}
}

// Unlock is Secret, and leaves a page for the time that a passphrase takes to check.
func (u UI) Unlock(ctx context.Context, page dialog.Page) ([]byte, error) {
	secret, err := u.Secret(ctx, page)
	if err == nil {
		u.Show(dialog.Page{ID: dialog.Unlocking, Title: "Unlocking"})
	}
	return secret, err
}

// Line asks until accept takes the answer. An empty answer goes back.
func (u UI) Line(ctx context.Context, page dialog.Page, accept func(string) (string, error)) (string, error) {
	for page.Secret, page.Revealed = true, true; ; {
		typed, err := u.Ask(ctx, page)
		if typed = strings.TrimSpace(typed); err != nil || typed == "" {
			return "", cmp.Or(err, dialog.ErrBack)
		}
		accepted, err := accept(typed)
		if err == nil {
			return accepted, nil
		}
		page.Tone, page.Status = dialog.Warning, Sentence(err)
	}
}

// Status changes the status line, if a page of that kind is shown.
func (u UI) Status(id dialog.ID, status string) {
	u.Update(id, func(page *dialog.Page) { page.Status = status })
}

// Progress returns a function that moves the bar on pages of the given kinds.
func (u UI) Progress(ids ...dialog.ID) func(done, total int64) {
	const interval = 200 * time.Millisecond
	var began, shown time.Time
	var before int64
	return func(done, total int64) {
		if began.IsZero() || done < before {
			began = time.Now()
		}
		if before = done; time.Since(shown) < interval && done < total {
			return
		}
		shown = time.Now()
		progress := dialog.Progress{Done: done, Total: total, Elapsed: time.Since(began)}
		for _, id := range ids {
			u.Update(id, func(page *dialog.Page) { page.Progress = &progress })
		}
		if done >= total {
			began = time.Time{}
		}
	}
}

var errWorked = errors.New("the work is done")

// While asks a page beside work, and returns when both have ended: either ends
// the other. If work ends first, there is neither an answer nor an error.
func While(ctx context.Context, ask func(context.Context, dialog.Page) (string, error), page dialog.Page, work func(context.Context)) (string, error) {
	asking, end := context.WithCancelCause(ctx)
	defer task.Start(ctx, func(ctx context.Context) {
		work(ctx)
		end(cmp.Or(context.Cause(ctx), errWorked))
	}).Stop()
	answer, err := ask(asking, page)
	if errors.Is(err, errWorked) {
		return "", nil
	}
	return answer, err
}

// Until is While for a condition, which is tried now and then.
func Until(ctx context.Context, ask func(context.Context, dialog.Page) (string, error), page dialog.Page, interval time.Duration, met func() bool) (string, error) {
	return While(ctx, ask, page, func(ctx context.Context) { task.Every(ctx, interval, func() bool { return !met() }) })
}
