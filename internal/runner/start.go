package runner

import (
	"context"
	"errors"
	"sync"

	"github.com/transpart/transpart/isr/machine"
	"github.com/transpart/transpart/isr/migrate"
	"github.com/transpart/transpart/isr/session"
)

// loading is a guest whose memory is on its way from the store.
type loading struct {
	done  chan struct{}
	guest *machine.Guest
	err   error
}

// Load settles all that could keep the guest from running here. It returns
// while the memory loads, so that the caller can set up a cache meanwhile.
func (r *Run) Load(ctx context.Context, config machine.Config) error {
	r.machine, r.emulate = config, config.Emulate
	r.machine.ColdBoot = r.config.ColdBoot
	for {
		obstacle := r.load(ctx)
		if obstacle == nil {
			return nil
		}
		if err := r.overcome(ctx, obstacle); err != nil {
			return err
		}
	}
}

// load returns once the guest has passed its checks, which come before its memory.
func (r *Run) load(ctx context.Context) error {
	checked, config, l := make(chan struct{}), r.machine, &loading{done: make(chan struct{})}
	pass, report, current := sync.OnceFunc(func() { close(checked) }), config.Progress, r.Session
	config.Progress = func(done, total int64) {
		if pass(); report != nil {
			report(done, total)
		}
	}
	ctx, stop := context.WithCancel(ctx)
	go func() {
		defer close(l.done)
		l.guest, l.err = machine.Prepare(ctx, current, config)
		if l.err == nil && l.guest.Resumes() && r.config.Resumable != nil {
			r.config.Resumable()
		}
	}()
	r.loading, r.undo = l, append(r.undo, func() error {
		stop()
		if <-l.done; l.guest == nil {
			return nil
		}
		return l.guest.Close()
	})
	select {
	case <-checked:
		return nil
	case <-l.done:
		return l.err
	}
}

// overcome notes the user's remedy. One that has been tried does not get a second turn.
func (r *Run) overcome(ctx context.Context, obstacle error) error {
	remedy, err := r.config.User.Overcome(ctx, r, obstacle)
	if err != nil || remedy == TryAgain {
		return err
	}
	chosen := map[Remedy]*bool{BootCold: &r.machine.ColdBoot, Emulate: &r.machine.Emulate, NoReserve: &r.machine.NoReserve}[remedy]
	if *chosen {
		return obstacle
	}
	if *chosen = true; remedy == BootCold {
		r.machine.Emulate = r.emulate // only the saved memory needed it
	}
	return nil
}

// Start returns once the disk is served, or the guest that Load began with runs.
func (r *Run) Start(ctx context.Context, cache session.Cache) error {
	if r.config.Socket != "" {
		r.connect() // a client may ask for a move as soon as the socket is there
		return r.Session.Serve(ctx, cache, r.config.Socket, session.Boot)
	}
	for obstacle := r.startLoaded(ctx, cache); obstacle != nil; {
		if err := r.overcome(ctx, obstacle); err != nil {
			return err
		}
		if r.Guest != nil { // QEMU has turned its state down
			obstacle = r.Guest.StartCold(ctx, cache)
		} else if obstacle = r.load(ctx); obstacle == nil {
			obstacle = r.startLoaded(ctx, cache)
		}
	}
	r.connect()
	return nil
}

func (r *Run) startLoaded(ctx context.Context, cache session.Cache) error {
	if r.loading == nil {
		return errors.New("the guest has not been loaded")
	}
	if <-r.loading.done; r.loading.err != nil {
		return r.loading.err
	}
	if r.Guest = r.loading.guest; r.config.CDROM != "" {
		if err := r.Guest.InsertCD(r.config.CDROM); err != nil {
			return err
		}
	}
	r.config.User.Starting(r)
	return r.Guest.Start(ctx, cache)
}

// connect lets the parcel move away.
func (r *Run) connect() {
	r.Source = migrate.NewSource(r.Session, r.Guest, r.Arrival)
	r.Source.Handle(r.server, r.config.Passphrase)
}
