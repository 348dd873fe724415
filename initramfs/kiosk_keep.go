package main

import (
	"context"
	"errors"
	"os"

	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/isr/lab"
	"github.com/transpart/transpart/isr/store"
)

// ownSuffix makes the name of the user's parcel out of the lab's.
const ownSuffix = "-mine"

// deriveParcel sees to it that the stick has the user's own parcel, and names
// that as the one to start. The stick gets all of the lab's chunks, so that
// nothing done on the server can take the user's work away.
func (a *appliance) deriveParcel(ctx context.Context) error {
	a.dialog.Add(attendant{dialog.NoKVM, dialog.NothingToLend})
	ref, err := store.ParseRef(a.settings.Parcel)
	if err != nil {
		return labFailure(err)
	}
	own := store.Ref{Name: ref.Name + ownSuffix}
	if _, err = a.store.Version(ctx, own); errors.Is(err, store.ErrNotFound) {
		err = a.copyFromLab(ctx, own.Name)
	} else if err != nil {
		err = storeFailure(err)
	}
	a.settings.Parcel = own.Name
	return err
}

func (a *appliance) copyFromLab(ctx context.Context, name string) error {
	server, err := a.openLab(ctx)
	if err != nil {
		return err
	}
	defer server.close() //nolint:errcheck // it was only read
	if err := server.join(ctx, a.settings.Kiosk.Alone, lab.Options{Cache: os.TempDir(), OnDemand: true}); err != nil {
		return labFailure(err)
	}
	page := dialog.Page{ID: dialog.Pulling, Title: "Copying " + server.version.Name + " to your stick", Text: []string{
		"This is needed only once. If it is interrupted, the next start goes on from where this one stopped.",
	}}
	_, err = during(ctx, a, page, func(ctx context.Context) (store.Version, error) {
		copied, err := server.store.Transfer(ctx, server.version.Ref(), a.store, store.TransferOptions{Progress: a.progress(dialog.Pulling)})
		if err != nil {
			return store.Version{}, err
		}
		return a.store.Clone(ctx, store.Ref{Name: copied.Name, Version: server.version.Number}, name)
	})
	switch {
	case err == nil || errors.Is(err, errLeft) || errors.Is(err, dialog.ErrPowerButton):
		return err
	case errors.Is(err, store.ErrFull):
		return storeFailure(err)
	}
	return &failure{"The lab's parcel could not be copied", err, "What has arrived is kept. Start the PC again to go on."}
}
