package history

import (
	"slices"
	"testing"
	"time"
)

func TestLogKeepsTheLatest(t *testing.T) {
	log := New(4)
	for i := range int64(6) {
		log.Record(i%2 == 0, i<<40, i+1)
	}
	accesses, seen := log.Since(0, nil)
	if len(accesses) != 4 || accesses[0].Offset != 2<<40 || !accesses[0].Write || accesses[3].Length != 6 || accesses[3].Write {
		t.Errorf("the log has %v", accesses)
	}
	log.Record(true, 5, 5)
	if accesses, _ = log.Since(seen, nil); len(accesses) != 1 || accesses[0].Offset != 5 {
		t.Errorf("new in the log: %v", accesses)
	}
}

func TestChunksThatAreWrittenAgainStayHot(t *testing.T) {
	heat := NewHeat(100)
	write := func(chunk int64, at time.Duration) { heat.Learn([]Access{{true, chunk * 100, 10, at}}) }
	for second := range time.Duration(5) {
		write(1, second*time.Second)
	}
	write(2, 4*time.Second) // a file being filled
	write(2, 4*time.Second+time.Millisecond)
	write(3, 5*time.Second)
	for now, want := range map[time.Duration][]int64{5 * time.Second: {2}, 6 * time.Second: {2, 3}, 9 * time.Second: {2, 3, 1}} {
		if cold := heat.Cold([]int64{1, 2, 3}, now); !slices.Equal(cold, want) {
			t.Errorf("cold at %v: %v, want %v", now, cold, want)
		}
	}
}
