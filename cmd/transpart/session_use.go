package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"github.com/transpart/transpart/internal/cli/seat"
	"github.com/transpart/transpart/internal/runner"
	"github.com/transpart/transpart/isr/control"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

func sayf(format string, values ...any) { seat.Sayf(format, values...) }

func (f sessionFlags) runConfig(user *seat.Seat) runner.Config {
	return runner.Config{User: user, Socket: user.Socket, Control: f.Control, Suspend: user.Suspend, Options: session.Options{
		Checkpoint: f.Checkpoint, FlushDurable: f.Durability == "flush", MaxUnsaved: int64(f.MaxUnsaved),
		Discard: f.Discard, Prefetch: session.Prefetch(f.Prefetch), LateWriteBack: f.WriteBack == "late",
		Notify: func(event session.Event) {
			// A guest's console is not to be broken up by good news.
			if event.Kind != session.Checkpointed || user.Socket != "" {
				sayf("%s", event.Message)
			}
		},
	}}
}

// use is what attach and run have in common.
func use(ctx context.Context, from *frontedStoreFlags, flags sessionFlags, lab swarmFlags, user *seat.Seat, config runner.Config, ref store.Ref) (err error) {
	if config.Store, err = from.openPatiently(ctx, false); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, config.Store.Close()) }()
	config.Passphrase = from.known
	r, err := runner.Open(ctx, config, ref)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	reportSwarm, err := lab.joinLab(ctx, r, flags)
	if err != nil {
		return err
	}
	defer reportSwarm()
	if v := r.Session.Version(); config.Socket == "" {
		err = r.Load(ctx, user.Machine)
	} else if v.Suspended != nil && !flags.Discard {
		sayf("%v is suspended. If its disk changes, the new version will boot afresh.", v.Ref())
	}
	if err == nil {
		err = r.Start(ctx, flags.cache())
	}
	if err != nil {
		return err
	}
	return flags.attend(ctx, r, user)
}

// attend prints how a run ended. Signals reach it through the seat, since leaving would lose work.
func (f sessionFlags) attend(ctx context.Context, r *runner.Run, user *seat.Seat) error {
	if ctx.Err() != nil { // it came before the seat was taken
		user.Suspend()
	}
	outcome, err := r.Attend(context.WithoutCancel(ctx))
	user.Close()
	f.report(r.Session)
	switch v := outcome.Version; {
	case err != nil:
		return err
	case outcome.Moved && !f.Discard:
		sayf("%s has %s. Its disk as it was at the switch is kept here as %v.", v.Name, v.Note, v.Ref())
	case outcome.Moved:
	case r.Guest == nil:
		printResult(control.Result{Parcel: v.Name, Version: v.Number, Added: outcome.Added})
	case f.Discard:
		sayf("The changes were discarded, as asked.")
	case !outcome.Added:
		sayf("%v is unchanged.", v.Ref())
	case v.Cause == store.Suspend:
		sayf("Suspended and saved as %v.", v.Ref())
	default:
		sayf("The guest is off. Its disk is saved as %v.", v.Ref())
	}
	if outcome.Crash != nil {
		return fmt.Errorf("the guest was lost, as in a power cut: %w", outcome.Crash)
	}
	return nil
}

// report prints the summary and writes --stats. The session is over and saved,
// so a file that cannot be written is only worth a warning.
func (f sessionFlags) report(s *session.Session) {
	stats := s.Stats()
	fmt.Fprintln(os.Stderr, summary(stats))
	if f.Stats == "" {
		return
	}
	data, _ := json.MarshalIndent(stats, "", "  ")
	if err := os.WriteFile(f.Stats, append(data, '\n'), 0o644); err != nil {
		fmt.Fprintln(os.Stderr, "transpart: cannot write --stats:", err)
	}
}
