// Package lab spares the server of a room of PCs. A PC takes a store's chunks
// from its own disk if they were left there, then from the other PCs, and only
// then from the server. All of it is encrypted, and checked before use.
package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"time"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/prefetch"
	"github.com/transpart/transpart/isr/internal/sealed"
	"github.com/transpart/transpart/isr/internal/swarm"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

// Options say how a PC takes part.
type Options struct {
	// Cache is the folder that Preload may have filled. A swarm's pieces, and
	// the packs of a server that ignores Range, are kept there in files that vanish.
	Cache string
	// Swarm, if set, is the HOST:PORT on which this PC shares chunks with the
	// others. HOST may be empty, and PORT 0.
	Swarm string
	// SwarmLimit bounds the bytes of the pieces. The default is a quarter of what is free.
	SwarmLimit int64
	// Window is among how many of the profile's next pieces a large swarm picks. The default is 300.
	Window int
	// Start is how the guest will start. The default is session.Boot.
	Start session.Start
	// OnDemand keeps the swarm from fetching ahead of the guest.
	OnDemand bool
	// Warn, if set, is told why something that was asked for is done without.
	Warn func(message string)
}

// Member is a PC's part in a lab.
type Member struct {
	store     *store.Store
	preloaded *os.File
	swarm     *swarm.Swarm
}

// Join prepares a store for a session on a version. It takes up the preloaded
// chunks, tells `transpart serve` that the parcel is being started, and enters
// the swarm. With other stores it does as much of that as they allow. A store has
// one Member at a time; close it after the session and before the store.
func Join(ctx context.Context, st *store.Store, version store.Version, options Options) (*Member, error) {
	if options.Warn == nil {
		options.Warn = func(string) {}
	}
	m := &Member{store: st}
	if err := m.usePreloaded(ctx, options.Cache); err != nil {
		options.Warn("The preloaded chunks are not used: " + err.Error())
	}
	if server := st.Sealed().Server(); server != nil && options.Cache != "" {
		server.KeepWholesIn(options.Cache)
	}
	served, err := isServed(ctx, st)
	if served {
		countRequest(ctx, st.Sealed(), version.Name)
	}
	switch {
	case err != nil || options.Swarm == "":
	case served:
		err = m.joinSwarm(ctx, version, options)
	default:
		options.Warn("This PC reads alone, since only a store on `transpart serve` has a swarm.")
	}
	if err != nil {
		m.Close()
		return nil, err
	}
	return m, nil
}

func isServed(ctx context.Context, st *store.Store) (bool, error) {
	server := st.Sealed().Server()
	if server == nil {
		return false, nil
	}
	about, err := server.About(ctx)
	return about.Product != "", err
}

func parcelTag(st sealed.Store, name string) string {
	return fmt.Sprintf("%x", st.Tag([]byte("the popularity of parcel "+name)))
}

func countRequest(ctx context.Context, st sealed.Store, name string) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	_, _ = st.Server().Ask(ctx, http.MethodPost, backend.RouteRequests+"/"+parcelTag(st, name)) // one count is not worth a start
}

// profiled returns the keys of the chunks that a start reads, the most urgent
// first, and of the nodes that lead to them.
func profiled(ctx context.Context, st *store.Store, version store.Version, start session.Start) (nodes, data []sealed.Key, err error) {
	encoded, err := st.Profile(ctx, version.Name, string(start))
	if err != nil {
		return nil, nil, err
	}
	profile, _ := prefetch.Decode(encoded) // it is only a hint
	var chunks []int64
	for _, run := range profile.Plan(prefetch.MaxAmount) {
		for i := range run.Count {
			chunks = append(chunks, run.First+i)
		}
	}
	return st.Map(version.Disk).Keys(ctx, chunks)
}

func (m *Member) joinSwarm(ctx context.Context, version store.Version, options Options) error {
	_, profile, err := profiled(ctx, m.store, version, cmp.Or(options.Start, session.Boot))
	if err != nil && !errors.Is(err, store.ErrDamaged) { // damage matters only if the guest reads it
		return err
	}
	dir := cmp.Or(options.Cache, os.TempDir())
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return fmt.Errorf("the cache folder cannot be made: %w", err)
	}
	free, _ := backend.NewDir(dir).Free()
	m.swarm, err = swarm.Join(ctx, swarm.Config{
		Store: m.store.Sealed(), Profile: profile, Root: sealed.Key(version.Disk.Root[:]),
		Prefetch: !options.OnDemand, Window: options.Window,
		Listen: options.Swarm, Dir: dir, Limit: cmp.Or(options.SwarmLimit, free/4), Warn: options.Warn,
	})
	if err == nil {
		m.store.Sealed().SetSwarm(m.swarm)
	}
	return err
}

// Stats are a PC's figures in a swarm, in bytes as they are stored.
type Stats struct {
	FromPeers, FromServer, ToPeers int64
	// Rejected counts the pieces from peers that failed their check.
	Rejected int64
}

// Stats returns the figures as they stand, and whether the PC is in a swarm.
func (m *Member) Stats() (stats Stats, swarming bool) {
	if m.swarm == nil {
		return Stats{}, false
	}
	return Stats(m.swarm.Stats()), true
}

// Close leaves the swarm, and lets go of every file in the cache folder.
func (m *Member) Close() {
	if server := m.store.Sealed().Server(); server != nil {
		server.KeepWholesIn("")
	}
	if m.swarm != nil {
		m.store.Sealed().SetSwarm(nil)
		m.swarm.Close()
	}
	if m.preloaded != nil {
		m.store.Sealed().SetShelf(nil)
		m.preloaded.Close()
	}
}
