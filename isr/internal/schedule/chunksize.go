package schedule

import "github.com/transpart/transpart/isr/internal/history"

// The chunk size is a power of two between these.
const (
	smallestChunk = 4 << 20
	largestChunk  = 1 << 30
)

// chooseChunkSize returns the size at which the first half of a history best
// foretells the second: the smallest with the highest balanced coverage.
func chooseChunkSize(diskSize int64, accesses []history.Access) int64 {
	first, second := accesses[:len(accesses)/2], accesses[len(accesses)/2:]
	best, bestCoverage := int64(smallestChunk), 0.0
	for size := int64(smallestChunk); size <= largestChunk; size *= 2 {
		if coverage := balancedCoverage(diskSize, size, first, second); coverage > bestCoverage {
			best, bestCoverage = size, coverage
		}
	}
	return best
}

// balancedCoverage adds the share of the second half's places that lie in the
// first half's chunks to the share of the disk that lies outside them.
func balancedCoverage(diskSize, chunkSize int64, first, second []history.Access) float64 {
	covered, places := touched(first, chunkSize), touched(second, smallestChunk)
	hits := 0
	for place := range places {
		if covered[place*smallestChunk/chunkSize] {
			hits++
		}
	}
	chunks := (diskSize + chunkSize - 1) / chunkSize
	return float64(hits)/float64(max(len(places), 1)) + 1 - float64(len(covered))/float64(max(chunks, 1))
}

func touched(accesses []history.Access, chunkSize int64) map[int64]bool {
	chunks := map[int64]bool{}
	for _, access := range accesses {
		for chunk, last := access.Chunks(chunkSize); chunk <= last; chunk++ {
			chunks[chunk] = true
		}
	}
	return chunks
}
