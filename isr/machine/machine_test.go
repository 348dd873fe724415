package machine

import (
	"bytes"
	"context"
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/isr/internal/qemu"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

// These tests need no system: the firmware runs, and finds nothing to boot.

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func blankParcel(t *testing.T, hardware store.Machine) *store.Store {
	t.Helper()
	testenv.Needs(t, testenv.QEMU)
	st, err := store.Open(t.Context(), t.TempDir(), store.Options{Create: true, CheapKey: true,
		Passphrase: func(bool) ([]byte, error) { return []byte("test"), nil }})
	ok(t, err)
	t.Cleanup(func() { ok(t, st.Close()) })
	_, err = Create(t.Context(), st, "blank", bytesize.MiB, hardware)
	ok(t, err)
	return st
}

var smallest = store.Machine{Memory: MinMemory, CPUs: 1, Firmware: store.BIOS}

func open(t *testing.T, st *store.Store) *session.Session {
	t.Helper()
	s, err := session.Open(t.Context(), st, store.Ref{Name: "blank"}, session.Options{})
	ok(t, err)
	t.Cleanup(func() { ok(t, s.Close()) })
	return s
}

func prepared(t *testing.T, st *store.Store) *Guest {
	t.Helper()
	g, err := Prepare(t.Context(), open(t, st), Config{Emulate: true})
	ok(t, err)
	t.Cleanup(func() { ok(t, g.Close()) })
	return g
}

func started(t *testing.T, st *store.Store) *Guest {
	t.Helper()
	g := prepared(t, st)
	ok(t, g.Start(t.Context(), session.Cache{Dir: t.TempDir()}))
	return g
}

const (
	markOffset = 32 * bytesize.MiB
	markText   = "left in memory"
)

func mark(t *testing.T, g *Guest) {
	_, err := g.ram.WriteAt([]byte(markText), markOffset)
	ok(t, err)
}

func marked(t *testing.T, g *Guest) bool {
	got := make([]byte, len(markText))
	_, err := g.ram.ReadAt(got, markOffset)
	ok(t, err)
	return string(got) == markText
}

func TestStateThatQEMUTurnsDownCanBootCold(t *testing.T) {
	ctx, st := t.Context(), blankParcel(t, smallest)
	g := started(t, st)
	mark(t, g)
	v, err := g.Suspend(ctx)
	ok(t, err)
	w := g.session.Writer()
	v.Suspended.Devices, err = w.WriteImage(ctx, bytes.NewReader([]byte("QEVM\x00\x00\x00\x09")), 8)
	ok(t, err)
	_, err = w.Commit(ctx, v.State, store.Suspend)
	ok(t, errors.Join(err, g.Close(), g.session.Close()))

	g = prepared(t, st)
	cache := session.Cache{Dir: t.TempDir()}
	var refusal *ResumeError
	if err := g.Start(ctx, cache); !errors.As(err, &refusal) || !strings.Contains(refusal.Cause, "stream version") {
		t.Fatalf("want QEMU's reason, got %v", err)
	}
	ok(t, g.StartCold(ctx, cache))
	if marked(t, g) || g.Resumes() {
		t.Error("the cold boot began with the old memory")
	}
	if v, err = g.SaveDisk(ctx); err != nil || v.Suspended != nil || v.Number != 4 || g.Err() != nil {
		t.Errorf("saving the disk alone gave %+v, %v, %v", v, err, g.Err())
	}
}

func TestPausedGuestSuspendsAfterAFailedSave(t *testing.T) {
	ctx, st := t.Context(), blankParcel(t, smallest)
	g := started(t, st)
	mark(t, g)
	ok(t, g.Pause(ctx))
	broken := errors.New("broken")
	g.session.Amend(func(context.Context, *store.State) error { return broken })
	if _, err := g.Suspend(ctx); !errors.Is(err, broken) || g.ended() {
		t.Fatalf("got %v, and QEMU has ended: %v", err, g.ended())
	}
	g.session.Amend(g.amend)
	_, err := g.Suspend(ctx)
	ok(t, errors.Join(err, g.Err(), g.Close(), g.session.Close()))
	if !marked(t, started(t, st)) {
		t.Error("the memory was lost")
	}
}

func TestDiskIsSavedThoughTheDevicesCannotBe(t *testing.T) {
	ctx, g := t.Context(), started(t, blankParcel(t, smallest))
	ok(t, g.session.Disk().Write(ctx, []byte(markText), 0))
	// QEMU gives its devices only once until the guest has run again.
	devices, err := fileInRAM("devices", nil)
	ok(t, errors.Join(err, g.freeze(ctx, devices)))
	defer devices.Close()
	if v, err := g.SaveDisk(ctx); err != nil || v.Suspended != nil || v.Disk.Root.IsZero() {
		t.Errorf("saving the disk alone gave %+v, %v", v, err)
	}
}

func TestGuestMovesOrStays(t *testing.T) {
	ctx := t.Context()
	hardware := store.Machine{Memory: 2 * MinMemory, CPUs: 1, Firmware: store.UEFI}
	source := started(t, blankParcel(t, hardware))
	mark(t, source)
	move := func() (*Departure, *Guest) {
		target, err := PrepareArrival(ctx, open(t, blankParcel(t, smallest)), source.Running(), Config{Emulate: true})
		ok(t, err)
		t.Cleanup(func() { ok(t, target.Close()) })
		out, in, err := qemu.SocketPair()
		ok(t, err)
		defer closeAll(out, in)
		arrived := make(chan error)
		go func() { arrived <- target.Arrive(ctx, session.Cache{Dir: os.TempDir()}, in) }()
		departure, err := source.Depart(ctx, out)
		ok(t, err)
		ok(t, departure.Finish(ctx))
		ok(t, testenv.Receive(t, arrived))
		return departure, target
	}
	departure, abandoned := move()
	ok(t, errors.Join(abandoned.Close(), departure.Stay(ctx)))

	departure, target := move()
	departure.Leave()
	ok(t, target.TakeOver(ctx))
	if _, err := source.Suspend(ctx); !errors.Is(err, ErrDeparted) || source.Err() != nil {
		t.Errorf("suspending at the source gave %v, %v", err, source.Err())
	}
	v, err := target.Suspend(ctx)
	if err != nil || !marked(t, target) || v.Suspended.Machine.Memory != hardware.Memory || v.Variables.Size == 0 {
		t.Errorf("the target saved %+v, %v", v, err)
	}
}
