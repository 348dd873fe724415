// Package schedule decides in which order a migration sends a disk's blocks,
// from the guest's latest accesses. It does no I/O.
//
// The method is that of Zheng, Ng and Sripanidkulchai, "Workload-Aware Live
// Storage Migration for Clouds": neighbouring blocks form chunks, and chunks
// are ranked by how often they were accessed. In addition, a block that is
// itself in the history is ranked by its own count, as hotter than any that is
// not. That serves loads whose hot blocks are scattered over all chunks.
package schedule

import (
	"cmp"
	"math/bits"
	"slices"

	"github.com/transpart/transpart/isr/internal/history"
)

// Goal is what an order is good for.
type Goal int

const (
	// Sequential ignores the history.
	Sequential Goal = iota
	// FewResends sends first what is least often written.
	FewResends
	// FewRemoteReads sends first what is most often read.
	FewRemoteReads
)

const (
	// window bounds the accesses that count.
	window = 50_000
	// longestAccess bounds the work for one access, such as a trim.
	longestAccess = 4 << 20

	// Skill is averaged over about this many accesses. Chance keeps it within 0.1 of 0.
	skillMemory = 512
	// The history is used from the higher skill on, until it falls to the lower.
	skillLow, skillHigh = 0.12, 0.2
)

// Config describes a disk.
type Config struct {
	Goal            Goal
	Size, BlockSize int64
	// Data lists the blocks that are not zeros.
	Data []int64
}

// Scheduler orders the blocks of one pass after another.
type Scheduler struct {
	config    Config
	chunkSize int64
	// byChunkOnly leaves out the ranking of blocks, as the paper does.
	byChunkOnly bool

	recent         []history.Access // oldest first
	blocks, chunks *ranking

	// skill is 1 if each access goes to a block that is ranked hotter than an
	// arbitrary one, and 0 if the ranking is no better than chance.
	skill    float64
	judged   uint64
	predicts bool

	waiting map[int64]bool
	inOrder []int64
	// unseen has each chunk's waiting blocks that are not in the history.
	unseen map[int64][]int64
}

// New returns a scheduler that has learnt from the past, which is oldest first.
func New(config Config, past []history.Access) *Scheduler {
	s := &Scheduler{config: config, blocks: newRanking(), chunks: newRanking()}
	var relevant []history.Access
	for _, access := range past {
		if s.matters(access) {
			relevant = append(relevant, clipped(access))
		}
	}
	relevant = relevant[max(0, len(relevant)-window):]
	s.chunkSize = max(chooseChunkSize(config.Size, relevant), config.BlockSize)
	s.Observe(relevant)
	return s
}

func (s *Scheduler) matters(access history.Access) bool {
	return s.config.Goal != Sequential && access.Write == (s.config.Goal == FewResends) && access.Length > 0
}

func clipped(access history.Access) history.Access {
	access.Length = min(access.Length, longestAccess)
	return access
}

// Predicts reports whether the order now follows the history. If not, it is sequential.
func (s *Scheduler) Predicts() bool { return s.predicts }

// HotLeft reports whether a block of this pass is in a history that predicts.
func (s *Scheduler) HotLeft() bool { return s.predicts && len(s.blocks.listed) > 0 }

// OnlyHotLeft reports whether all that is left of this pass is in a history
// that predicts, and is no more than so many bytes.
func (s *Scheduler) OnlyHotLeft(bytes int64) bool {
	return s.predicts && len(s.blocks.listed) == len(s.waiting) && int64(len(s.waiting))*s.config.BlockSize <= bytes
}

// Observe takes in further accesses, each in constant time. They change the
// order of the pass that is under way.
func (s *Scheduler) Observe(accesses []history.Access) {
	for _, access := range accesses {
		if !s.matters(access) {
			continue
		}
		access = clipped(access)
		s.judge(access.Offset / s.config.BlockSize)
		s.count(access, 1)
		if s.recent = append(s.recent, access); len(s.recent) > window {
			s.count(s.recent[0], -1)
			s.recent = s.recent[1:]
		}
	}
}

func (s *Scheduler) chunkOf(block int64) int64 { return block * s.config.BlockSize / s.chunkSize }

func (s *Scheduler) count(access history.Access, step int) {
	for block, last := access.Chunks(s.config.BlockSize); block <= last; block++ {
		s.chunks.count(s.chunkOf(block), step)
		if s.byChunkOnly {
			continue
		}
		if s.waiting[block] && s.blocks.counts[block] == 0 {
			s.blocks.listUncounted(block)
		}
		s.blocks.count(block, step)
	}
}

// judge compares the block of an access, before it is counted, with another.
// Multiples of the golden ratio spread those others evenly over the data.
func (s *Scheduler) judge(block int64) {
	if len(s.config.Data) == 0 {
		return
	}
	s.judged++
	index, _ := bits.Mul64(s.judged*0x9e3779b97f4a7c15, uint64(len(s.config.Data)))
	other := s.config.Data[index]
	outcome := cmp.Or(
		cmp.Compare(s.blocks.counts[block], s.blocks.counts[other]),
		cmp.Compare(s.chunks.counts[s.chunkOf(block)], s.chunks.counts[s.chunkOf(other)]))
	s.skill += (float64(outcome) - s.skill) / float64(min(s.judged+32, skillMemory))
	s.predicts = s.skill > skillHigh || s.predicts && s.skill > skillLow
}

// Begin starts a pass over the blocks, which must be ascending.
func (s *Scheduler) Begin(blocks []int64) {
	s.inOrder, s.waiting, s.unseen = slices.Clone(blocks), make(map[int64]bool, len(blocks)), map[int64][]int64{}
	var seen, chunks []int64
	for _, block := range blocks {
		s.waiting[block] = true
		if s.blocks.counts[block] > 0 {
			seen = append(seen, block)
			continue
		}
		chunk := s.chunkOf(block)
		if s.unseen[chunk] == nil {
			chunks = append(chunks, chunk)
		}
		s.unseen[chunk] = append(s.unseen[chunk], block)
	}
	s.blocks.relist(seen)
	s.chunks.relist(chunks)
}

// Next returns the block to send now, or false at the end of the pass.
func (s *Scheduler) Next() (block int64, found bool) {
	first, second := s.nextUnseen, s.nextSeen
	switch {
	case !s.predicts:
		first = s.nextInOrder
	case s.config.Goal == FewRemoteReads:
		first, second = second, first
	}
	if block, found = first(); !found {
		block, found = second()
	}
	if found {
		delete(s.waiting, block)
		s.blocks.unlist(block)
	}
	return block, found
}

func (s *Scheduler) nextInOrder() (int64, bool) {
	for ; len(s.inOrder) > 0; s.inOrder = s.inOrder[1:] {
		if s.waiting[s.inOrder[0]] {
			return s.inOrder[0], true
		}
	}
	return 0, false
}

func (s *Scheduler) nextSeen() (int64, bool) { return s.blocks.first(s.config.Goal == FewRemoteReads) }

func (s *Scheduler) nextUnseen() (int64, bool) {
	for {
		chunk, found := s.chunks.first(s.config.Goal == FewRemoteReads)
		if !found {
			return 0, false
		}
		for blocks := s.unseen[chunk]; len(blocks) > 0; blocks = blocks[1:] {
			if _, seen := s.blocks.listed[blocks[0]]; s.waiting[blocks[0]] && !seen {
				s.unseen[chunk] = blocks
				return blocks[0], true
			}
		}
		delete(s.unseen, chunk)
		s.chunks.unlist(chunk)
	}
}
