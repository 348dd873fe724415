package emulatedpc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/transpart/transpart/internal/stick/dialog"
)

// PageError is a page that ends a session or its start, as the appliance worded it.
type PageError struct{ dialog.Page }

func (e *PageError) Error() string {
	return strings.Join(append([]string{e.Title + "."}, e.Text...), "\n")
}

// Serial returns the two ends of the serial port, from the last awaited page
// on. While the guest runs, they are its console.
func (pc *PC) Serial() (output io.Reader, input io.Writer) {
	return &reader{pc.output, pc.nextPage}, pc.input
}

// Transcript returns all that the serial port has printed.
func (pc *PC) Transcript() string {
	text, _, _ := pc.output.sofar()
	return string(text)
}

// Await returns the next page of one of the given kinds, or of any kind if
// none is given. A failure that is not among them is a *PageError. One
// goroutine at a time may wait for pages.
func (pc *PC) Await(ctx context.Context, ids ...dialog.ID) (dialog.Page, error) {
	// No page is longer, so older output need not be searched again.
	const longestPage = 16 << 10
	for seen := pc.nextPage; ; {
		text, err := pc.output.longer(ctx, seen)
		if errors.Is(err, io.EOF) {
			err = pc.whyOff()
		}
		if err != nil {
			return dialog.Page{}, err
		}
		from := max(pc.nextPage, seen-longestPage)
		page, end := dialog.FindPrinted(text[from:])
		if end == 0 {
			seen = len(text)
			continue
		}
		pc.nextPage, pc.unanswered = from+end, page.ID
		seen = pc.nextPage
		if len(ids) == 0 || slices.Contains(ids, page.ID) {
			return page, nil
		}
		if page.ID == dialog.Failure {
			return page, &PageError{page}
		}
	}
}

// Answer types a line. An empty one takes the page's first choice.
func (pc *PC) Answer(text string) error {
	pc.unanswered = ""
	_, err := io.WriteString(pc.input, text+"\r")
	return err
}

// Answers are what a person says on the way to a running guest. Every other
// question gets its first choice.
type Answers struct {
	Passphrase string
	// To has the keys to choose on pages of some kinds. Consent is given unless it says otherwise.
	To map[dialog.ID]string
}

// Begin answers questions until the guest runs. A wrong passphrase, an empty
// or full store and a failure are each a *PageError, and leave the PC on.
func (pc *PC) Begin(ctx context.Context, answers Answers) error {
	for {
		page, err := pc.Await(ctx)
		if err != nil {
			return err
		}
		answer, chosen := answers.To[page.ID]
		switch page.ID {
		case dialog.Running:
			return nil
		case dialog.Failure, dialog.TryAgain, dialog.Goodbye:
			return &PageError{page}
		case dialog.Passphrase:
			answer = answers.Passphrase
		case dialog.NewPassphrase, dialog.SamePassphrase, dialog.Import, dialog.StoreFull:
			if !chosen {
				return &PageError{page}
			}
		case dialog.Consent:
			if !chosen {
				answer = dialog.Borrow
			}
		case dialog.Parcel:
			if answer != "" && !slices.ContainsFunc(page.Text, func(line string) bool { return strings.HasPrefix(line, answer+" ") }) {
				page.Title = fmt.Sprintf("The stick has no parcel %s. It has these", answer)
				return &PageError{page}
			}
		case dialog.BadSettings, dialog.Layout, dialog.Memory, dialog.Recovery, dialog.NoKVM, dialog.NothingToLend,
			dialog.CannotResume, dialog.NearlyFull, dialog.Notice:
		default:
			continue
		}
		if err := pc.Answer(answer); err != nil {
			return err
		}
	}
}

// Choose opens the menu of a running guest, whatever page covers it, and makes a choice there.
func (pc *PC) Choose(ctx context.Context, key string) (err error) {
	for err == nil {
		switch pc.unanswered {
		case dialog.Menu:
			return pc.Answer(key)
		case dialog.Saving: // the guest has stopped by itself
			return nil
		case dialog.NearlyFull, dialog.Notice, dialog.MoveAddress, dialog.MoveCode:
			err = pc.Answer("")
		case dialog.Drives:
			err = pc.Answer(dialog.Back)
		default:
			_, err = pc.input.Write([]byte{dialog.MenuKey})
		}
		if err == nil {
			_, err = pc.Await(ctx, dialog.Menu, dialog.NearlyFull, dialog.Notice, dialog.Running, dialog.Saving)
		}
	}
	return err
}

// Suspend suspends the running guest from the menu, and then does as Finish.
func (pc *PC) Suspend(ctx context.Context) (dialog.Page, error) {
	if err := pc.Choose(ctx, dialog.Suspend); err != nil {
		return dialog.Page{}, err
	}
	return pc.Finish(ctx)
}

// Finish waits until the appliance has saved and switched the PC off, and
// returns its last page.
func (pc *PC) Finish(ctx context.Context) (dialog.Page, error) {
	page, err := pc.Await(ctx, dialog.Saved, dialog.SaveFailed, dialog.Goodbye)
	if err != nil {
		return page, fmt.Errorf("saving: %w", err)
	}
	if page.ID != dialog.Saved {
		return page, &PageError{page}
	}
	return page, pc.SwitchOff(ctx)
}

// SwitchOff confirms a last page, and waits until the PC is off.
func (pc *PC) SwitchOff(ctx context.Context) error {
	_ = pc.Answer("") // it may have gone off by itself
	return pc.Wait(ctx)
}
