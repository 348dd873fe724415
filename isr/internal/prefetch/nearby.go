package prefetch

import "slices"

// The figures come from replaying a Debian guest's boots and launches.
const (
	ahead  = 128
	behind = 32
	// maxPlaces is how many reads are remembered while their surroundings are missing.
	maxPlaces = 512
)

// Nearby is a Chooser that first fetches around the latest reads, wherever
// they fall. A program's files lie together, but a layer is much larger than
// one launch reads, and the launch also reads from the layers below.
type Nearby struct {
	*Chooser
	places []int64 // the latest last
}

// NewNearby returns a Nearby that has seen no read.
func NewNearby(layers *Layers) *Nearby { return &Nearby{Chooser: NewChooser(layers)} }

// Read counts a read of the guest, which ended in the given chunk.
func (n *Nearby) Read(chunk int64) {
	n.Chooser.Read(chunk)
	if len(n.places) == 2*maxPlaces {
		n.places = slices.Delete(n.places, 0, maxPlaces)
	}
	n.places = append(n.places, chunk)
}

// Next returns the chunks to fetch now, if any.
func (n *Nearby) Next(has func(chunk int64) bool, everything bool) (Run, bool) {
	for ; len(n.places) > 0; n.places = n.places[:len(n.places)-1] {
		place := n.places[len(n.places)-1]
		for _, side := range [...]Run{{place + 1, ahead}, {place - behind, behind}} {
			end := min(side.end(), n.layers.chunks)
			for chunk := max(side.First, 0); chunk < end; chunk++ {
				if !has(chunk) {
					return Run{chunk, min(int64(n.amount), end-chunk)}, true
				}
			}
		}
	}
	return n.Chooser.Next(has, everything)
}
