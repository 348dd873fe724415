package swarm

import "slices"

const (
	// defaultWindow is the k of the VMTorrent paper.
	defaultWindow = 300
	// windowPerPeer gives each other PC its own few pieces to bring into the swarm.
	windowPerPeer = 4
)

// windowSize is among how many of the next pieces a PC picks. Alone it gains
// nothing by variety, and follows the profile exactly.
func windowSize(peers, most int) int { return max(1, min(most, 1+windowPerPeer*(peers-1))) }

// window picks the pieces of a profile.
type window struct {
	waiting []int // in the profile's order
	random  func(n int) int
}

// next removes and returns one of the first size pieces that are still wanted.
func (w *window) next(size int, wanted func(piece int) bool) (piece int, found bool) {
	for i := 0; i < min(size, len(w.waiting)); {
		if wanted(w.waiting[i]) {
			i++
		} else {
			w.waiting = slices.Delete(w.waiting, i, i+1)
		}
	}
	if len(w.waiting) == 0 {
		return 0, false
	}
	i := w.random(min(size, len(w.waiting)))
	piece = w.waiting[i]
	w.waiting = slices.Delete(w.waiting, i, i+1)
	return piece, true
}
