package main

import (
	"bytes"
	"context"
	"errors"
	"log"

	"github.com/transpart/transpart/initramfs/internal/display"
	"github.com/transpart/transpart/initramfs/internal/medium"
	"github.com/transpart/transpart/internal/cli/passphrase"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/settings"
	"github.com/transpart/transpart/isr/store"
)

// unlock opens the stick's store, or makes one on a stick that has none.
// Nothing is written to the stick until the passphrase is known to be right.
func (a *appliance) unlock(ctx context.Context) error {
	a.later(a.stick.Unmount)
	err := dialog.ErrBack
	for layout := a.settings.Layout; errors.Is(err, dialog.ErrBack); layout = "" {
		if err = a.chooseLayout(ctx, layout); err == nil {
			a.store, err = a.askPassphrase(ctx)
		}
	}
	if err != nil {
		return err
	}
	a.later(a.store.Close)
	if err := a.mountStore(ctx, medium.ReadWrite); err != nil {
		return err
	}
	if err := a.stick.Grow(); err != nil {
		log.Print(err) // the stick works at its old size, and the next start tries again
	}
	return nil
}

func storeFailure(err error) error {
	if errors.Is(err, store.ErrFull) {
		return &failure{"The stick is full", err, "Do that on a Linux PC, with the stick as --store. Nothing was changed."}
	}
	return &failure{"The stick's store cannot be used", err, "Check it on a Linux PC with `transpart verify`, giving the stick as --store."}
}

// chooseLayout asks unless it is given a layout's code.
func (a *appliance) chooseLayout(ctx context.Context, code string) (err error) {
	if a.screen == nil {
		return nil
	}
	if code == "" {
		page := dialog.Page{ID: dialog.Layout, Title: "Which keyboard is this?", Text: []string{"The layout is for your passphrase. The guest keeps its own."}}
		for _, known := range settings.Layouts {
			page.Choices = append(page.Choices, dialog.Choice{Key: known.Code, Label: known.Name})
		}
		if code, err = a.dialog.Ask(ctx, page); err != nil {
			return err
		}
	}
	return display.SetLayout(ctx, code)
}

func (a *appliance) askPassphrase(ctx context.Context) (*store.Store, error) {
	page := dialog.Page{ID: dialog.Passphrase, Title: "Unlock your stick", Text: []string{"Type your passphrase."}}
	for {
		if err := a.mountStore(ctx, medium.ReadOnly); err != nil {
			return nil, err
		}
		var unanswered error
		opened, err := store.Open(ctx, medium.StoreFolder, store.Options{Unavailable: a.awaitStick, Passphrase: func(bool) (secret []byte, _ error) {
			secret, unanswered = a.askToUnlock(ctx, page)
			return secret, unanswered
		}})
		switch {
		case unanswered != nil:
			return nil, unanswered
		case err == nil:
			return opened, nil
		case !a.stick.Mounted(): // it was pulled out meanwhile
		case errors.Is(err, store.ErrNoStore):
			return a.createStore(ctx)
		case errors.Is(err, store.ErrWrongPassphrase):
			page = dialog.Page{ID: dialog.TryAgain, Tone: dialog.Warning, Title: "Wrong passphrase", Text: []string{
				"It does not open the store on this stick. Check Caps Lock and the keyboard layout, and type it again. The recovery key works here too.",
			}}
		default:
			return nil, storeFailure(err)
		}
	}
}

// askToUnlock leaves a page for the time that a passphrase takes to check.
func (a *appliance) askToUnlock(ctx context.Context, page dialog.Page) ([]byte, error) {
	secret, err := a.askSecret(ctx, page)
	if err == nil {
		a.dialog.Show(dialog.Page{ID: dialog.Unlocking, Title: "Unlocking"})
	}
	return secret, err
}

func (a *appliance) askSecret(ctx context.Context, page dialog.Page) ([]byte, error) {
	page.Secret = true
	for {
		typed, err := a.dialog.Ask(ctx, page)
		if typed != "" || err != nil {
			return passphrase.Normalize([]byte(typed)), err
		}
	}
}

func (a *appliance) createStore(ctx context.Context) (*store.Store, error) {
	secret, err := a.askNewPassphrase(ctx)
	if err != nil {
		return nil, err
	}
	a.dialog.Show(dialog.Page{ID: dialog.Unlocking, Title: "Making the store"})
	if err := a.mountStore(ctx, medium.ReadWrite); err != nil {
		return nil, err
	}
	created, err := store.Open(ctx, medium.StoreFolder, store.Options{
		Create: true, Unavailable: a.awaitStick, Passphrase: func(bool) ([]byte, error) { return secret, nil },
	})
	if err != nil {
		return nil, storeFailure(err)
	}
	return created, nil
}

func (a *appliance) askNewPassphrase(ctx context.Context) ([]byte, error) {
	page := dialog.Page{ID: dialog.NewPassphrase, Title: "This stick is new", Text: []string{
		"Choose a passphrase of several words. It protects all that is on the stick, and without it nothing can be recovered.",
	}}
	for {
		first, err := a.askSecret(ctx, page)
		if err != nil {
			return nil, err
		}
		second, err := a.askSecret(ctx, dialog.Page{ID: dialog.SamePassphrase, Title: "This stick is new", Text: []string{"Type the same passphrase again."}})
		if err != nil || bytes.Equal(first, second) {
			return first, err
		}
		page.Tone, page.Title = dialog.Warning, "The two passphrases differ"
	}
}
