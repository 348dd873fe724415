// Package swarm lets the PCs that read one store get its blobs from each other,
// over BitTorrent. Their server is the tracker, and the seed over HTTP.
package swarm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/anacrolix/torrent"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/sealed"
	"github.com/transpart/transpart/isr/internal/tracker"
)

// Config describes one PC's part in a swarm.
type Config struct {
	Store sealed.Store
	// Profile is the blobs that a start reads, the most urgent first, and Root
	// the top of the map of the disk. PCs with the same share.
	Profile []sealed.Key
	Root    sealed.Key
	// Prefetch fetches the profile unasked.
	Prefetch bool
	// Window is the most pieces among which prefetch picks. The default is 300.
	Window int

	// Listen is the address for peers.
	Listen string
	// Dir holds up to Limit bytes of pieces. What does not fit comes from the server.
	Dir   string
	Limit int64
	// Warn is told why sharing may not work.
	Warn func(message string)
}

// Swarm is a sealed.Source.
type Swarm struct {
	config   Config
	store    sealed.Store
	server   *backend.Web
	layout   *layout
	held     *holdings
	listener net.Listener
	client   *torrent.Client
	torrent  *torrent.Torrent
	me       tracker.Member

	size                  atomic.Int64 // of the swarm
	asked                 sync.Map     // by piece: the peer that was last asked for it
	trust                 trust
	warned                atomic.Bool
	fromPeers, fromServer atomic.Int64

	// mu comes before the torrent client's own lock.
	mu        sync.Mutex
	transfers map[int]*transfer
	failed    map[int]bool
	window    window
	misses    int // reads that the guest is waiting for
	picked    int // transfers that the window began

	ctx        context.Context
	stop       context.CancelFunc
	background sync.WaitGroup
}

// Join enters the swarm of a store that is on `transpart serve`, and shares until Close.
func Join(ctx context.Context, config Config) (_ *Swarm, err error) {
	config.Window = cmp.Or(config.Window, defaultWindow)
	s := &Swarm{
		config: config, store: config.Store, server: config.Store.Server(), layout: newLayout(config.Store, config.Profile, config.Root),
		transfers: map[int]*transfer{}, failed: map[int]bool{},
	}
	s.ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	s.held = &holdings{layout: s.layout, store: s.store, arrived: s.arrived, at: make([]atomic.Int64, s.layout.pieces())}
	s.window = s.newWindow()
	defer func() {
		if err != nil {
			s.release()
		}
	}()
	if s.held.file, err = os.CreateTemp(config.Dir, "pieces"); err == nil {
		err = os.Remove(s.held.file.Name())
	}
	if err != nil {
		return nil, fmt.Errorf("the swarm has no place for its pieces: %w", err)
	}
	if s.listener, err = net.Listen("tcp", config.Listen); err != nil {
		return nil, fmt.Errorf("%w: give the swarm a free port, or 0, on an address of this PC", err)
	}
	if err := s.startClient(); err != nil {
		return nil, fmt.Errorf("starting BitTorrent: %w", err)
	}
	if named, err := s.announce(ctx, false); errors.Is(err, backend.ErrUnreachable) || ctx.Err() != nil {
		return nil, cmp.Or(err, context.Cause(ctx))
	} else if err != nil {
		config.Warn("This PC shares nothing until the server lets it into the swarm: " + err.Error())
	} else if named > 0 {
		s.awaitNeighbour(ctx)
	}
	s.background.Go(func() { s.keepAnnouncing(s.ctx) })
	s.countMiss(0)
	return s, nil
}

// Stats are a PC's figures, in bytes of sealed blobs.
type Stats struct {
	FromPeers, FromServer, ToPeers int64
	// Rejected counts the pieces from peers that failed their check.
	Rejected int64
}

// Stats returns the figures as they stand.
func (s *Swarm) Stats() Stats {
	return Stats{s.fromPeers.Load(), s.fromServer.Load(), s.held.served.Load(), s.held.rejected.Load()}
}

// Close leaves the swarm.
func (s *Swarm) Close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.background.Wait()
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_, _ = s.announce(ctx, true) // or else the tracker forgets this PC soon
	s.release()
}

func (s *Swarm) release() {
	s.stop()
	if s.client != nil {
		s.client.Close()
	}
	if s.server != s.store.Server() {
		s.server.Close()
	}
	if s.listener != nil {
		s.listener.Close()
	}
	if s.held.file != nil {
		s.held.file.Close()
	}
}
