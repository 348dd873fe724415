package migrate

import (
	"iter"
	"maps"
	"math/bits"
	"slices"
)

const (
	// pageSize is the unit in which changes are tracked and sent again.
	pageSize  = 4096
	leafWords = 64
	leafBytes = leafWords * 64 * pageSize
)

// span is the bytes of the disk from start up to end.
type span struct{ start, end int64 }

func spanAt(offset, length int64) span { return span{offset, offset + length} }

func (s span) length() int64 { return s.end - s.start }

func (s span) within(other span) span { return span{max(s.start, other.start), min(s.end, other.end)} }

// outward rounds both ends away from the middle.
func (s span) outward(unit int64) span {
	return span{s.start / unit * unit, (s.end + unit - 1) / unit * unit}
}

// pageSet is a sparse set of a disk's pages. A span stands for every page that it touches.
type pageSet struct {
	leaves map[int64]*[leafWords]uint64
	pages  int64
}

func (p *pageSet) bytes() int64 { return p.pages * pageSize }

// words yields each word that the span touches, with the span's bits in it.
// It skips absent leaves, unless it is to make them.
func (p *pageSet) words(s span, create bool, yield func(firstPage int64, word *uint64, mask uint64) bool) {
	if s.length() <= 0 {
		return
	}
	for page, end := s.start/pageSize, (s.end+pageSize-1)/pageSize; page < end; {
		index := page * pageSize / leafBytes
		leaf, leafEnd := p.leaves[index], (index+1)*leafBytes/pageSize
		if leaf == nil && create {
			if leaf = new([leafWords]uint64); p.leaves == nil {
				p.leaves = map[int64]*[leafWords]uint64{}
			}
			p.leaves[index] = leaf
		}
		for ; leaf != nil && page < min(end, leafEnd); page = page&^63 + 64 {
			mask := ^uint64(0) << (page % 64) & (^uint64(0) >> max(0, page&^63+64-end))
			if !yield(page&^63, &leaf[page/64%leafWords], mask) {
				return
			}
		}
		page = leafEnd
	}
}

// add returns the bytes by which the set grew.
func (p *pageSet) add(s span) int64 {
	before := p.pages
	p.words(s, true, func(_ int64, word *uint64, mask uint64) bool {
		p.pages += int64(bits.OnesCount64(mask &^ *word))
		*word |= mask
		return true
	})
	return (p.pages - before) * pageSize
}

func (p *pageSet) remove(s span) {
	p.words(s, false, func(_ int64, word *uint64, mask uint64) bool {
		p.pages -= int64(bits.OnesCount64(mask & *word))
		*word &^= mask
		return true
	})
}

func (p *pageSet) touches(s span) (found bool) {
	p.words(s, false, func(_ int64, word *uint64, mask uint64) bool {
		found = *word&mask != 0
		return !found
	})
	return found
}

// runs returns the set's pages within a span, in order, with neighbours joined.
func (p *pageSet) runs(s span) []span { return p.appendRuns(nil, s) }

func (p *pageSet) appendRuns(runs []span, s span) []span {
	p.words(s, false, func(firstPage int64, word *uint64, mask uint64) bool {
		for rest := *word & mask; rest != 0; {
			skip := bits.TrailingZeros64(rest)
			length := bits.TrailingZeros64(^(rest >> skip))
			runs = appendJoined(runs, spanAt((firstPage+int64(skip))*pageSize, int64(length)*pageSize))
			rest &= ^uint64(0) << (skip + length)
		}
		return true
	})
	return runs
}

func appendJoined(runs []span, run span) []span {
	if last := len(runs) - 1; last >= 0 && runs[last].end == run.start {
		runs[last].end = run.end
		return runs
	}
	return append(runs, run)
}

func (p *pageSet) all() (runs []span) {
	for _, index := range slices.Sorted(maps.Keys(p.leaves)) {
		runs = p.appendRuns(runs, spanAt(index*leafBytes, leafBytes))
	}
	return runs
}

// blocksOf yields, once each, the blocks that ascending runs touch.
func blocksOf(runs []span, blockSize int64) iter.Seq[int64] {
	return func(yield func(int64) bool) {
		var next int64
		for _, run := range runs {
			for next = max(next, run.start/blockSize); next*blockSize < run.end; next++ {
				if !yield(next) {
					return
				}
			}
		}
	}
}
