package prefetch

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"
)

func TestProfileMergesRuns(t *testing.T) {
	p := Profile{}.
		Merge([]FirstRead{{7, 0}, {3, time.Second}, {9, 2 * time.Second}, {50, time.Minute}}).
		Merge([]FirstRead{{7, 0}, {20, time.Second}, {3, 3 * time.Second}})
	want := []row{{3, 2 * time.Second, 255}, {7, 0, 255}, {9, 2 * time.Second, 127}, {20, time.Second, 127}, {50, time.Minute, 255}}
	if !slices.Equal(p.rows, want) {
		t.Errorf("rows are %v, want %v", p.rows, want)
	}
	if plan, want := p.Plan(8), []Run{{7, 1}, {3, 1}, {20, 1}, {9, 1}, {50, 1}}; !slices.Equal(plan, want) {
		t.Errorf("the plan is %v, want %v", plan, want)
	}
	for range 30 {
		p = p.Merge([]FirstRead{{7, 0}, {8, time.Hour}})
	}
	if plan, want := p.Plan(8), []Run{{7, 2}}; !slices.Equal(plan, want) {
		t.Errorf("after habits changed the plan is %v, want %v", plan, want)
	}
}

func TestPlanJoinsNeighboursThatAreDueSoon(t *testing.T) {
	run := []FirstRead{{11, 0}, {12, time.Second}, {10, time.Second}, {13, time.Second}, {14, time.Second}, {9, time.Hour}}
	for i := range int64(joinWithin) {
		run = append(run, FirstRead{100 + 2*i, time.Minute})
	}
	plan := Profile{}.Merge(run).Plan(4)
	if got, want := []Run{plan[0], plan[1], plan[len(plan)-1]}, []Run{{11, 4}, {10, 1}, {9, 1}}; !slices.Equal(got, want) {
		t.Errorf("the plan has %v, want %v", got, want)
	}
}

func TestProfileStaysSmall(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var p Profile
	for range 3 {
		run := make([]FirstRead, maxRows)
		for i := range run {
			run[i] = FirstRead{random.Int64N(1 << 34), time.Duration(random.Int64N(1<<22)) * timeUnit}
		}
		p = p.Merge(run)
	}
	data := p.Encode()
	if decoded, err := Decode(data); len(data) >= 512_000 || err != nil || !reflect.DeepEqual(decoded, p) {
		t.Errorf("%d bytes, which decode with %v", len(data), err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(Profile{}.Merge([]FirstRead{{7, 0}, {300, time.Second}}).Encode())
	f.Add([]byte{profileFormat, 1, 0, 0, 255, 1})
	f.Fuzz(func(t *testing.T, data []byte) {
		p, err := Decode(data)
		if err != nil {
			return
		}
		p = p.Merge([]FirstRead{{1, time.Second}})
		var planned int64
		for _, run := range p.Plan(MaxAmount) {
			planned += run.Count
		}
		if planned != int64(len(p.rows)) {
			t.Errorf("%d of %d chunks are planned", planned, len(p.rows))
		}
	})
}

func TestRecorderCountsFromTheFirstRead(t *testing.T) {
	r := NewRecorder()
	r.made = r.made.Add(-time.Hour)
	for chunk := range int64(maxRows + 5) {
		r.Note(chunk)
	}
	if run := r.Run(); len(run) != maxRows || run[0] != (FirstRead{}) || run[9].Chunk != 9 || run[9].At > time.Minute {
		t.Errorf("%d reads, beginning %v", len(run), run[:10])
	}
}

// threeLayers has the chunks from 1000, 2000 and 3000 on, over regions of 500.
func threeLayers() *Chooser {
	brought := make([][]int64, 3)
	for layer := range brought {
		for chunk := range int64(400) {
			brought[layer] = append(brought[layer], int64(layer+1)*1000+chunk)
		}
	}
	return NewChooser(NewLayers(brought, 4000, 500))
}

func nothing(int64) bool { return false }

func TestChooserFollowsThePaper(t *testing.T) {
	c := threeLayers()
	slices := func(count int, reads ...int64) {
		for range count {
			for _, chunk := range reads {
				c.Read(chunk)
			}
			c.EndSlice(Conditions{})
		}
	}
	expect := func(why string, thousand int64) {
		t.Helper()
		if run, _ := c.Next(nothing, true); run.First/1000 != thousand {
			t.Errorf("%s: fetches %v, want the layer at %d000", why, run, thousand)
		}
	}
	slices(2, 2000, 2001, 3000)
	expect("the most read wins, not the last read", 2)
	slices(1, 3000)
	expect("a new winner", 3)
	slices(patience - 1)
	expect("a short pause", 3)
	slices(1)
	expect("a long pause goes by priority", 2)
	slices(2 * decayAfter)
	if run, ok := c.Next(nothing, false); ok {
		t.Errorf("all priorities have decayed, but it fetches %v", run)
	}
	c.Read(3100)
	if run, _ := c.Next(nothing, false); run.First != 3100 {
		t.Errorf("fetches %v, not where the guest reads", run)
	}
}

func TestChooserFetchesEverythingOnce(t *testing.T) {
	c, fetched := threeLayers(), map[int64]bool{}
	c.Read(2200)
	has := func(chunk int64) bool { return fetched[chunk] }
	for run, ok := c.Next(has, true); ok; run, ok = c.Next(has, true) {
		if fetched[run.First] || len(fetched) < 400 && run.First/1000 != 2 {
			t.Fatalf("fetches %v after %d chunks", run, len(fetched))
		}
		for chunk := run.First; chunk < run.end(); chunk++ {
			fetched[chunk] = true
		}
	}
	if len(fetched) != 4000 {
		t.Errorf("fetched %d chunks", len(fetched))
	}
}

func TestAmountFollowsThroughputAndMisses(t *testing.T) {
	c := threeLayers()
	amount := func(now Conditions) int64 {
		c.EndSlice(now)
		run, _ := c.Next(nothing, true)
		return run.Count
	}
	start, slower, calmer, busier := amount(Conditions{400, 10}), amount(Conditions{200, 10}), amount(Conditions{200, 1}), amount(Conditions{200, 50})
	if slower >= start || calmer >= slower || busier <= calmer || start > MaxAmount || calmer < minAmount {
		t.Errorf("amounts: %d, slower %d, fewer misses %d, more misses %d", start, slower, calmer, busier)
	}
}

func TestNewestLayerOwnsAChunk(t *testing.T) {
	l := NewLayers([][]int64{{5, 6}, {4, 5, 6, 7, 99}}, 20, 10)
	if got, want := l.layers, [][]Run{{{5, 2}}, {{4, 1}, {7, 1}}}; !reflect.DeepEqual(got, want) || l.targetOf(15) != 3 {
		t.Errorf("layers are %v, want %v", got, want)
	}
}

func TestSurroundingsGoBeforeTheLayer(t *testing.T) {
	n, fetched := NewNearby(threeLayers().layers), map[int64]bool{}
	for _, chunk := range []int64{2000, 2000, 2000, 5} {
		n.Read(chunk)
		fetched[chunk] = true
	}
	var jumps []int64
	for next := int64(-1); len(jumps) < 5; {
		run, _ := n.Next(func(chunk int64) bool { return fetched[chunk] }, false)
		if run.First != next {
			jumps = append(jumps, run.First)
		}
		for next = run.First; next < run.end(); next++ {
			fetched[next] = true
		}
	}
	if want := []int64{6, 0, 2001, 2000 - behind, 2001 + ahead}; !slices.Equal(jumps, want) {
		t.Errorf("fetched from %v, want %v", jumps, want)
	}
}
