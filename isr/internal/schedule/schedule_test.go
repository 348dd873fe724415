package schedule

import (
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/transpart/transpart/isr/internal/history"
)

const (
	mib       = 1 << 20
	blockSize = 64 << 10
)

func accessesTo(write bool, size int64, blocks ...int64) (accesses []history.Access) {
	for _, block := range blocks {
		accesses = append(accesses, history.Access{Write: write, Offset: block * size, Length: size})
	}
	return accesses
}

func upTo(n int64) (blocks []int64) {
	for block := range n {
		blocks = append(blocks, block)
	}
	return blocks
}

func drain(s *Scheduler) (order []int64) {
	for block, found := s.Next(); found; block, found = s.Next() {
		order = append(order, block)
	}
	return order
}

// The example of the paper's section 4.2: ten blocks, numbered from 1, with one
// access after each block sent. The sequences are not copied from its figures
// 5 and 6, but made to fit all that its text says of them: which blocks are
// missing from the history, and the cost of each of the three orders.
func TestPapersWorkedExample(t *testing.T) {
	for _, c := range []struct {
		goal                       Goal
		past, during               []int64
		sequential, blocks, chunks int
	}{
		{FewResends, []int64{2, 3, 1, 5, 5, 2, 2, 1}, []int64{1, 4, 3, 4, 5, 6, 2}, 6, 2, 0},
		{FewRemoteReads, []int64{9, 3, 9, 7, 3, 3, 3, 3}, []int64{3, 4, 9, 9, 7, 10, 8}, 6, 3, 0},
	} {
		cost := func(chunkSize int64, predicts bool) int {
			s := New(Config{Goal: c.goal, Size: 10, BlockSize: 1}, nil)
			s.chunkSize, s.byChunkOnly, s.predicts = chunkSize, true, predicts
			for _, block := range c.past {
				s.Observe(accessesTo(c.goal == FewResends, 1, block-1))
			}
			s.Begin(upTo(10))
			order, costly := drain(s), map[int64]bool{}
			for i, block := range c.during {
				if sent := slices.Contains(order[:i+1], block-1); sent == (c.goal == FewResends) {
					costly[block] = true
				}
			}
			return len(costly)
		}
		got, want := []int{cost(1, false), cost(1, true), cost(2, true)}, []int{c.sequential, c.blocks, c.chunks}
		if !slices.Equal(got, want) {
			t.Errorf("goal %d: in sequence, by block and by chunk cost %v, want %v", c.goal, got, want)
		}
	}
}

// The figures of the paper's section 5: half of the disk covers three of five places.
func TestBalancedCoverage(t *testing.T) {
	first, second := accessesTo(true, 4*mib, 0, 1, 4, 6), accessesTo(true, 4*mib, 0, 1, 2, 6, 7)
	if got := balancedCoverage(32*mib, 4*mib, first, second); math.Abs(got-1.1) > 1e-9 {
		t.Errorf("got %v, want 0.6 + (1 - 0.5)", got)
	}
}

func TestChunkSizeFollowsTheSpreadOfAccesses(t *testing.T) {
	const diskSize = 256 << 30
	for _, spread := range []int64{4 * mib, 64 * mib, 1 << 30} {
		// Each of 20 regions is accessed at its start first, and later at its end.
		var accesses []history.Access
		for _, within := range []int64{0, spread - 1} {
			for region := range int64(20) {
				accesses = append(accesses, history.Access{Offset: region*(8<<30) + within, Length: 1})
			}
		}
		if got := chooseChunkSize(diskSize, accesses); got != spread {
			t.Errorf("regions of %d gave chunks of %d", spread, got)
		}
	}
}

const diskBlocks = 16384

// load draws accesses, of which nine in ten go to the blocks from hot to hot+span.
func load(random *rand.Rand, write bool, n int, hot, span int64) (accesses []history.Access) {
	for i := range n {
		block := hot + random.Int64N(span)
		if i%10 == 0 {
			block = random.Int64N(diskBlocks)
		}
		accesses = append(accesses, accessesTo(write, blockSize, block)...)
	}
	return accesses
}

func begun(goal Goal, past []history.Access) *Scheduler {
	s := New(Config{Goal: goal, Size: diskBlocks * blockSize, BlockSize: blockSize, Data: upTo(diskBlocks)}, past)
	s.Begin(upTo(diskBlocks))
	return s
}

