package swarm

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"time"

	alog "github.com/anacrolix/log"
	"github.com/anacrolix/torrent"
	"github.com/anacrolix/torrent/bencode"
	"github.com/anacrolix/torrent/metainfo"
	"golang.org/x/time/rate"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/tracker"
)

const (
	// neighbours is how many peers a PC calls. About as many call it, and
	// each connection costs buffers, and a message for every piece.
	neighbours     = 6
	maxConnections = 48
)

// startClient starts BitTorrent on the one listener, with nothing that could
// make it talk to anyone but the peers that our tracker names.
func (s *Swarm) startClient() (err error) {
	config := torrent.NewDefaultClientConfig()
	config.NoDHT, config.DisablePEX, config.DisableTrackers, config.NoDefaultPortForwarding = true, true, true, true
	config.DisableTCP, config.DisableUTP, config.DisableWebtorrent, config.DisableWebseeds = true, true, true, true
	config.Seed, config.AlwaysWantConns, config.DropDuplicatePeerIds = true, true, true
	config.HeaderObfuscationPolicy = torrent.HeaderObfuscationPolicy{RequirePreferred: true} // off: pieces are encrypted
	config.EstablishedConnsPerTorrent, config.DialRateLimiter = maxConnections, rate.NewLimiter(rate.Inf, 0)
	config.HandshakesTimeout = tracker.Interval
	// A connection's writer can miss its wake-up, and then sleeps until this.
	config.KeepAliveTimeout = time.Second
	config.DefaultStorage = s.held
	config.Logger, config.Slogger = alog.Default.WithFilterLevel(alog.Disabled), slog.New(slog.DiscardHandler)
	config.Callbacks.SentRequest = append(config.Callbacks.SentRequest, func(e torrent.PeerRequestEvent) { s.asked.Store(int(e.Index), e.Peer) })
	if s.client, err = torrent.NewClient(config); err != nil {
		return err
	}
	// The library calls peers only while it lacks something, so it is made to
	// want one last piece that nobody has.
	phantom := s.layout.pieces()
	info := bencode.MustMarshal(metainfo.Info{
		Name: s.layout.name(s.store), Private: new(true),
		PieceLength: pieceLength, Length: int64(phantom+1) * pieceLength, Pieces: bytes.Repeat(goodPiece[:], phantom+1),
	})
	// With a whole piece in one request, a bad piece has one sender to blame.
	s.torrent, _ = s.client.AddTorrentOpt(torrent.AddTorrentOpts{InfoHash: metainfo.HashBytes(info), ChunkSize: pieceLength, DisableInitialPieceCheck: true})
	if err := s.torrent.SetInfoBytes(info); err != nil {
		return err
	}
	s.torrent.Piece(phantom).SetPriority(torrent.PiecePriorityNormal)
	s.me = tracker.Member{Swarm: tracker.ID(s.torrent.InfoHash()), Peer: tracker.ID(s.client.PeerID())}

	dialer := &net.Dialer{}
	if own := s.address().Addr(); !own.IsUnspecified() {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(own, 0))
		s.server = s.server.From(own) // the tracker goes by where a call comes from
	}
	s.client.AddDialer(torrent.NetworkDialer{Network: "tcp", Dialer: dialer})
	s.client.AddListener(s.listener)
	return nil
}

func (s *Swarm) address() netip.AddrPort {
	address := s.listener.Addr().(*net.TCPAddr).AddrPort()
	return netip.AddrPortFrom(address.Addr().Unmap(), address.Port())
}

// announced is the listener's address. If that is all of this PC's, it is the one that faces the server.
func (s *Swarm) announced() netip.AddrPort {
	address := s.address()
	if address.Addr().IsUnspecified() {
		return netip.AddrPortFrom(s.server.LocalAddress().WithZone(""), address.Port())
	}
	return address
}

// checkKnown warns, once, if the others are told an address that is not this PC's.
func (s *Swarm) checkKnown(own netip.Addr, answer tracker.Answer) {
	known, told := netip.AddrFromSlice(answer.Known)
	if told && own.IsValid() && known != own.WithZone("") && !s.warned.Swap(true) {
		s.config.Warn(fmt.Sprintf("Other PCs may not reach this one, since the server sees it at %s and not at %s. "+
			"If that is a reverse proxy, give serve `--proxy %[1]s`. If it is another address of this PC, give it to --swarm.", known, own))
	}
}

// announce tells the tracker of this PC, and calls the peers that it names.
func (s *Swarm) announce(ctx context.Context, stopped bool) (named int, err error) {
	request := tracker.Announcement{Member: s.me, Address: s.announced(), Wanted: max(0, neighbours-len(s.torrent.PeerConns())), Stopped: stopped}
	text, err := s.server.Ask(ctx, http.MethodGet, backend.RouteAnnounce+"?"+request.Query())
	if err != nil {
		return 0, err
	}
	var answer tracker.Answer
	if err := bencode.Unmarshal(text, &answer); err != nil {
		return 0, err
	}
	s.checkKnown(request.Address.Addr(), answer)
	s.size.Store(int64(answer.Size))
	var peers []torrent.PeerInfo
	for _, address := range answer.Peers() {
		peers = append(peers, torrent.PeerInfo{Addr: net.TCPAddrFromAddrPort(address), Source: torrent.PeerSourceTracker})
	}
	s.torrent.AddPeers(peers)
	return len(peers), nil
}

// keepAnnouncing asks more often at first, when the rest of the room is starting too.
func (s *Swarm) keepAnnouncing(ctx context.Context) {
	for pause := time.Second; backend.Sleep(ctx, pause) == nil; pause = min(2*pause, tracker.Interval) {
		_, _ = s.announce(ctx, false) // the peers that are known go on without a tracker
	}
}

// awaitNeighbour keeps a latecomer from asking the server for what the room has.
func (s *Swarm) awaitNeighbour(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
	defer cancel()
	for met := false; !met && backend.Sleep(ctx, 10*time.Millisecond) == nil; {
		met = len(s.torrent.PeerConns()) > 0
	}
	_ = backend.Sleep(ctx, 20*time.Millisecond) // for it to say what it has
}

func (s *Swarm) neighbourHas(piece int) bool {
	return slices.ContainsFunc(s.torrent.PeerConns(), func(c *torrent.PeerConn) bool { return c.PeerPieces().Contains(uint32(piece)) })
}

// dropLaggard hangs up on the peer that was last asked for a piece.
func (s *Swarm) dropLaggard(piece int) {
	if peer, ok := s.asked.LoadAndDelete(piece); ok {
		_ = peer.(*torrent.Peer).Close()
	}
}

// claim reports whether this PC is the one to fetch a piece from the server.
func (s *Swarm) claim(ctx context.Context, piece int) (granted bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, 2*tracker.Renewal)
	defer cancel()
	answer, err := s.server.Ask(ctx, http.MethodPost, backend.RouteClaim+"?"+tracker.Claim{Member: s.me, Piece: piece}.Query())
	return err == nil && string(answer) != tracker.Taken, err
}
