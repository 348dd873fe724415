package unlock_test

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/transpart/transpart/initramfs/internal/display"
	"github.com/transpart/transpart/initramfs/internal/hold"
	"github.com/transpart/transpart/initramfs/internal/medium"
	"github.com/transpart/transpart/initramfs/internal/task"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/initramfs/internal/unlock"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/teststep"
	"github.com/transpart/transpart/isr/store"
)

// stick notes what is done to it.
type stick struct {
	hold.Medium
	done []string
}

func (s *stick) note(what string) error {
	s.done = append(s.done, what)
	return nil
}

func (s *stick) MountStore(access medium.Access) error {
	return s.note(map[medium.Access]string{medium.ReadOnly: "read", medium.ReadWrite: "write"}[access])
}
func (s *stick) Grow() error    { return s.note("grow") }
func (s *stick) Unmount() error { return s.note("unmount") }
func (*stick) Mounted() bool    { return true }

type keyboard struct {
	display.Display
	*stick
}

func (k keyboard) SetLayout(_ context.Context, code string) error { return k.note(code) }

func TestUnlocking(t *testing.T) {
	for name, c := range map[string]struct {
		empty  bool
		script teststep.Script
		done   string
		err    error
	}{
		"wrong, then right": {
			script: teststep.Script{{ID: dialog.Passphrase, Say: ""}, {ID: dialog.Passphrase, Say: "wrong"}, {ID: dialog.TryAgain, Say: teststep.Passphrase}},
			done:   "de read read write grow unmount",
		},
		"wrong, and nothing is written": {
			script: teststep.Script{{ID: dialog.Passphrase, Say: "wrong"}, {ID: dialog.TryAgain, Say: teststep.Power}},
			done:   "de read read unmount", err: dialog.ErrPowerButton,
		},
		"back to the layouts": {
			script: teststep.Script{{ID: dialog.Passphrase, Say: teststep.Esc}, {ID: dialog.Layout, Say: "fr"}, {ID: dialog.Passphrase, Say: teststep.Passphrase}},
			done:   "de read fr read write grow unmount",
		},
		"a new stick": {
			empty: true,
			script: teststep.Script{
				{ID: dialog.NewPassphrase, Say: "one"}, {ID: dialog.SamePassphrase, Say: "another"},
				{ID: dialog.NewPassphrase, Say: teststep.Passphrase}, {ID: dialog.SamePassphrase, Say: teststep.Passphrase},
			},
			done: "de read write write grow unmount",
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir, fake := t.TempDir(), &stick{}
			if !c.empty {
				teststep.NewStore(t, dir)
			}
			step := unlock.Unlocker{
				UI: ui.UI{Dialog: teststep.NewScreen(t, c.script).Dialog}, Undo: &task.Undo{}, Stick: &hold.Stick{Medium: fake},
				Folder: dir, Options: store.Options{CheapKey: true}, Display: keyboard{stick: fake}, Layout: "de",
			}
			opened, err := step.Unlock(testenv.Context(t))
			if step.Undo.Run(); !errors.Is(err, c.err) || (opened == nil) != (err != nil) || strings.Join(fake.done, " ") != c.done {
				t.Errorf("after %q: %v", fake.done, err)
			}
			teststep.NewStore(t, dir) // which the passphrase must open
		})
	}
}
