package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/isr/machine"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

// chooseParcel opens a session on the version that the user wants.
func (a *appliance) chooseParcel(ctx context.Context) error {
	if a.has(layout.ReceiveParameter) {
		return errReceive
	}
	parcels, err := a.store.Parcels(ctx)
	if err == nil && len(parcels) == 0 {
		if err := a.importFirstParcel(ctx); err != nil {
			return err
		}
		parcels, err = a.store.Parcels(ctx)
	}
	if err != nil {
		return storeFailure(err)
	}
	for _, parcel := range parcels {
		a.parcels = append(a.parcels, parcel.Name)
	}
	name, err := a.askParcel(ctx, parcels)
	if err != nil {
		return err
	}
	return a.openParcel(ctx, name)
}

func (a *appliance) openParcel(ctx context.Context, name string) error {
	ref, err := a.askRecovery(ctx, name)
	if err != nil {
		return err
	}
	a.session, err = session.Open(ctx, a.store, ref, session.Options{Checkpoint: a.settings.Checkpoint, Notify: a.news.add})
	if err != nil {
		return storeFailure(err)
	}
	a.later(a.session.Close)
	return nil
}

func (a *appliance) askParcel(ctx context.Context, parcels []store.Version) (string, error) {
	wanted := a.settings.Parcel
	if wanted == "" && len(parcels) == 1 {
		return parcels[0].Name, nil
	}
	for _, same := range []func(a, b string) bool{func(a, b string) bool { return a == b }, strings.EqualFold} {
		if i := slices.IndexFunc(parcels, func(p store.Version) bool { return same(p.Name, wanted) }); i >= 0 {
			return parcels[i].Name, nil
		}
	}
	page := dialog.Page{ID: dialog.Parcel, Title: "Which parcel do you want to start?"}
	if wanted != "" {
		page.Text = []string{fmt.Sprintf("%s names the parcel %q, which is not on this stick.", layout.SettingsFile, wanted)}
	}
	page.Choices = append(parcelChoices(parcels), receiveChoice)
	answer, err := a.dialog.Ask(ctx, page)
	if answer == dialog.Receive {
		return "", errReceive
	}
	return answer, err
}

// parcelChoices puts the one that was saved last first.
func parcelChoices(parcels []store.Version) (choices []dialog.Choice) {
	slices.SortStableFunc(parcels, func(a, b store.Version) int { return b.Time.Compare(a.Time) })
	for _, parcel := range parcels {
		label := fmt.Sprintf("%-22s %9s   %s %s", parcel.Name, bytesize.Size(parcel.Disk.Size), parcel.Cause, when(parcel.Time))
		choices = append(choices, dialog.Choice{Key: parcel.Name, Label: label})
	}
	return choices
}

func when(t time.Time) string { return t.UTC().Format("2 Jan 2006, 15:04 UTC") }

// askRecovery asks only after a session that ended without saving.
func (a *appliance) askRecovery(ctx context.Context, name string) (store.Ref, error) {
	recovery, err := machine.FindRecovery(ctx, a.store, name)
	if err != nil {
		return store.Ref{}, storeFailure(err)
	}
	if recovery == nil {
		return store.Ref{Name: name}, nil
	}
	page := dialog.Page{
		ID: dialog.Recovery, Tone: dialog.Warning, Title: "The last session was cut short",
		Text:    []string{fmt.Sprintf("The stick has the disk of %s as it was on %s. Booting from it is like starting a PC after a power cut.", name, when(recovery.Recovered.Time))},
		Choices: []dialog.Choice{{Key: dialog.Boot, Label: "Boot from that checkpoint, with your newest files"}},
	}
	if recovery.Suspended != nil {
		page.Text = append(page.Text, fmt.Sprintf("Or go back to where you last suspended. The checkpoint is kept as version %d either way.", recovery.Recovered.Number))
		page.Choices = append(page.Choices, dialog.Choice{Key: dialog.Resume, Label: "Resume from " + when(recovery.Suspended.Time)})
	}
	answer, err := a.dialog.Ask(ctx, page)
	if answer == dialog.Resume {
		return recovery.Suspended.Ref(), err
	}
	return store.Ref{Name: name}, err
}
