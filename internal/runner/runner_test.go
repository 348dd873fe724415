package runner_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/transpart/transpart/internal/disk/nbdclient"
	"github.com/transpart/transpart/internal/runner"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/teststep"
	"github.com/transpart/transpart/isr/machine"
	"github.com/transpart/transpart/isr/migrate"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

// user does what a test gives it to do, and otherwise waits.
type user struct {
	resume     bool
	recoveries int
	attend     []func(*runner.Run)
	saveFailed func() (runner.Recourse, error)
}

func (u *user) Recover(context.Context, machine.Recovery) (bool, error) {
	u.recoveries++
	return u.resume, nil
}

func (*user) Overcome(_ context.Context, _ *runner.Run, obstacle error) (runner.Remedy, error) {
	return 0, obstacle
}
func (*user) Starting(*runner.Run) {}

func (u *user) Attend(_ context.Context, r *runner.Run) {
	u.attend[0](r)
	u.attend = u.attend[1:]
}
func (*user) Following(ctx context.Context, _ *runner.Run) { <-ctx.Done() }
func (*user) Saving(ctx context.Context, _ *runner.Run)    { <-ctx.Done() }

func (u *user) SaveFailed(context.Context, *runner.Run, error) (runner.Recourse, error) {
	return u.saveFailed()
}

func socket(t *testing.T) string {
	dir, err := os.MkdirTemp("", "run-") // a socket's path must be short
	teststep.Must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	return filepath.Join(dir, "nbd")
}

// serve starts the parcel "work" of a new store in dir, and writes to its disk.
func serve(t *testing.T, dir string, u *user) *runner.Run {
	config := runner.Config{Store: teststep.NewStore(t, dir, "work"), User: u, Socket: socket(t), Options: session.Options{LateWriteBack: true}}
	r, err := runner.Open(t.Context(), config, store.Ref{Name: "work"})
	teststep.Must(t, err)
	t.Cleanup(func() { r.Close() })
	teststep.Must(t, r.Start(t.Context(), session.Cache{Dir: t.TempDir()}))
	client, err := nbdclient.Dial("unix", config.Socket)
	teststep.Must(t, err)
	teststep.Must(t, client.Write([]byte("changed"), 0), client.Close())
	return r
}

func expectChanged(t *testing.T, in *store.Store, version store.Version) {
	t.Helper()
	file, err := os.Create(filepath.Join(t.TempDir(), "disk"))
	teststep.Must(t, err)
	teststep.Must(t, in.ReadImage(t.Context(), version.Disk, file), file.Close())
	if disk, _ := os.ReadFile(file.Name()); !bytes.HasPrefix(disk, []byte("changed\x01")) {
		t.Errorf("%v begins with %.10q", version.Ref(), disk)
	}
}

func stop(*runner.Run) {}

func TestServedDiskIsSavedWhenTheUserStops(t *testing.T) {
	r := serve(t, t.TempDir(), &user{attend: []func(*runner.Run){stop}})
	outcome, err := r.Attend(testenv.Context(t))
	if teststep.Must(t, err); !outcome.Added || outcome.Moved || outcome.Version.Number != 2 {
		t.Fatalf("the outcome is %+v", outcome)
	}
	expectChanged(t, r.Session.Store(), outcome.Version)
}

func TestFailedSaveGoesOnAsTheUserSays(t *testing.T) {
	gaveUp := errors.New("gave up")
	for _, want := range []error{nil, gaveUp} {
		dir, failures := filepath.Join(t.TempDir(), "store"), 0
		away := func(*runner.Run) { _, _ = os.Rename(dir, dir+".away"), os.WriteFile(dir, nil, 0o600) }
		r := serve(t, dir, &user{attend: []func(*runner.Run){away, stop}, saveFailed: func() (runner.Recourse, error) {
			if failures++; failures == 1 {
				return runner.GoBack, nil
			}
			teststep.Must(t, os.Remove(dir), os.Rename(dir+".away", dir))
			return runner.SaveAgain, want
		}})
		outcome, err := r.Attend(testenv.Context(t))
		if !errors.Is(err, want) || failures != 2 || outcome.Added != (want == nil) {
			t.Fatalf("after %d failures: %+v, %v", failures, outcome, err)
		}
		if want == nil {
			expectChanged(t, r.Session.Store(), outcome.Version)
		}
	}
}

func TestAbandonedRunIsNotSaved(t *testing.T) {
	abandoned := errors.New("abandoned")
	ctx, abandon := context.WithCancelCause(t.Context())
	r := serve(t, t.TempDir(), &user{attend: []func(*runner.Run){func(*runner.Run) { abandon(abandoned) }}})
	if _, err := r.Attend(ctx); !errors.Is(err, abandoned) || r.Session.Version().Number != 1 {
		t.Errorf("at version %d: %v", r.Session.Version().Number, err)
	}
}

func TestDiskMovesToAReception(t *testing.T) {
	ctx, key := testenv.Context(t), []byte("shared")
	config := runner.Config{Store: teststep.NewStore(t, t.TempDir()), User: &user{attend: []func(*runner.Run){stop}}, Socket: socket(t)}
	reception, err := runner.Listen(ctx, config, migrate.Destination{Listen: "127.0.0.1:0", Passphrase: key, Cache: session.Cache{Dir: t.TempDir()}})
	teststep.Must(t, err)
	defer reception.Close()
	source := serve(t, t.TempDir(), &user{attend: []func(*runner.Run){func(r *runner.Run) {
		if _, err := r.Source.Move(ctx, migrate.Request{To: reception.Addr().String(), Passphrase: key}, nil); err != nil {
			t.Error(err)
		}
	}}})
	left := make(chan runner.Outcome, 1)
	go func() {
		outcome, _ := source.Attend(ctx)
		left <- outcome
	}()
	arrived, err := reception.Accept(ctx)
	teststep.Must(t, err)
	defer arrived.Close()
	outcome, err := arrived.Attend(ctx)
	if teststep.Must(t, err); !testenv.Receive(t, left).Moved || arrived.Arriving() {
		t.Error("the move has not ended on both sides")
	}
	expectChanged(t, config.Store, outcome.Version)
}

func TestOnlyAGuestsLatestVersionAsksAboutRecovery(t *testing.T) {
	for _, c := range []struct {
		config runner.Config
		number int
		asked  int
	}{{asked: 1}, {number: 1}, {config: runner.Config{ColdBoot: true}}, {config: runner.Config{Socket: "unused"}}} {
		u := &user{resume: true} // though there is nothing to resume
		c.config.Store, c.config.User = teststep.NewStore(t, t.TempDir(), "work"), u
		writer, state := teststep.Write(t, c.config.Store, "work", 9)
		teststep.Must(t, writer.Checkpoint(t.Context(), state), writer.Close())
		r, err := runner.Open(t.Context(), c.config, store.Ref{Name: "work", Version: c.number})
		teststep.Must(t, err)
		if opened := r.Session.Version().Number; u.recoveries != c.asked || opened != cmp.Or(c.number, 2) {
			t.Errorf("%+v: asked %d times, and opened version %d", c, u.recoveries, opened)
		}
		teststep.Must(t, r.Close())
	}
}
