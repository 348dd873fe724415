package volume

import (
	"iter"
	"math/rand/v2"
	"slices"
	"testing"
)

func members(runs iter.Seq2[int64, int64], size int) []bool {
	flags := make([]bool, size)
	for start, count := range runs {
		for n := range count {
			flags[start+n] = true
		}
	}
	return flags
}

func TestSetActsLikeAnArrayOfFlags(t *testing.T) {
	const size = 3 * pageSize
	random := rand.New(rand.NewPCG(3, 4))
	pick := func() (start, count int64) {
		// Most ranges lie near the edge of a page.
		start = (pageSize*random.Int64N(4) + random.Int64N(1<<random.IntN(17)) - 40 + size) % size
		return start, min(random.Int64N(1<<random.IntN(18)), size-start)
	}
	for range 20 {
		var set Set
		model := make([]bool, size)
		for range 40 {
			start, count := pick()
			if fresh := set.Add(start, count); fresh == slices.Contains(model[start:start+count], true) {
				t.Fatalf("Add(%d, %d) = %v", start, count, fresh)
			}
			for n := range count {
				model[start+n] = true
			}
			start, count = pick()
			want := make([]bool, size)
			copy(want[start:start+count], model[start:])
			if !slices.Equal(members(set.Within(start, count), size), want) || set.Has(start) != model[start] {
				t.Fatalf("Within(%d, %d) or Has is wrong", start, count)
			}
		}
	}
}

func TestRunsOfBits(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	for range 500 {
		count := random.IntN(300)
		bitmap, set, unset := make([]byte, (count+7)/8), make([]bool, count), make([]bool, count)
		on := false
		for n := range 8 * len(bitmap) {
			if on = on != (random.IntN(1+count/3) == 0); on {
				bitmap[n/8] |= 1 << (n % 8)
			}
			if n < count {
				set[n], unset[n] = on, !on
			}
		}
		if !slices.Equal(members(SetRuns(bitmap, int64(count)), count), set) || !slices.Equal(members(ClearRuns(bitmap, int64(count)), count), unset) {
			t.Fatalf("wrong runs in %d bits of %x", count, bitmap)
		}
	}
}
