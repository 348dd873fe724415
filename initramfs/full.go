package main

import (
	"context"
	"fmt"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/isr/store"
)

// keptVersions is how many of each parcel's versions stay when the user makes room.
const keptVersions = 2

// overcomeFullStore is for a stick that may have no room to suspend the guest.
func (a *appliance) overcomeFullStore(ctx context.Context) error {
	free, _ := a.store.Free()
	page := dialog.Page{
		ID: dialog.StoreFull, Tone: dialog.Warning, Title: "The stick is full",
		Text: []string{
			fmt.Sprintf("It has %v free, which may be too little to suspend a guest with %v of memory.",
				bytesize.Size(free), bytesize.Size(a.session.Version().Machine.Memory)),
			"On a Linux PC, `transpart prune --keep 1` and `transpart remove` free space, and `transpart stick` copies the store to a larger stick.",
		},
		Choices: []dialog.Choice{switchOff},
	}
	if old := a.oldVersions(ctx); old > 0 {
		page.Choices = append(page.Choices, dialog.Choice{
			Key: dialog.Prune, Label: fmt.Sprintf("Delete old versions for good (%d), and keep each parcel's newest %d", old, keptVersions),
		})
	}
	page.Choices = append(page.Choices, dialog.Choice{Key: dialog.Boot, Label: "Start anyway, and perhaps not be able to save"})
	switch answer, err := a.dialog.Ask(ctx, page); answer {
	case switchOff.Key:
		return errLeft
	case dialog.Prune:
		return a.prune(ctx)
	default:
		a.config.NoReserve = true
		return err
	}
}

// oldVersions counts what prune would delete.
func (a *appliance) oldVersions(ctx context.Context) (count int) {
	parcels, _ := a.store.Parcels(ctx) // what cannot be listed is not offered
	for _, parcel := range parcels {
		versions, _ := a.store.Log(ctx, parcel.Name)
		count += max(0, len(versions)-keptVersions)
	}
	return count
}

// prune closes the session meanwhile, since it needs the store to itself.
func (a *appliance) prune(ctx context.Context) error {
	a.dialog.Show(dialog.Page{ID: dialog.Pruning, Title: "Making room", Text: []string{"Leave the stick in."}})
	name := a.session.Version().Name
	err := a.session.Close()
	if err == nil {
		_, err = a.store.Prune(ctx, store.PruneOptions{Keep: keptVersions, Progress: a.progress(dialog.Pruning)})
	}
	if err != nil {
		return &failure{"No room could be made", err, "The newest versions are safe. Copy the store to a larger stick with `transpart stick`."}
	}
	return a.openParcel(ctx, name)
}
