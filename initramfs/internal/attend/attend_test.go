package attend

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/transpart/transpart/initramfs/internal/drives"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/runner"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/teststep"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

func newAttendant(t *testing.T, script teststep.Script) (*Attendant, *teststep.Screen, *runner.Run) {
	person := teststep.NewScreen(t, script)
	run, err := runner.Open(t.Context(), runner.Config{Store: teststep.NewStore(t, t.TempDir(), "work")}, store.Ref{Name: "work"})
	teststep.Must(t, err)
	t.Cleanup(func() { run.Close() })
	return &Attendant{UI: ui.UI{Dialog: person.Dialog}, News: &News{}, Drives: &drives.PlugIn{}, Sys: os.DirFS(t.TempDir())}, person, run
}

func TestNewsInterruptsTheGuestOnceAndStaysInTheMenu(t *testing.T) {
	a, person, run := newAttendant(t, teststep.Script{
		{ID: dialog.NearlyFull, Say: dialog.OK}, {ID: dialog.Running, Say: dialog.OK}, {ID: dialog.Menu, Say: dialog.Move},
		{ID: dialog.Notice, Say: dialog.OK}, {ID: dialog.Running, Say: dialog.OK}, {ID: dialog.Menu, Say: dialog.Suspend},
	})
	a.MoveAway = func(context.Context, *runner.Run) error { return errors.New("nobody answers") }
	a.News.Add(session.Event{Kind: session.NearlyFull, Message: "9 MiB left"})
	a.News.Add(session.Event{Kind: session.NearlyFull, Message: "8 MiB left"})
	a.Attend(testenv.Context(t), run)
	person.Expect(dialog.Menu, "8 MiB left", "All changes")
	person.Expect(dialog.Notice, "Nobody answers.")
}

func TestPowerButtonSuspendsAfterAMinute(t *testing.T) {
	a, _, run := newAttendant(t, nil)
	synctest.Test(t, func(t *testing.T) {
		a.UI.Dialog = teststep.NewScreen(t, teststep.Script{{ID: dialog.Running, Say: teststep.Power}, {ID: dialog.Menu, Say: teststep.Wait}}).Dialog
		ctx, stop := context.WithTimeout(t.Context(), time.Hour)
		defer stop()
		began := time.Now()
		if a.Attend(ctx, run); time.Since(began) != time.Minute {
			t.Errorf("it waited for %v", time.Since(began))
		}
	})
}

func TestKioskRestartsOnlyWhenAsked(t *testing.T) {
	for answer, want := range map[string]error{dialog.Restart: nil, dialog.Suspend: ui.ErrLeft, teststep.Power: ui.ErrLeft} {
		a, _, run := newAttendant(t, teststep.Script{{ID: dialog.Running, Say: dialog.OK}, {ID: dialog.Menu, Say: answer}})
		a.Discards = true
		a.Attend(testenv.Context(t), run)
		if _, err := a.Conclude(runner.Outcome{}, nil); !errors.Is(err, want) {
			t.Errorf("%q gave %v", answer, err)
		}
	}
}

func TestFailedSaveLosesWorkOnlyByChoice(t *testing.T) {
	a, person, run := newAttendant(t, teststep.Script{{ID: dialog.SaveFailed, Say: dialog.OK}, {ID: dialog.SaveFailed, Say: teststep.Power}, {ID: dialog.SaveFailed, Say: dialog.PowerOff}})
	for _, lost := range []bool{false, false, true} {
		if recourse, err := a.SaveFailed(testenv.Context(t), run, store.ErrFull); recourse != runner.SaveAgain || (err != nil) != lost {
			t.Errorf("got %v and %v", recourse, err)
		}
	}
	if text := person.Text(dialog.SaveFailed); strings.Contains(text, "Back to the guest") {
		t.Errorf("there is no guest to go back to:\n%s", text)
	}
	if text := fmt.Sprint(saveFailedPage(store.ErrFull, true)); !strings.Contains(text, "needs no room") || !strings.Contains(text, "{back ") || !strings.Contains(text, "{disk ") {
		t.Errorf("a running guest gets:\n%s", text)
	}
}

func TestLowBatterySavesTheDiskWithoutAsking(t *testing.T) {
	a, _, run := newAttendant(t, teststep.Script{{ID: dialog.Running, Say: teststep.Wait}, {ID: dialog.SaveFailed, Say: dialog.OK}})
	sys := t.TempDir()
	battery := filepath.Join(sys, "class/power_supply/BAT0")
	teststep.Must(t, os.MkdirAll(battery, 0o700), os.WriteFile(battery+"/type", []byte("Battery"), 0o600), os.WriteFile(battery+"/status", []byte("Discharging"), 0o600))
	a.Sys = os.DirFS(sys)
	synctest.Test(t, func(t *testing.T) {
		ctx, stop := context.WithTimeout(t.Context(), time.Hour)
		defer stop()
		time.AfterFunc(time.Minute, func() { _ = os.WriteFile(battery+"/capacity", []byte("3"), 0o600) })
		a.Attend(ctx, run)
	})
	for _, want := range []runner.Recourse{runner.SaveDiskOnly, runner.SaveAgain} {
		if recourse, err := a.SaveFailed(testenv.Context(t), run, store.ErrFull); recourse != want || err != nil {
			t.Errorf("got %v and %v, want %v", recourse, err, want)
		}
	}
	if text, _ := a.Conclude(runner.Outcome{Version: run.Session.Version()}, nil); !strings.Contains(fmt.Sprint(text), "nearly empty. work is on the stick as version 1") {
		t.Errorf("the last page says %q", text)
	}
}