func TestHotBlocksAndTheirNeighbours(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	// So short a history has only a part of each hot range.
	past := append(load(random, true, 400, 1024, 512), load(random, false, 400, 8192, 512)...)
	writes, reads := drain(begun(FewResends, past)), drain(begun(FewRemoteReads, past))
	for i := range int64(512) {
		if at := slices.Index(writes, 1024+i); at < diskBlocks-560 {
			t.Fatalf("a block in the write-hot range goes as number %d", at)
		}
		if at := slices.Index(reads, 8192+i); at > 560 {
			t.Fatalf("a block in the read-hot range goes as number %d", at)
		}
	}
	if !slices.IsSorted(drain(begun(Sequential, past))) {
		t.Error("the sequential order is not")
	}
}

func TestOnlyHotBlocksAreLeftOut(t *testing.T) {
	past := accessesTo(true, blockSize, slices.Repeat([]int64{70, 9000, 71}, 100)...)
	for _, c := range []struct {
		goal   Goal
		blocks int64
		left   []int64
	}{{FewResends, 100, []int64{70, 71, 9000}}, {FewResends, 0, nil}, {Sequential, 100, nil}} {
		s := begun(c.goal, past)
		for more := true; more && !s.OnlyHotLeft(c.blocks*blockSize); {
			_, more = s.Next()
		}
		if left := slices.Sorted(slices.Values(drain(s))); !slices.Equal(left, c.left) {
			t.Errorf("%+v: left %v", c, left)
		}
	}
}

func TestFallsBackWhenHistoryPredictsNothing(t *testing.T) {
	for seed := range uint64(10) {
		random := rand.New(rand.NewPCG(seed, 2))
		if !slices.IsSorted(drain(begun(FewResends, load(random, true, 20_000, 0, diskBlocks)))) {
			t.Fatal("a uniform history should give the sequential order")
		}
		s := begun(FewRemoteReads, load(random, false, 20_000, 9000, 500))
		if block, _ := s.Next(); block < 9000 || block >= 9500 {
			t.Fatalf("block %d is not hot", block)
		}
		s.Observe(load(random, false, 3000, 0, diskBlocks))
		if block, _ := s.Next(); s.Predicts() || block != 0 {
			t.Fatalf("after the load became uniform, block %d is next", block)
		}
		s.Observe(load(random, false, 3000, 3000, 20))
		if block, _ := s.Next(); block < 3000 || block >= 3020 {
			t.Fatalf("after a new hot range appeared, block %d is next", block)
		}
	}
}

func TestHistoryIsBounded(t *testing.T) {
	s := begun(FewResends, accessesTo(true, blockSize, 7))
	s.Observe(slices.Repeat(accessesTo(true, blockSize, 9), window))
	if want := map[int64]int{9: window}; !maps.Equal(s.blocks.counts, want) || len(s.recent) != window {
		t.Errorf("the counts are %v", s.blocks.counts)
	}
}

func TestEachBlockOfAPassComesOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		block := rapid.Int64Range(0, 299)
		goal := Goal(rapid.IntRange(0, 2).Draw(t, "goal"))
		s := New(Config{Goal: goal, Size: 300 * blockSize, BlockSize: blockSize}, nil)
		for range 2 {
			want := slices.Sorted(slices.Values(rapid.SliceOfDistinct(block, rapid.ID).Draw(t, "pass")))
			s.Begin(want)
			var got []int64
			for {
				s.Observe(accessesTo(goal == FewResends, blockSize, rapid.SliceOfN(block, 0, 4).Draw(t, "accesses")...))
				s.predicts = rapid.Bool().Draw(t, "predicts")
				next, found := s.Next()
				if !found {
					break
				}
				got = append(got, next)
			}
			if slices.Sort(got); !slices.Equal(got, want) {
				t.Fatalf("got %v, want %v", got, want)
			}
		}
	})
}

func TestRankingAgreesWithItsCounts(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r, counts := newRanking(), make([]int, 6)
		r.relist(upTo(6))
		for _, thing := range rapid.SliceOf(rapid.Int64Range(0, 5)).Draw(t, "things") {
			step := 1
			if counts[thing] > 0 && rapid.Bool().Draw(t, "down") {
				step = -1
			}
			r.count(thing, step)
			counts[thing] += step
			lowest, _ := r.first(false)
			highest, _ := r.first(true)
			if counts[lowest] != slices.Min(counts) || counts[highest] != slices.Max(counts) {
				t.Fatalf("%d and %d are not the ends of %v", lowest, highest, counts)
			}
		}
	})
}
