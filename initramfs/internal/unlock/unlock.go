// Package unlock opens the stick's store, or makes one on a stick that has none.
package unlock

import (
	"bytes"
	"context"
	"errors"
	"log"

	"github.com/transpart/transpart/initramfs/internal/display"
	"github.com/transpart/transpart/initramfs/internal/hold"
	"github.com/transpart/transpart/initramfs/internal/medium"
	"github.com/transpart/transpart/initramfs/internal/task"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/settings"
	"github.com/transpart/transpart/isr/store"
)

// Unlocker is the step.
type Unlocker struct {
	UI    ui.UI
	Undo  *task.Undo
	Stick *hold.Stick
	// Folder has the store while the stick is mounted. Options lack only the passphrase.
	Folder  string
	Options store.Options
	// Display is nil if the PC's own keyboard is not used. Layout is the keyboard's code, or empty to ask.
	Display display.Display
	Layout  string
}

// Unlock writes nothing to the stick until the passphrase is known to be right.
func (u *Unlocker) Unlock(ctx context.Context) (opened *store.Store, _ error) {
	u.Undo.Later(u.Stick.Unmount)
	err := dialog.ErrBack
	for code := u.Layout; errors.Is(err, dialog.ErrBack); code = "" {
		if err = u.chooseLayout(ctx, code); err == nil {
			opened, err = u.open(ctx)
		}
	}
	if err != nil {
		return nil, err
	}
	u.Undo.Later(opened.Close)
	if err := u.Stick.Mount(ctx, medium.ReadWrite); err != nil {
		return nil, err
	}
	if err := u.Stick.Grow(); err != nil {
		log.Print(err) // the stick works at its old size, and the next start tries again
	}
	return opened, nil
}

func (u *Unlocker) chooseLayout(ctx context.Context, code string) (err error) {
	if u.Display == nil {
		return nil
	}
	if code == "" {
		page := dialog.Page{ID: dialog.Layout, Title: "Which keyboard is this?", Text: []string{"The layout is for your passphrase. The guest keeps its own."}}
		for _, known := range settings.Layouts {
			page.Choices = append(page.Choices, dialog.Choice{Key: known.Code, Label: known.Name})
		}
		if code, err = u.UI.Ask(ctx, page); err != nil {
			return err
		}
	}
	return u.Display.SetLayout(ctx, code)
}

func (u *Unlocker) open(ctx context.Context) (*store.Store, error) {
	page := dialog.Page{ID: dialog.Passphrase, Title: "Unlock your stick", Text: []string{"Type your passphrase."}}
	for options := u.Options; ; {
		if err := u.Stick.Mount(ctx, medium.ReadOnly); err != nil {
			return nil, err
		}
		var unanswered error
		options.Passphrase = func(bool) (secret []byte, _ error) {
			secret, unanswered = u.UI.Unlock(ctx, page)
			return secret, unanswered
		}
		switch opened, err := store.Open(ctx, u.Folder, options); {
		case unanswered != nil || err == nil:
			return opened, unanswered
		case !u.Stick.Mounted(): // it was pulled out meanwhile
		case errors.Is(err, store.ErrNoStore):
			return u.create(ctx)
		case errors.Is(err, store.ErrWrongPassphrase):
			page = dialog.Page{ID: dialog.TryAgain, Tone: dialog.Warning, Title: "Wrong passphrase", Text: []string{
				"It does not open the store on this stick. Check Caps Lock and the keyboard layout, and type it again. A recovery key, if you made one, works here too.",
			}}
		default:
			return nil, ui.StoreFailure(err)
		}
	}
}

func (u *Unlocker) create(ctx context.Context) (*store.Store, error) {
	secret, err := u.askNewPassphrase(ctx)
	if err != nil {
		return nil, err
	}
	u.UI.Show(dialog.Page{ID: dialog.Unlocking, Title: "Making the store"})
	if err := u.Stick.Mount(ctx, medium.ReadWrite); err != nil {
		return nil, err
	}
	options := u.Options
	options.Create, options.Passphrase = true, func(bool) ([]byte, error) { return secret, nil }
	created, err := store.Open(ctx, u.Folder, options)
	return created, ui.StoreFailure(err)
}

func (u *Unlocker) askNewPassphrase(ctx context.Context) ([]byte, error) {
	page := dialog.Page{ID: dialog.NewPassphrase, Title: "This stick is new", Text: []string{
		"Choose a passphrase of several words. It protects all that is on the stick, and without it nothing can be recovered.",
	}}
	for {
		first, err := u.UI.Secret(ctx, page)
		if err != nil {
			return nil, err
		}
		second, err := u.UI.Secret(ctx, dialog.Page{ID: dialog.SamePassphrase, Title: "This stick is new", Text: []string{"Type the same passphrase again."}})
		if err != nil || bytes.Equal(first, second) {
			return first, err
		}
		page.Tone, page.Title = dialog.Warning, "The two passphrases differ"
	}
}
