package guest_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/transpart/transpart/initramfs/internal/guest"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/runner"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/teststep"
	"github.com/transpart/transpart/isr/machine"
	"github.com/transpart/transpart/isr/store"
)

// user has only the part that comes before the guest runs.
type user struct {
	*guest.Starter
	later
}

type later struct{ runner.User }

func open(t *testing.T, own *store.Store, script teststep.Script) (*guest.Starter, *teststep.Screen, *runner.Run) {
	person := teststep.NewScreen(t, script)
	starter := &guest.Starter{UI: ui.UI{Dialog: person.Dialog}}
	run, err := runner.Open(testenv.Context(t), runner.Config{Store: own, User: user{Starter: starter}}, store.Ref{Name: "work"})
	teststep.Must(t, err)
	t.Cleanup(func() { run.Close() })
	return starter, person, run
}

func TestSessionThatWasCutShortOffersBothWaysOn(t *testing.T) {
	for answer, fill := range map[string]string{dialog.Boot: "checkpoint", dialog.Resume: "suspended"} {
		own := teststep.NewStore(t, t.TempDir())
		writer, suspended := teststep.Write(t, own, "work", 1)
		suspended.Suspended = &store.Suspended{Memory: suspended.Disk, Devices: suspended.Disk}
		_, err := writer.Commit(t.Context(), suspended, store.Suspend)
		teststep.Must(t, err, writer.Close())
		writer, newest := teststep.Write(t, own, "work", 2)
		teststep.Must(t, writer.Checkpoint(t.Context(), newest), writer.Close())

		_, person, run := open(t, own, teststep.Script{{ID: dialog.Recovery, Say: answer}})
		person.Expect(dialog.Recovery, "the disk of work", "kept as version 2")
		if want := map[string]store.State{"checkpoint": newest, "suspended": suspended}[fill]; !run.Session.Version().Equal(want) {
			t.Errorf("%s opened %+v", answer, run.Session.Version())
		}
	}
}

func TestFullStick(t *testing.T) {
	for answer, want := range map[string]struct {
		remedy   runner.Remedy
		err      error
		versions int
	}{dialog.PowerOff: {0, ui.ErrLeft, 3}, dialog.Prune: {runner.TryAgain, nil, 2}, dialog.Boot: {runner.NoReserve, nil, 3}} {
		own := teststep.NewStore(t, t.TempDir(), "work", "work", "work")
		starter, person, run := open(t, own, teststep.Script{{ID: dialog.StoreFull, Say: answer}})
		remedy, err := starter.Overcome(testenv.Context(t), run, store.ErrFull)
		person.Expect(dialog.StoreFull, "256 MiB of memory", "Choices:[{Key:off", "old versions for good (1)")
		versions, _ := own.Log(t.Context(), "work")
		if remedy != want.remedy || !errors.Is(err, want.err) || len(versions) != want.versions || run.Session.Version().Number != 3 {
			t.Errorf("%s gave %v and %v, and left %d versions", answer, remedy, err, len(versions))
		}
		if answer == dialog.Boot {
			if _, err := starter.Overcome(t.Context(), run, store.ErrFull); !strings.Contains(fmt.Sprint(err), "cannot start") {
				t.Errorf("a stick that is still too full gave %v", err)
			}
		}
	}
}

func TestGuestThatCannotResumeIsBootedOnlyOnce(t *testing.T) {
	starter, _, run := open(t, teststep.NewStore(t, t.TempDir(), "work"), teststep.Script{{ID: dialog.CannotResume, Say: dialog.Emulate}, {ID: dialog.CannotResume, Say: dialog.Boot}})
	obstacle := &machine.ResumeError{Cause: "another CPU", CanEmulate: true}
	for _, want := range []runner.Remedy{runner.Emulate, runner.BootCold} {
		if remedy, err := starter.Overcome(testenv.Context(t), run, obstacle); remedy != want || err != nil {
			t.Errorf("got %v and %v, want %v", remedy, err, want)
		}
	}
	if _, err := starter.Overcome(t.Context(), run, obstacle); !strings.Contains(fmt.Sprint(err), "cannot start") {
		t.Errorf("the third time gave %v", err)
	}
}
