package swarm

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/anacrolix/torrent"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/sealed"
	"github.com/transpart/transpart/isr/internal/tracker"
)

const (
	// prefetches is how many pieces a PC picks ahead at once, and so the most
	// that a miss shares its link with.
	prefetches = 3
	// look is how often a waiting PC looks at what its neighbours have.
	look = 200 * time.Millisecond
)

// transfer is a piece on its way.
type transfer struct {
	priority torrent.PiecePriority // guarded by Swarm.mu
	cancel   context.CancelFunc    // called when the piece has arrived
	done     chan struct{}
	err      error
}

// Fetch implements sealed.Source. What it does not offer, the store reads from
// the server in the ordinary way, which also finds what a prune has moved.
func (s *Swarm) Fetch(ctx context.Context, keys []sealed.Key, offer func(int, []byte) (bool, error)) error {
	priority := torrent.PiecePriorityHigh
	if !sealed.IsGuess(ctx) {
		priority = torrent.PiecePriorityNow
		s.countMiss(1)
		defer s.countMiss(-1)
	}
	type wanted struct {
		index    int
		at       position
		transfer *transfer
	}
	var queue []wanted
	for i, key := range keys {
		if at, found := s.layout.find(key); found {
			queue = append(queue, wanted{i, at, s.start(at.piece, priority)})
		}
	}
	var blob []byte
	for _, w := range queue {
		if w.transfer != nil {
			select {
			case <-w.transfer.done:
			case <-ctx.Done():
				return context.Cause(ctx)
			}
			if errors.Is(w.transfer.err, backend.ErrUnreachable) {
				return w.transfer.err
			}
		}
		if blob = slices.Grow(blob[:0], w.at.size)[:w.at.size]; s.held.has(w.at.piece) && s.held.read(w.at, blob) == nil {
			if _, err := offer(w.index, blob); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *Swarm) countMiss(change int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.misses += change
	s.pickAhead()
}

// pickAhead starts pieces of the profile, but none while the guest waits. It needs mu.
func (s *Swarm) pickAhead() {
	for s.misses == 0 && s.picked < prefetches {
		piece, found := s.window.next(windowSize(int(s.size.Load()), s.config.Window), func(piece int) bool {
			return !s.held.has(piece) && s.transfers[piece] == nil
		})
		if !found || s.startLocked(piece, torrent.PiecePriorityNormal) == nil {
			return
		}
	}
}

func (s *Swarm) newWindow() window {
	w := window{random: rand.IntN}
	for piece := range s.layout.profiled {
		if s.config.Prefetch && slices.ContainsFunc(s.layout.piece(piece), func(b sealed.Blob) bool { return !s.store.Near(b.Key) }) {
			w.waiting = append(w.waiting, piece)
		}
	}
	return w
}

// start returns the transfer of a piece, or nil if the piece is here or cannot be had.
func (s *Swarm) start(piece int, priority torrent.PiecePriority) *transfer {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.startLocked(piece, priority)
}

func (s *Swarm) startLocked(piece int, priority torrent.PiecePriority) *transfer {
	t := s.transfers[piece]
	if t == nil {
		full := s.held.end.Load()+int64(len(s.transfers)+1)*pieceLength > s.config.Limit
		if s.held.has(piece) || s.failed[piece] || full || s.ctx.Err() != nil {
			return nil
		}
		ctx, cancel := context.WithCancel(s.ctx)
		t = &transfer{cancel: cancel, done: make(chan struct{})}
		s.transfers[piece] = t
		picked := 0
		if priority == torrent.PiecePriorityNormal {
			picked = 1
		}
		s.picked += picked
		s.background.Go(func() { s.finish(piece, t, picked, s.obtain(ctx, piece)) })
	}
	if priority > t.priority {
		t.priority = priority
		s.torrent.Piece(piece).SetPriority(priority)
	}
	return t
}

func (s *Swarm) finish(piece int, t *transfer, picked int, err error) {
	t.cancel()
	s.asked.Delete(piece)
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.held.has(piece) {
		// Unless the server was away, the piece is damaged or pruned there, or has no room here.
		t.err, s.failed[piece] = err, !errors.Is(err, backend.ErrUnreachable)
		s.torrent.Piece(piece).SetPriority(torrent.PiecePriorityNone)
	}
	delete(s.transfers, piece)
	close(t.done)
	s.picked -= picked
	s.pickAhead()
}

func (s *Swarm) arrived(piece int, fromPeer bool) {
	size := int64(sizeOf(s.layout.piece(piece)))
	if fromPeer {
		s.fromPeers.Add(size)
		s.trust.deliver(time.Now())
	} else {
		s.fromServer.Add(size)
		s.torrent.Piece(piece).UpdateCompletion()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if t := s.transfers[piece]; t != nil {
		t.cancel()
	}
}

// obtain gets a piece from the server, unless peers deliver it and so end ctx.
func (s *Swarm) obtain(ctx context.Context, piece int) error {
	if s.awaitPeers(ctx, piece) {
		s.background.Go(func() {
			for backend.Sleep(ctx, tracker.Renewal) == nil {
				_, _ = s.claim(ctx, piece) // at worst the server sends it twice
			}
		})
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	data, err := sealed.Read(ctx, s.store, s.layout.piece(piece))
	if err != nil {
		return err
	}
	return s.held.accept(piece, data, false)
}

// awaitPeers returns when there is no point in waiting any longer, and reports
// whether that is because this PC has the claim to the piece.
func (s *Swarm) awaitPeers(ctx context.Context, piece int) (granted bool) {
	began := time.Now()
	var offered, claimed time.Time
	for now := began; !s.trust.shuns(now); now = time.Now() {
		late := now.Sub(began) > longestWait
		if s.neighbourHas(piece) {
			if offered.IsZero() {
				offered = now
			}
			late = s.trust.overdue(offered, now)
		} else if now.Sub(claimed) >= tracker.Renewal {
			claimed, offered = now, time.Time{}
			var err error
			if granted, err = s.claim(ctx, piece); err != nil && !errors.Is(err, context.DeadlineExceeded) {
				return false
			}
			// A claim that is granted only now was that of a PC which is dead or out of reach.
			late = late || granted && s.trust.overdue(began, now)
		}
		if late = late && ctx.Err() == nil; !late && !granted {
			if backend.Sleep(ctx, look) == nil {
				continue
			}
			late = !offered.IsZero() && s.trust.dawdles(offered, time.Now())
		}
		if late {
			s.trust.fail(time.Now())
			s.dropLaggard(piece)
		}
		break
	}
	return granted
}
