package history

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

const (
	// settle is the pause that ends a burst: a file that is being written
	// fills a chunk with several requests, and that is no rewrite.
	settle = 300 * time.Millisecond
	// patchSettle is the least rest of a chunk that its last burst did not fill.
	// Small writes go to journals, tables and databases, and they come back.
	patchSettle = 2 * time.Second
	// memory is how long a chunk's writes count for.
	memory = 2 * time.Minute
	// maxTracked bounds the memory of a Heat.
	maxTracked = 1 << 18
)

// Heat tells chunks that are done with from those that will be written again.
type Heat struct {
	chunkSize int64
	chunks    map[int64]bursts
	swept     time.Duration
}

// bursts sums up the writes to one chunk.
type bursts struct {
	count       int
	first, last time.Duration
	bytes       int64 // of the last burst
}

// NewHeat returns a Heat that has seen no write.
func NewHeat(chunkSize int64) *Heat {
	return &Heat{chunkSize: chunkSize, chunks: map[int64]bursts{}}
}

// Learn takes in the next accesses, oldest first.
func (h *Heat) Learn(accesses []Access) {
	for _, access := range accesses {
		if !access.Write {
			continue
		}
		h.forget(access.At)
		first, last := access.Chunks(h.chunkSize)
		for chunk := first; chunk <= last; chunk++ {
			b := h.chunks[chunk]
			if b.count == 0 {
				b = bursts{count: 1, first: access.At}
			} else if access.At-b.last >= settle {
				b.count, b.bytes = b.count+1, 0
			}
			b.bytes += min(access.Offset+access.Length, (chunk+1)*h.chunkSize) - max(access.Offset, chunk*h.chunkSize)
			b.last = access.At
			h.chunks[chunk] = b
		}
	}
}

func (h *Heat) forget(now time.Duration) {
	if now-h.swept < memory && len(h.chunks) < maxTracked {
		return
	}
	h.swept = now
	for age := memory; ; age /= 2 {
		maps.DeleteFunc(h.chunks, func(_ int64, b bursts) bool { return now-b.last >= age })
		if len(h.chunks) < maxTracked/2 {
			return
		}
	}
}

// Cold returns those of the chunks that are unlikely to be written again soon,
// the coldest first. A chunk is cold once its only burst has settled, or once
// it has rested for several times its usual pause.
func (h *Heat) Cold(chunks []int64, now time.Duration) []int64 {
	var cold []int64
	for _, chunk := range chunks {
		b, rest := h.chunks[chunk], settle
		if b.count > 1 {
			rest = 4 * (b.last - b.first) / time.Duration(b.count-1)
		}
		if b.bytes < h.chunkSize {
			rest = max(rest, patchSettle)
		}
		if b.count == 0 || now-b.last >= rest {
			cold = append(cold, chunk)
		}
	}
	h.Sort(cold)
	return cold
}

// Sort puts the least often written chunks first. Equals keep their order, so
// that neighbours on the disk stay neighbours in the store.
func (h *Heat) Sort(chunks []int64) {
	slices.SortStableFunc(chunks, func(a, b int64) int {
		return cmp.Compare(max(h.chunks[a].count, 1), max(h.chunks[b].count, 1))
	})
}
