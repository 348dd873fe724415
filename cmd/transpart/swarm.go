package main

import (
	"context"
	"errors"
	"strings"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/runner"
	"github.com/transpart/transpart/isr/lab"
	"github.com/transpart/transpart/isr/session"
)

// swarmFlags are shared by attach and run.
type swarmFlags struct {
	Swarm       hostPort `placeholder:"HOST:PORT" help:"Share chunks on this address with the other PCs that use the same server. HOST may be left out, and PORT may be 0."`
	SwarmWindow int      `default:"300" help:"In a swarm, prefetch picks at random among at most this many next pieces of the profile."`
}

// checkSwarm is for before the passphrase is asked.
func (f swarmFlags) checkSwarm(location string) error {
	scheme, _, _ := strings.Cut(strings.ToLower(location), "://")
	switch {
	case f.SwarmWindow < 1:
		return usageError{errors.New("--swarm-window must be at least 1")}
	case f.Swarm != "" && scheme != "http" && scheme != "https":
		return usageError{errors.New("--swarm needs --store to be the URL of a `transpart serve`")}
	}
	return nil
}

// joinLab takes up the preloaded chunks and enters the swarm. report prints what that brought.
func (f swarmFlags) joinLab(ctx context.Context, r *runner.Run, flags sessionFlags) (report func(), err error) {
	member, err := r.JoinLab(ctx, lab.Options{
		Cache: flags.cache().Dir, Swarm: string(f.Swarm), SwarmLimit: int64(flags.CacheSize), Window: f.SwarmWindow,
		OnDemand: session.Prefetch(flags.Prefetch) == session.PrefetchOff,
		Warn:     func(message string) { sayf("%s", message) },
	})
	return func() {
		if stats, swarming := member.Stats(); swarming {
			sayf("Swarm: got %v from other PCs and %v from the server, gave %v. Bad pieces refused: %d.",
				bytesize.Size(stats.FromPeers), bytesize.Size(stats.FromServer), bytesize.Size(stats.ToPeers), stats.Rejected)
		}
	}, err
}
