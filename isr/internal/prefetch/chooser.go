package prefetch

import (
	"math"
	"time"
)

// The figures of the AFPTR paper.
const (
	Slice = 5 * time.Second
	// decayAfter is how many slices a target keeps its priority without winning.
	decayAfter = 10
	// patience is how many slices without a read the last winner stays the target.
	patience = 3
)

const (
	// A larger step raises the hit ratio, but each miss waits longer behind it.
	minAmount = 8
	// MaxAmount is the most chunks of one step, which is all that a miss can wait behind.
	MaxAmount = 16

	noTarget Target = -1
)

// Chooser picks what to prefetch by how often and how lately each target was read.
type Chooser struct {
	layers  *Layers
	targets []target
	read    []Target // in this slice
	ranked  []Target // those with a priority

	winner      Target // of the last slice with reads
	quietSlices int
	rest        Target // all targets before it are finished

	amount float64
	last   Conditions
}

type target struct {
	reads, priority, idleSlices int
	cursor                      int64 // where fetching goes on
	finished                    bool
}

// NewChooser returns a Chooser that has seen no read.
func NewChooser(layers *Layers) *Chooser {
	return &Chooser{layers: layers, targets: make([]target, layers.count()), winner: noTarget, amount: (minAmount + MaxAmount) / 2}
}

// Read counts a read of the guest, which ended in the given chunk.
func (c *Chooser) Read(chunk int64) {
	if chunk >= c.layers.chunks {
		return
	}
	index := c.layers.targetOf(chunk)
	t := &c.targets[index]
	if t.reads++; t.reads == 1 {
		c.read = append(c.read, index)
	}
	t.cursor = chunk
}

// best returns the unfinished candidate with the highest score.
func (c *Chooser) best(candidates []Target, score func(target) int) Target {
	best := noTarget
	for _, index := range candidates {
		if t := c.targets[index]; !t.finished && (best == noTarget || score(t) > score(c.targets[best])) {
			best = index
		}
	}
	return best
}

func (c *Chooser) mostRead() Target { return c.best(c.read, func(t target) int { return t.reads }) }

// Conditions are what a slice measured.
type Conditions struct {
	Throughput float64 // of prefetch, while it ran; 0 if it did not
	Misses     int64
}

// EndSlice rewards the slice's winner, ages the others, and sets the amount.
func (c *Chooser) EndSlice(now Conditions) {
	ranked := c.ranked[:0]
	winner := c.mostRead()
	for _, index := range c.ranked {
		t := &c.targets[index]
		if t.idleSlices++; index != winner && t.idleSlices >= decayAfter {
			t.priority, t.idleSlices = t.priority-1, 0
		}
		if t.priority > 0 {
			ranked = append(ranked, index)
		}
	}
	if c.ranked = ranked; winner != noTarget {
		t := &c.targets[winner]
		if t.priority++; t.priority == 1 {
			c.ranked = append(c.ranked, winner)
		}
		t.idleSlices, c.winner, c.quietSlices = 0, winner, 0
	} else if c.quietSlices++; c.quietSlices >= patience {
		c.winner = noTarget
	}
	for _, index := range c.read {
		c.targets[index].reads = 0
	}
	c.read = c.read[:0]

	if now.Throughput == 0 {
		now.Throughput = c.last.Throughput
	}
	trend := (growth(c.last.Throughput, now.Throughput) + growth(float64(c.last.Misses), float64(now.Misses))) / 2
	c.amount = min(max(c.amount+(MaxAmount-minAmount)/2*math.Tanh(trend), minAmount), MaxAmount)
	c.last = now
}

// growth is the change relative to the smaller figure.
func growth(before, after float64) float64 { return (after - before) / max(min(before, after), 1) }

// target does not wait for a slice to end: its leader so far counts as the winner.
func (c *Chooser) target(everything bool) Target {
	if leader := c.mostRead(); leader != noTarget {
		return leader
	}
	if c.winner != noTarget && !c.targets[c.winner].finished {
		return c.winner
	}
	if first := c.best(c.ranked, func(t target) int { return t.priority }); first != noTarget || !everything {
		return first
	}
	for ; int(c.rest) < len(c.targets); c.rest++ {
		if !c.targets[c.rest].finished {
			return c.rest
		}
	}
	return noTarget
}

// Next returns the chunks to fetch now, if any. Only with everything does it
// go on to targets that the guest has shown no interest in.
func (c *Chooser) Next(has func(chunk int64) bool, everything bool) (Run, bool) {
	for index := c.target(everything); index != noTarget; index = c.target(everything) {
		t := &c.targets[index]
		if run, ok := c.layers.missing(index, t.cursor, int64(c.amount), has); ok {
			t.cursor = run.end()
			return run, true
		}
		t.finished = true
	}
	return Run{}, false
}
