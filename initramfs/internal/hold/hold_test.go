package hold_test

import (
	"cmp"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/transpart/transpart/initramfs/internal/hold"
	"github.com/transpart/transpart/initramfs/internal/medium"
	"github.com/transpart/transpart/initramfs/internal/task"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/testing/teststep"
)

// stick is out until the given time.
type stick struct {
	hold.Medium
	back    time.Time
	refusal error
}

func (s stick) Find() (_ medium.Drive, err error) {
	if time.Now().Before(s.back) {
		err = medium.ErrAbsent
	}
	return medium.Drive{}, err
}

func (s stick) MountStore(medium.Access) error {
	_, err := s.Find()
	return cmp.Or(err, s.refusal)
}

func TestPulledStick(t *testing.T) {
	for name, c := range map[string]struct {
		out     time.Duration
		refusal error
		script  teststep.Script
		failure string
	}{
		"comes back":      {out: time.Minute, script: teststep.Script{{ID: dialog.StickMissing, Say: dialog.Back}, {ID: dialog.StickMissing, Say: teststep.Wait}}},
		"is given up":     {out: time.Hour, script: teststep.Script{{ID: dialog.StickMissing, Say: dialog.PowerOff}}, failure: "was not put back"},
		"will not be had": {refusal: syscall.EROFS, failure: "cannot be used"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var undo task.Undo
				defer undo.Run()
				held := hold.Stick{UI: ui.UI{Dialog: teststep.NewScreen(t, c.script).Dialog}, Medium: stick{back: time.Now().Add(c.out), refusal: c.refusal}}
				held.Watch(t.Context(), &undo)
				// The store waits under a context of its own.
				if err := held.Mount(t.Context(), medium.ReadWrite); (err == nil) != (c.failure == "") || !strings.Contains(fmt.Sprint(err), c.failure) {
					t.Errorf("mounting gave %v", err)
				}
			})
		})
	}
}
