package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"github.com/transpart/transpart/isr/control"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

// savePatience is how long a failing save is tried again, since giving up
// loses all that came after the last checkpoint.
const savePatience = 30 * time.Second

func saveDisk(ctx context.Context, s *session.Session) (control.Result, error) {
	v, added, err := s.Save(ctx, store.Detached, nil)
	if err != nil {
		ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
		defer stop()
		sayf("Saving failed: %v\nTrying again for %.0f s, so that you can put that right. Ctrl-C gives up the changes since the last checkpoint.", err, savePatience.Seconds())
		v, added, err = saveAgain(ctx, s, err)
	}
	if err != nil {
		return control.Result{}, fmt.Errorf("the changes since the last checkpoint are not saved: %w", err)
	}
	return control.Result{Parcel: v.Name, Version: v.Number, Added: added}, nil
}

// saveAgain starts no try after savePatience. One that is running by then is
// cut off, unless the store keeps taking what it writes.
func saveAgain(ctx context.Context, s *session.Session, failure error) (store.Version, bool, error) {
	ctx, giveUp := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer giveUp()
	watcher.Go(func() {
		awaitStandstill(ctx, s.Store())
		giveUp()
	})
	for deadline := time.Now().Add(savePatience); time.Now().Before(deadline) && pause(ctx); {
		v, added, err := s.Save(ctx, store.Detached, nil)
		if err == nil {
			return v, added, nil
		} else if ctx.Err() == nil {
			failure = err
		}
	}
	return store.Version{}, false, failure
}

// awaitStandstill returns once nothing has been written for savePatience.
func awaitStandstill(ctx context.Context, st *store.Store) {
	_, before := st.Traffic()
	for moved := time.Now(); time.Since(moved) < savePatience && pause(ctx); {
		if _, written := st.Traffic(); written != before {
			before, moved = written, time.Now()
		}
	}
}

// pause waits for a second, and reports whether ctx has outlasted it.
func pause(ctx context.Context) bool {
	select {
	case <-time.After(time.Second):
		return true
	case <-ctx.Done():
		return false
	}
}
