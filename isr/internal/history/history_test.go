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
	write := func(offset, length int64, at time.Duration) { heat.Learn([]Access{{true, offset, length, at}}) }
	for second := range time.Duration(5) {
		write(100, 100, second*time.Second)
	}
	write(200, 50, 4*time.Second) // a file that fills chunk 2 and ends in chunk 3
	write(250, 60, 4*time.Second+time.Millisecond)
	write(400, 100, 5*time.Second)
	for second, want := range map[time.Duration][]int64{5: {2}, 6: {2, 4}, 7: {2, 3, 4}, 9: {2, 3, 4, 1}} {
		if cold := heat.Cold([]int64{1, 2, 3, 4}, second*time.Second); !slices.Equal(cold, want) {
			t.Errorf("cold after %d s: %v, want %v", second, cold, want)
		}
	}
}
