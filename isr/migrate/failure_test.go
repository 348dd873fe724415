package migrate

import (
	"bytes"
	"strings"
	"syscall"
	"testing"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
)

// A stage is a message that never arrives, and what is true by then.
type stage struct {
	name, mode string
	at         moment
	switched   bool // the source has given the guest up
	started    bool // the receiver was told
	whole      bool // it has the whole disk
}

var (
	// decisiveStages are those on either side of the switch.
	decisiveStages = []stage{
		{name: "ready", mode: "pre", at: moment{kindReady, 1}},
		{name: "switching", mode: "post", at: moment{kindGo, 1}, switched: true},
		{name: "following", mode: "post", at: moment{kindData, 4}, switched: true, started: true},
	}
	otherStages = []stage{
		{name: "greeting", mode: "pre", at: moment{kindWelcome, 1}},
		{name: "comparing", mode: "hybrid", at: moment{kindTaken, 1}},
		{name: "copying", mode: "pre", at: moment{kindData, 3}},
		{name: "stopped", mode: "hybrid", at: moment{kindSwitch, 1}},
		{name: "running", mode: "pre", at: moment{kindRunning, 1}, switched: true, started: true, whole: true},
		{name: "durable", mode: "post", at: moment{kindDurable, 1}, switched: true, started: true, whole: true},
	}
)

func TestFailuresAtTheSwitch(t *testing.T) { failIn(t, decisiveStages) }

func TestLongFailuresInTheOtherStages(t *testing.T) {
	testenv.Long(t)
	failIn(t, otherStages)
}

func failIn(t *testing.T, stages []stage) {
	t.Parallel()
	t.Run("link is cut", func(t *testing.T) { inEach(t, stages, func(*accident) {}, checkCutLink) })
	t.Run("source is killed", func(t *testing.T) { inEach(t, stages, func(a *accident) { a.source.Kill() }, checkKilledSource) })
	t.Run("receiver is killed", func(t *testing.T) { inEach(t, stages, func(a *accident) { a.receiver.Kill() }, checkKilledReceiver) })
}

// accident is a migration in which something has gone wrong.
type accident struct {
	stage
	here, there      testcli.Store
	source, receiver *testcli.Attached
	address          string
	migrate          *migration
	saved, live      []byte
}

func inEach(t *testing.T, stages []stage, fault func(*accident), check func(*testing.T, *accident)) {
	t.Parallel()
	for _, s := range stages {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			a := &accident{stage: s, saved: noise(1, 6*mib), there: newStore(t)}
			a.here, a.source = attachNew(t, a.saved)
			a.live = bytes.Clone(a.saved)
			copy(a.live[mib:], noise(2, 100_352))
			must(t, a.source.Dial().Write(a.live[mib:2*mib], mib))
			a.receiver, a.address = receive(a.there, true)
			relay := newRelay(t, a.address, s.at, func() { fault(a) })
			a.migrate = startMigrate(t, a.source, relay.address, "--mode", s.mode)
			testenv.Receive(t, relay.struck)
			check(t, a)
			wantSame(t, "the source's first version", a.here.Export(parcel+"@1"), a.saved)
			a.here.Run("verify")
		})
	}
}

func (a *accident) wantSourceGoesOn(t *testing.T) {
	t.Helper()
	wantIn(t, a.migrate.exits(1), "Nothing has moved")
	copy(a.live, "written after the failure")
	must(t, a.source.Dial().Write(a.live[:512], 0))
	wantSame(t, "the source's disk", served(t, a.source), a.live)
	if a.receiver.Serves() {
		t.Error("both sides serve the disk")
	}
}

func checkCutLink(t *testing.T, a *accident) {
	if !a.switched {
		a.wantSourceGoesOn(t)
		a.migrate = startMigrate(t, a.source, a.address, "--mode", a.mode)
	}
	a.migrate.exits(0)
	a.source.Wait()
	wantSame(t, "the receiver's disk", served(t, a.receiver), a.live)
	a.receiver.Kill()
	wantSame(t, "the receiver's checkpoint", a.there.Export(parcel), a.live)
}

func checkKilledSource(t *testing.T, a *accident) {
	wantIn(t, a.migrate.exits(1), "the session ended")
	if a.started {
		a.receiver.Until("it serves", a.receiver.Serves)
	} else {
		a.receiver.Until("it notices", func() bool {
			return strings.Contains(a.receiver.Output(), "Waiting for another") || strings.Contains(a.receiver.Output(), "who runs the guest")
		})
		if a.receiver.Serves() {
			t.Error("the receiver serves without having been told to")
		}
	}
	must(t, a.receiver.Process.Signal(syscall.SIGTERM))
	if failed := a.receiver.ExitCode() != 0; failed != (a.started && !a.whole) {
		t.Errorf("the receiver's failing is %v:\n%s", failed, a.receiver.Output())
	}
	if a.whole {
		wantSame(t, "the receiver's disk", a.there.Export(parcel), a.live)
	} else {
		a.there.Fail(1, "log", parcel) // no version has half a disk
	}
}

func checkKilledReceiver(t *testing.T, a *accident) {
	if !a.switched {
		a.wantSourceGoesOn(t)
		a.source.Stop()
	} else {
		a.source.Until("it has stopped serving", func() bool { return !a.source.Serves() })
		if a.started {
			must(t, a.source.Process.Signal(syscall.SIGTERM))
			wantIn(t, a.migrate.exits(1), "gave up", parcel+"@2")
		} else {
			awaitOutput(a.there.Start("receive", true, "--listen", a.address, parcel), "Waiting for")
			wantIn(t, a.migrate.exits(1), "restarted", parcel+"@2")
		}
		if a.source.ExitCode() != 1 {
			t.Errorf("the source should fail:\n%s", a.source.Output())
		}
	}
	wantSame(t, "the source's latest version", a.here.Export(parcel), a.live)
}
