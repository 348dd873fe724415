// Package choose settles which parcel starts, and gets an empty stick its first from a drive or a server.
package choose

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/transpart/transpart/initramfs/internal/drives"
	"github.com/transpart/transpart/initramfs/internal/journal"
	"github.com/transpart/transpart/initramfs/internal/network"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/isr/store"
)

// ErrReceive says that the user wants a guest from another PC instead.
var ErrReceive = errors.New("the user chose to receive a guest")

// Drives are the plug-in drives.
type Drives interface {
	Images(context.Context) ([]drives.Image, error)
	Read(image drives.Image, use func(path string) error) error
}

// Chooser is the step.
type Chooser struct {
	UI      ui.UI
	Journal *journal.Journal
	Network network.Network
	Drives  Drives
	// Spare is the most memory that a guest can have here.
	Spare int64
}

// Choose returns the name of one of a store's parcels. It asks unless wanted names one, or there is only one.
func (c *Chooser) Choose(ctx context.Context, own *store.Store, parcels []store.Version, wanted string) (_ string, err error) {
	if len(parcels) == 0 {
		if err := c.fill(ctx, own); err != nil {
			return "", err
		}
		if parcels, err = c.Journal.Parcels(ctx, own); err != nil {
			return "", ui.StoreFailure(err)
		}
	}
	if wanted == "" && len(parcels) == 1 {
		return parcels[0].Name, nil
	}
	for _, same := range []func(a, b string) bool{func(a, b string) bool { return a == b }, strings.EqualFold} {
		if i := slices.IndexFunc(parcels, func(p store.Version) bool { return same(p.Name, wanted) }); i >= 0 {
			return parcels[i].Name, nil
		}
	}
	page := dialog.Page{ID: dialog.Parcel, Title: "Which parcel do you want to start?", Choices: append(choices(parcels), ui.Receive)}
	if wanted != "" {
		page.Text = []string{fmt.Sprintf("%s names the parcel %q, which is not on this stick.", layout.SettingsFile, wanted)}
	}
	answer, err := c.UI.Ask(ctx, page)
	if answer == dialog.Receive {
		return "", ErrReceive
	}
	return answer, err
}

// choices puts the one that was saved last first.
func choices(parcels []store.Version) (list []dialog.Choice) {
	slices.SortStableFunc(parcels, func(a, b store.Version) int { return b.Time.Compare(a.Time) })
	for _, parcel := range parcels {
		label := fmt.Sprintf("%-22s %9s   %s %s", parcel.Name, bytesize.Size(parcel.Disk.Size), parcel.Cause, ui.When(parcel.Time))
		list = append(list, dialog.Choice{Key: parcel.Name, Label: label})
	}
	return list
}
