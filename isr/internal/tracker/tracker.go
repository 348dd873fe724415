// Package tracker introduces the peers of swarms to each other, and sees to it
// that a piece which many want at once leaves the server once. It does no I/O,
// and all that it knows is learned again within seconds of a restart.
package tracker

import (
	"errors"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"
)

const (
	// Interval is how often a peer announces itself.
	Interval = 10 * time.Second
	peerLife = 3 * Interval
	// Renewal is how often a peer repeats its claim while it fetches the piece.
	Renewal = time.Second
	// claimLife outlasts the fetch by the time that the piece needs to spread.
	claimLife = 3 * Renewal

	maxWanted = 50
	// Anyone who may read can announce and claim, so both are bounded.
	maxPeers  = 50_000
	maxClaims = 100_000
)

// ErrFull means that a tracker takes no more peers.
var ErrFull = errors.New("the tracker has too many peers")

// Tracker knows the peers of all swarms. The zero value is ready, and its
// methods may be called concurrently.
type Tracker struct {
	mu     sync.Mutex
	swarms map[ID]map[ID]peer
	peers  int
	claims map[piece]claim
	swept  time.Time
}

type peer struct {
	address netip.AddrPort
	until   time.Time
}

type piece struct {
	swarm ID
	index int
}

type claim struct {
	holder ID
	until  time.Time
}

// sweep forgets what has run out.
func (t *Tracker) sweep(now time.Time) {
	if t.swarms == nil {
		t.swarms, t.claims = map[ID]map[ID]peer{}, map[piece]claim{}
	}
	if now.Sub(t.swept) < Renewal {
		return
	}
	t.swept, t.peers = now, 0
	for id, peers := range t.swarms {
		maps.DeleteFunc(peers, func(_ ID, p peer) bool { return now.After(p.until) })
		if t.peers += len(peers); len(peers) == 0 {
			delete(t.swarms, id)
		}
	}
	maps.DeleteFunc(t.claims, func(_ piece, c claim) bool { return now.After(c.until) })
}

// Announce notes a peer, and names some others at random.
func (t *Tracker) Announce(a Announcement, now time.Time) (Answer, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.sweep(now)
	answer, peers := Answer{Interval: int(Interval.Seconds()), Known: a.Address.Addr().AsSlice()}, t.swarms[a.Swarm]
	before := len(peers)
	defer func() { t.peers += len(peers) - before }()
	// A PC that has restarted has a new name at its old address.
	maps.DeleteFunc(peers, func(_ ID, p peer) bool { return p.address == a.Address })
	if a.Stopped {
		return answer, nil
	} else if t.peers+len(peers)-before >= maxPeers {
		return answer, ErrFull
	}
	others := slices.Collect(maps.Values(peers))
	for _, i := range rand.Perm(len(others))[:max(0, min(a.Wanted, maxWanted, len(others)))] {
		answer.add(others[i].address)
	}
	if peers == nil {
		peers = map[ID]peer{}
		t.swarms[a.Swarm] = peers
	}
	peers[a.Peer] = peer{a.Address, now.Add(peerLife)}
	answer.Size = len(peers)
	return answer, nil
}

// Claim returns Granted, unless another peer is fetching the piece or just has.
func (t *Tracker) Claim(c Claim, now time.Time) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.sweep(now)
	key := piece{c.Swarm, c.Piece}
	if held := t.claims[key]; held.holder != c.Peer && now.Before(held.until) {
		return Taken
	}
	if len(t.claims) < maxClaims {
		t.claims[key] = claim{c.Peer, now.Add(claimLife)}
	}
	return Granted
}

// Peers is the number of peers in all swarms.
func (t *Tracker) Peers(now time.Time) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.sweep(now)
	return t.peers
}
