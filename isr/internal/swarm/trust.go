package swarm

import (
	"sync"
	"time"
)

const (
	// patience is how long a piece may take from peers that deliver little else.
	patience = 2 * time.Second
	// longestWait is how long it may take from busy ones, or from the PC that claimed it.
	longestWait = 10 * time.Second
	// busyPieces within patience make peers busy and not slow. It is 0.8 MB/s.
	busyPieces = 8
	// Peers are also slow if, without being busy, they take longer than sluggish
	// over maxSluggish pieces in a row.
	sluggish    = 400 * time.Millisecond
	maxSluggish = 3

	firstShun   = 500 * time.Millisecond
	longestShun = 30 * time.Second
)

// trust decides how long to wait for peers. Without it a slow swarm would cost
// its full patience at every piece.
type trust struct {
	mu         sync.Mutex
	deliveries [busyPieces]time.Time // a ring
	delivered  int
	sluggish   int
	shun       time.Duration
	until      time.Time
}

// deliver notes a piece from a peer.
func (t *trust) deliver(now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.deliveries[t.delivered%busyPieces] = now
	if t.delivered++; t.busy(now) {
		t.shun, t.until = 0, time.Time{}
	}
}

func (t *trust) busy(now time.Time) bool {
	return now.Sub(t.deliveries[t.delivered%busyPieces]) < patience
}

// overdue reports whether a piece that has been awaited since a time is late.
func (t *trust) overdue(since, now time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return now.Sub(since) > longestWait || now.Sub(since) > patience && !t.busy(now)
}

// dawdles notes how long an offered piece took, and reports whether that was once too often.
func (t *trust) dawdles(since, now time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.sluggish++; now.Sub(since) < sluggish || t.busy(now) {
		t.sluggish = 0
	}
	return t.sluggish >= maxSluggish
}

// fail notes a late piece. Peers are then not waited for, for longer each time.
func (t *trust) fail(now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !now.Before(t.until) && !t.busy(now) {
		t.shun = min(max(firstShun, 4*t.shun), longestShun)
		t.until = now.Add(t.shun)
	}
}

func (t *trust) shuns(now time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return now.Before(t.until)
}
