package prefetch

import (
	"sync/atomic"
	"time"
)

// FirstRead is when a run first read a chunk, counted from its very first read.
type FirstRead struct {
	Chunk int64
	At    time.Duration
}

// Recorder collects as many of a run's first reads as a profile can hold.
type Recorder struct {
	made  time.Time
	next  atomic.Int64
	ended atomic.Bool
	slots [maxRows]struct{ chunk, at atomic.Int64 } // at is 0 until both are set
}

// NewRecorder returns an empty Recorder.
func NewRecorder() *Recorder { return &Recorder{made: time.Now()} }

// Note takes no lock and allocates nothing.
func (r *Recorder) Note(chunk int64) {
	if r.ended.Load() {
		return
	}
	if i := r.next.Add(1) - 1; i < maxRows {
		r.slots[i].chunk.Store(chunk)
		r.slots[i].at.Store(int64(time.Since(r.made)) + 1)
	}
}

// End leaves later reads out.
func (r *Recorder) End() { r.ended.Store(true) }

// Run returns what was noted so far.
func (r *Recorder) Run() []FirstRead {
	var run []FirstRead
	began := r.slots[0].at.Load()
	for i := range min(r.next.Load(), maxRows) {
		if at := r.slots[i].at.Load(); at != 0 {
			run = append(run, FirstRead{r.slots[i].chunk.Load(), time.Duration(max(at-began, 0))})
		}
	}
	return run
}
