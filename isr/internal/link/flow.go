package link

import (
	"context"
	"sync"
	"time"
)

const (
	smallestWindow = 128 << 10
	largestWindow  = 32 << 20
	// queueing is how much later than at best a frame may be acknowledged before the window shrinks.
	queueing = 15 * time.Millisecond
	// catchUp is how far a sender that woke late may make up for it.
	catchUp = 20 * time.Millisecond
)

// flow keeps bulk data out of the sockets' buffers, where an urgent message or
// the switch would have to wait behind it, and keeps to the rate limit.
type flow struct {
	rate int64

	mutex    sync.Mutex
	changed  chan struct{} // closed and replaced at each acknowledgement
	due      time.Time     // when the limit lets the next frame go
	urgent   int           // senders that wait with an urgent frame
	flying   []flight      // oldest first
	inFlight int64
	landed   uint64
	window   int64
	quickest time.Duration
}

type flight struct {
	size int64
	left time.Time
}

func (f *flow) admit(ctx context.Context, closed <-chan struct{}, size int64, urgent bool) error {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	if urgent {
		f.urgent++
		defer func() { f.urgent-- }()
	}
	for {
		now := time.Now()
		var timer <-chan time.Time
		if wait := f.due.Sub(now); wait > 0 {
			timer = time.After(wait)
		} else if urgent || f.urgent == 0 && f.inFlight < f.window {
			f.launch(size, now)
			return nil
		}
		changed := f.changed
		f.mutex.Unlock()
		var err error
		select {
		case <-timer:
		case <-changed:
		case <-closed:
			err = ErrBroken
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
		if f.mutex.Lock(); err != nil {
			return err
		}
	}
}

func (f *flow) launch(size int64, now time.Time) {
	f.flying, f.inFlight = append(f.flying, flight{size, now}), f.inFlight+size
	if f.rate > 0 {
		if earliest := now.Add(-catchUp); f.due.Before(earliest) {
			f.due = earliest
		}
		f.due = f.due.Add(time.Duration(size * int64(time.Second) / f.rate))
	}
}

// acknowledged grows the window while it is in use and frames do not queue.
func (f *flow) acknowledged(total uint64) {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	for ; f.landed < total && len(f.flying) > 0; f.landed++ {
		frame := f.flying[0]
		took := time.Since(frame.left)
		if f.quickest == 0 || took < f.quickest {
			f.quickest = took
		}
		if took > f.quickest+queueing {
			f.window = max(f.window-frame.size/2, smallestWindow)
		} else if 2*f.inFlight >= f.window {
			f.window = min(f.window+frame.size/2, largestWindow)
		}
		f.flying, f.inFlight = f.flying[1:], f.inFlight-frame.size
	}
	close(f.changed)
	f.changed = make(chan struct{})
}
