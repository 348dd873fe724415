package prefetch

import (
	"cmp"
	"slices"
)

// Target is a part of the disk that is likely to be read together: one of the
// layers, or from len(layers) on a region of what lies below them all.
type Target int

// Layers divides a disk into targets.
type Layers struct {
	layers       [][]Run
	owned        []ownedRun // in order
	chunks       int64
	regionChunks int64
}

type ownedRun struct {
	Run
	owner Target
}

// NewLayers takes the chunks that each ancestor brought, newest first and each
// list in order. A chunk belongs to the newest that brought it.
func NewLayers(brought [][]int64, chunks, regionChunks int64) *Layers {
	l := &Layers{chunks: chunks, regionChunks: regionChunks}
	for _, layer := range brought {
		var runs []Run
		for _, chunk := range layer {
			if chunk >= chunks || l.isLayer(l.targetOf(chunk)) {
				continue
			}
			if last := len(runs) - 1; last >= 0 && runs[last].end() == chunk {
				runs[last].Count++
			} else {
				runs = append(runs, Run{chunk, 1})
			}
		}
		for _, run := range runs {
			l.owned = append(l.owned, ownedRun{run, Target(len(l.layers))})
		}
		slices.SortFunc(l.owned, func(a, b ownedRun) int { return cmp.Compare(a.First, b.First) })
		l.layers = append(l.layers, runs)
	}
	return l
}

func (l *Layers) isLayer(t Target) bool { return int(t) < len(l.layers) }

func (l *Layers) count() int { return len(l.layers) + int((l.chunks+l.regionChunks-1)/l.regionChunks) }

// against orders a run against a chunk; it is equal to those that it holds.
func (r Run) against(chunk int64) int {
	switch {
	case r.end() <= chunk:
		return -1
	case r.First > chunk:
		return 1
	}
	return 0
}

func (l *Layers) targetOf(chunk int64) Target {
	if i, found := slices.BinarySearchFunc(l.owned, chunk, ownedRun.against); found {
		return l.owned[i].owner
	}
	return Target(int64(len(l.layers)) + chunk/l.regionChunks)
}

func (l *Layers) runsOf(t Target) []Run {
	if l.isLayer(t) {
		return l.layers[t]
	}
	first := int64(int(t)-len(l.layers)) * l.regionChunks
	return []Run{{first, min(l.regionChunks, l.chunks-first)}}
}

// missing returns up to most neighbouring chunks of a target that are still to
// fetch. It looks from the given chunk on, and then from the target's start.
func (l *Layers) missing(t Target, from, most int64, has func(chunk int64) bool) (Run, bool) {
	runs := l.runsOf(t)
	for _, start := range []int64{from, 0} {
		i, _ := slices.BinarySearchFunc(runs, start, Run.against)
		for _, run := range runs[i:] {
			for chunk := max(run.First, start); chunk < run.end(); chunk++ {
				if !has(chunk) {
					return Run{chunk, min(most, run.end()-chunk)}, true
				}
			}
		}
	}
	return Run{}, false
}
