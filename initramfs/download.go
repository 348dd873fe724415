package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/isr/store"
)

var pullChoice = dialog.Choice{Key: dialog.Pull, Label: "Pull a parcel from a server"}

// pullParcel copies a parcel's newest version from a server to the stick.
func (a *appliance) pullParcel(ctx context.Context) error {
	remote, err := a.openRemote(ctx)
	if err != nil {
		return err
	}
	defer remote.Close()
	parcels, err := remote.Parcels(ctx)
	if err != nil {
		return err
	}
	if len(parcels) == 0 {
		return errors.New("the store on that server has no parcel: put one there with `transpart push`")
	}
	name, err := a.dialog.Ask(ctx, dialog.Page{
		ID: dialog.RemoteParcel, Title: "Which parcel do you want on the stick?",
		Choices: append(parcelChoices(parcels), dialog.Choice{Key: dialog.NoParcel, Label: "None of these"}),
	})
	if err != nil {
		return err
	}
	if name == dialog.NoParcel {
		return dialog.ErrBack
	}
	a.parcels = append(a.parcels, name)
	asking, done := context.WithCancel(ctx)
	pulling := start(ctx, func(ctx context.Context) (store.TransferResult, error) {
		defer done()
		return remote.Transfer(ctx, store.Ref{Name: name}, a.store, store.TransferOptions{Latest: true, Progress: a.progress(dialog.Pulling)})
	})
	_, unanswered := a.dialog.Ask(asking, dialog.Page{
		ID: dialog.Pulling, Title: "Pulling " + name, Text: []string{"If it is interrupted, the next pull goes on from where this one stopped."},
		Choices: []dialog.Choice{{Key: dialog.Back, Label: "Stop"}},
	})
	if _, err = pulling.stop(); errors.Is(err, context.Canceled) {
		return errors.Join(dialog.ErrBack, unanswered)
	}
	return err
}

// openRemote asks until an address and a passphrase open a store.
func (a *appliance) openRemote(ctx context.Context) (*store.Store, error) {
	for page := (dialog.Page{ID: dialog.Server, Title: pullChoice.Label, Text: []string{
		"This PC needs a network cable, or a phone that shares its connection over USB.",
		"Type the store's address, such as https://example.org/store or 192.168.1.20:8080.",
	}}); ; {
		address, err := a.askLine(ctx, page, serverURL)
		if err != nil {
			return nil, err
		}
		a.dialog.Show(dialog.Page{ID: dialog.Connecting, Title: "Asking the server"})
		remote, err := a.unlockRemote(ctx, address)
		switch {
		case err == nil || errors.Is(err, dialog.ErrPowerButton) || ctx.Err() != nil:
			return remote, err
		case errors.Is(err, dialog.ErrBack):
		case ownAddresses() == "":
			page.Tone, page.Status = dialog.Warning, "This PC has no network yet. Plug in a cable, and type the address again."
		default:
			page.Tone, page.Status = dialog.Warning, sentence(err)
		}
	}
}

// serverURL keeps what is typed from being taken for a folder.
func serverURL(address string) (string, error) {
	scheme, rest, found := strings.Cut(address, "://")
	if !found {
		return "http://" + address, nil
	}
	if scheme = strings.ToLower(scheme); scheme != "http" && scheme != "https" {
		return "", fmt.Errorf("only http:// and https:// work here: for %s://, use `transpart pull` on a Linux PC", scheme)
	}
	return scheme + "://" + rest, nil
}

func (a *appliance) unlockRemote(ctx context.Context, address string) (*store.Store, error) {
	page := dialog.Page{ID: dialog.ServerSecret, Title: "Unlock the server's store", Text: []string{"Type its passphrase. It is not sent to the server."}}
	for {
		remote, err := store.Open(ctx, address, store.Options{Passphrase: func(bool) ([]byte, error) { return a.askToUnlock(ctx, page) }})
		if !errors.Is(err, store.ErrWrongPassphrase) {
			return remote, err
		}
		page.Tone, page.Status = dialog.Warning, "That passphrase does not open it. Check Caps Lock, and type it again."
	}
}
