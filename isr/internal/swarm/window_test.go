package swarm

import (
	"math/rand/v2"
	"testing"
)

func TestWindowGrowsWithTheSwarm(t *testing.T) {
	for peers, want := range map[int]int{0: 1, 1: 1, 8: 29, 100: defaultWindow} {
		if got := windowSize(peers, defaultWindow); got != want {
			t.Errorf("%d peers: %d, want %d", peers, got, want)
		}
	}
}

func TestWindowPicksAmongTheNextThatAreWanted(t *testing.T) {
	const pieces, size = 400, 10
	w, wanted := window{random: rand.New(rand.NewPCG(1, 1)).IntN}, map[int]bool{}
	for piece := range pieces {
		w.waiting, wanted[piece] = append(w.waiting, piece), piece%3 != 0
	}
	ranks := map[int]bool{}
	for {
		piece, found := w.next(size, func(piece int) bool { return wanted[piece] })
		rank := 0
		for earlier := range pieces {
			if wanted[earlier] && (earlier < piece || !found) {
				rank++
			}
		}
		if !found {
			if rank > 0 || len(ranks) != size {
				t.Fatalf("%d pieces are left, and the ranks picked were %v", rank, ranks)
			}
			return
		}
		if !wanted[piece] || rank >= size {
			t.Fatalf("picked %d, behind %d others", piece, rank)
		}
		wanted[piece], ranks[rank] = false, true
	}
}
