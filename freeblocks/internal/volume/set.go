package volume

import (
	"encoding/binary"
	"iter"
	"math/bits"
	"slices"
)

// Set is a set of block numbers that costs four bytes a run, so that its size
// follows the metadata and not the volume. The zero value is empty. Callers
// keep the numbers within a checked bound.
type Set struct {
	pages [][]run // each page's runs are sorted and do not touch
}

const pageSize = 1 << 16

type run struct{ first, last uint16 }

// search returns the index of the first run that ends at n or later.
func search(runs []run, n int) int {
	low, high := 0, len(runs)
	for low < high {
		if middle := (low + high) / 2; int(runs[middle].last) < n {
			low = middle + 1
		} else {
			high = middle
		}
	}
	return low
}

// Add adds count numbers from start, and reports whether all of them were new.
func (s *Set) Add(start, count int64) bool {
	fresh := true
	for end := start + count; start < end; {
		page := int(start / pageSize)
		stop := min(end, int64(page+1)*pageSize)
		if page >= len(s.pages) {
			s.pages = append(s.pages, make([][]run, page+1-len(s.pages))...)
		}
		added := run{uint16(start), uint16(stop - 1)}
		runs, merged := s.pages[page], added
		from := search(runs, int(added.first)-1)
		to := from
		for ; to < len(runs) && int(runs[to].first) <= int(added.last)+1; to++ {
			if runs[to].first <= added.last && added.first <= runs[to].last {
				fresh = false
			}
			merged = run{min(merged.first, runs[to].first), max(merged.last, runs[to].last)}
		}
		s.pages[page] = slices.Replace(runs, from, to, merged)
		start = stop
	}
	return fresh
}

// Within yields the start and length of the members among count numbers from
// start, in order. A long run may come in several parts.
func (s *Set) Within(start, count int64) iter.Seq2[int64, int64] {
	return func(yield func(int64, int64) bool) {
		end := start + count
		for page := start / pageSize; count > 0 && page < int64(len(s.pages)) && page*pageSize < end; page++ {
			base, runs := page*pageSize, s.pages[page]
			for _, r := range runs[search(runs, int(max(start-base, 0))):] {
				first, stop := max(start, base+int64(r.first)), min(end, base+int64(r.last)+1)
				if first >= end || !yield(first, stop-first) {
					return
				}
			}
		}
	}
}

// Has reports whether n is a member.
func (s *Set) Has(n int64) bool {
	for range s.Within(n, 1) {
		return true
	}
	return false
}

// ClearRuns yields the start and length of each run of zeros among the first
// count bits of a bitmap whose bytes are read from the lowest bit up.
func ClearRuns(bitmap []byte, count int64) iter.Seq2[int64, int64] {
	return bitRuns(bitmap, count, ^uint64(0))
}

// SetRuns is like ClearRuns, for the runs of ones.
func SetRuns(bitmap []byte, count int64) iter.Seq2[int64, int64] {
	return bitRuns(bitmap, count, 0)
}

func bitRuns(bitmap []byte, count int64, flip uint64) iter.Seq2[int64, int64] {
	return func(yield func(int64, int64) bool) {
		for at := nextBit(bitmap, 0, count, flip); at < count; {
			end := nextBit(bitmap, at, count, ^flip)
			if !yield(at, end-at) {
				return
			}
			at = nextBit(bitmap, end, count, flip)
		}
	}
}

// nextBit returns the first bit from at that is 1 after flipping, or count.
func nextBit(bitmap []byte, at, count int64, flip uint64) int64 {
	for at < count {
		rest := bitmap[at/64*8:]
		if len(rest) < 8 {
			var padded [8]byte
			copy(padded[:], rest)
			rest = padded[:]
		}
		if word := (binary.LittleEndian.Uint64(rest) ^ flip) >> (at & 63); word != 0 {
			return min(count, at+int64(bits.TrailingZeros64(word)))
		}
		at = at&^63 + 64
	}
	return count
}
