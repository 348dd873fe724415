package popularity

import (
	"fmt"
	"testing"
	"time"
)

func TestRecentStartsWeighMore(t *testing.T) {
	table, began := New(time.Hour), time.Now()
	for range 4 {
		table.Count("old", began)
	}
	later := began.Add(3 * time.Hour)
	table.Count("new", later)
	if weights := table.Weights(later); weights["old"] != 0.5 || weights["new"] != 1 {
		t.Fatalf("got %v", weights)
	}
}

func TestFullTableKeepsWhatIsPopular(t *testing.T) {
	table, now := New(time.Hour), time.Now()
	table.Count("popular", now)
	table.Count("popular", now)
	for i := range maxParcels + 10 {
		table.Count(fmt.Sprint(i), now)
	}
	if weights := table.Weights(now); len(weights) != maxParcels || weights["popular"] != 2 {
		t.Fatalf("%d parcels, and %v", len(weights), weights["popular"])
	}
}
