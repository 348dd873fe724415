// Package popularity counts how often each parcel is started, with recent
// starts weighing more. Parcels go by tags, which tell a server nothing.
package popularity

import (
	"encoding/json"
	"maps"
	"math"
	"sync"
	"time"
)

// maxParcels bounds the table, to which anyone who may read can add.
const maxParcels = 10_000

// Weights are the counts by tag, in hexadecimal.
type Weights map[string]float64

// Table holds counts that halve with time. Its methods may be called concurrently.
type Table struct {
	halfLife time.Duration

	mu      sync.Mutex
	entries map[string]entry
}

type entry struct {
	Weight float64   `json:"weight"`
	At     time.Time `json:"at"`
}

// New returns an empty table.
func New(halfLife time.Duration) *Table {
	return &Table{halfLife: halfLife, entries: map[string]entry{}}
}

func (t *Table) weigh(e entry, now time.Time) float64 {
	return e.Weight * math.Exp2(-max(0, now.Sub(e.At).Seconds())/t.halfLife.Seconds())
}

// Count adds one start. A full table forgets its lightest parcel.
func (t *Table) Count(tag string, now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	old, known := t.entries[tag]
	if !known && len(t.entries) >= maxParcels {
		lightest, least := "", math.Inf(1)
		for other, e := range t.entries {
			if weight := t.weigh(e, now); weight < least {
				lightest, least = other, weight
			}
		}
		delete(t.entries, lightest)
	}
	t.entries[tag] = entry{t.weigh(old, now) + 1, now}
}

// Weights returns the counts as they stand.
func (t *Table) Weights(now time.Time) Weights {
	t.mu.Lock()
	defer t.mu.Unlock()
	weights := make(Weights, len(t.entries))
	for tag, e := range t.entries {
		weights[tag] = t.weigh(e, now)
	}
	return weights
}

// MarshalJSON returns the table as it is kept between runs.
func (t *Table) MarshalJSON() ([]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return json.Marshal(t.entries)
}

// UnmarshalJSON adds the entries that MarshalJSON wrote.
func (t *Table) UnmarshalJSON(text []byte) error {
	var entries map[string]entry
	if err := json.Unmarshal(text, &entries); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.Copy(t.entries, entries)
	return nil
}
