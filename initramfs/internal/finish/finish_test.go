package finish_test

import (
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/transpart/transpart/devmapper"
	"github.com/transpart/transpart/initramfs/internal/finish"
	"github.com/transpart/transpart/initramfs/internal/task"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/testing/teststep"
)

func TestLastPage(t *testing.T) {
	broken := ui.Fail("It broke", errors.New("a cause"), "A remedy.")
	for name, c := range map[string]struct {
		kiosk, restarts bool
		err             error
		last            teststep.Turn
		says            string
		stays           time.Duration
	}{
		"saved":           {last: teststep.Turn{ID: dialog.Saved, Say: teststep.Wait}, says: "version 2 The borrowed space has been given back", stays: 15 * time.Second},
		"left":            {err: dialog.ErrPowerButton, last: teststep.Turn{ID: dialog.Goodbye, Say: dialog.PowerOff}, says: "Safe to remove"},
		"failed":          {err: broken, last: teststep.Turn{ID: dialog.Failure, Say: teststep.Wait}, says: "A cause. A remedy. The stick can be removed. " + layout.LogFile, stays: 30 * time.Minute},
		"a kiosk ends":    {kiosk: true, restarts: true},
		"a kiosk is left": {kiosk: true, err: ui.ErrLeft},
		"a kiosk fails":   {kiosk: true, restarts: true, err: broken, last: teststep.Turn{ID: dialog.Failure, Say: teststep.Wait}, says: "It broke", stays: 2 * time.Minute},
		"and is left":     {kiosk: true, err: broken, last: teststep.Turn{ID: dialog.Failure, Say: dialog.PowerOff}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				person := teststep.NewScreen(t, slices.DeleteFunc(teststep.Script{c.last}, func(turn teststep.Turn) bool { return turn.ID == "" }))
				ending := finish.Ending{
					UI: ui.UI{Dialog: person.Dialog}, Undo: &task.Undo{}, Log: func() []byte { return []byte("log") },
					Lent: &devmapper.Device{Path: "mapped"}, Mark: t.TempDir() + "/mark", Outcome: []string{"version 2"},
				}
				if c.kiosk {
					teststep.Must(t, ending.RestartAfterwards())
				}
				var early, logged = true, false
				ending.Undo.Later(func() error {
					early = person.Text(dialog.Saved)+person.Text(dialog.Goodbye)+person.Text(dialog.Failure) != ""
					return nil
				})
				began := time.Now()
				ending.Finish(t.Context(), c.err, func([]byte) error { logged = true; return nil })
				person.Expect(c.last.ID, c.says)
				if early || logged != errors.Is(c.err, broken) || finish.Restarts(ending.Mark) != c.restarts || time.Since(began) != c.stays {
					t.Errorf("shown too early: %v, logged: %v, restarts: %v, stayed for %v", early, logged, finish.Restarts(ending.Mark), time.Since(began))
				}
			})
		})
	}
}
