package kiosk_test

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/transpart/transpart/initramfs/internal/journal"
	"github.com/transpart/transpart/initramfs/internal/kiosk"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/settings"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/teststep"
)

// newLab has no server yet. Its store, with the key "reads", is in the folder that it returns.
func newLab(t *testing.T, parcel, key string) (*kiosk.Lab, string) {
	dir := t.TempDir()
	made := teststep.NewStore(t, dir+"/made", "desk", "exam")
	teststep.Must(t, made.AddKey(t.Context(), "kiosk", []byte("reads"), false))
	return &kiosk.Lab{
		Journal: &journal.Journal{Names: dir + "/names"}, Network: teststep.Network{}, Parcel: parcel, Kiosk: settings.Kiosk{Store: dir + "/served", Key: key, Alone: true},
	}, dir + "/made"
}

func TestKioskWaitsForItsServer(t *testing.T) {
	for name, c := range map[string]struct{ parcel, key, failure string }{
		"and starts":        {"desk", "reads", "<nil>"},
		"with a wrong key":  {"desk", "wrong", "does not open it"},
		"with a strong key": {"desk", teststep.Passphrase, "could change it"},
		"for a lost parcel": {"gone", "reads", "(parcel), (parcel)"},
	} {
		t.Run(name, func(t *testing.T) {
			l, made := newLab(t, c.parcel, c.key)
			synctest.Test(t, func(t *testing.T) {
				person := teststep.NewScreen(t, teststep.Script{{ID: dialog.Connecting, Say: teststep.Wait}})
				l.UI.Dialog = person.Dialog
				ctx, stop := context.WithTimeout(t.Context(), time.Hour)
				defer stop()
				time.AfterFunc(61*time.Second, func() { _ = os.Rename(made, l.Kiosk.Store) })
				opened, err := l.Open(ctx)
				person.Expect(dialog.Connecting, "no network yet")
				if public := l.Journal.Public(fmt.Sprint(err)); !strings.Contains(public, c.failure) || strings.Contains(public, c.parcel) {
					t.Errorf("the log gets: %s", public)
				}
				if err == nil {
					teststep.Must(t, opened.Close())
				}
			})
		})
	}
}

func TestUserNeedNotWaitForTheServer(t *testing.T) {
	l, _ := newLab(t, "desk", "reads")
	l.UI.Dialog = teststep.NewScreen(t, teststep.Script{{ID: dialog.Connecting, Say: dialog.PowerOff}}).Dialog
	if _, err := l.Open(testenv.Context(t)); !ui.Left(err) {
		t.Errorf("got %v", err)
	}
}

func TestUsersParcelIsCopiedOnce(t *testing.T) {
	l, made := newLab(t, "desk", "reads")
	l.Kiosk.Store, l.UI.Dialog = made, teststep.NewScreen(t, teststep.Script{{ID: dialog.Connecting, Say: teststep.Wait}, {ID: dialog.Pulling, Say: teststep.Wait}}).Dialog
	own := teststep.NewStore(t, t.TempDir())
	for range 2 {
		name, parcels, err := l.Derive(testenv.Context(t), own)
		if teststep.Must(t, err); name != "desk-mine" || len(parcels) != 2 || l.Journal.Public(name) != "(parcel)" {
			t.Errorf("got %s among %v", name, parcels)
		}
	}
}

func TestStandInAnswersOnlyItsOwnPages(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pages := dialog.New(dialog.Page{})
		pages.Add(kiosk.StandIn{dialog.NothingToLend})
		for id, want := range map[dialog.ID]string{dialog.NothingToLend: "first", dialog.Consent: ""} {
			ctx, stop := context.WithTimeout(t.Context(), time.Hour)
			if answer, _ := pages.Ask(ctx, dialog.Page{ID: id, Choices: []dialog.Choice{{Key: "first"}, {Key: "second"}}}); answer != want {
				t.Errorf("%s got %q", id, answer)
			}
			stop()
		}
	})
}
