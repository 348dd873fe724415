package migrate

import (
	"context"
	"sync"

	"github.com/transpart/transpart/isr/internal/nbd"
)

// tracker stands before the source's disk. It notes what the receiver lacks,
// slows a guest that outruns the link, and holds its requests at the switch.
//
// A write is noted after it was made, and a page is taken before it is read,
// so a change is never missed. At worst it is sent twice.
type tracker struct {
	nbd.Device

	mutex   sync.Mutex
	changed signal
	backlog pageSet // the receiver lacks these
	untold  pageSet // and does not know that of these
	data    pageSet // these may be other than zeros, on either side
	writing int64   // bytes of the writes that are under way
	writers int
	held    bool

	// While the backlog exceeds a positive goal, writes may dirty no more than
	// credit. Each byte that is sent earns half a byte.
	goal, credit int64
	throttled    int64
}

// lack notes a span that the receiver has to be sent.
func (t *tracker) lack(s span) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	t.lackLocked(s)
}

func (t *tracker) lackLocked(s span) {
	t.credit -= t.backlog.add(s)
	t.untold.add(s)
	t.data.add(s)
}

// take removes the backlog within a span, and returns it.
func (t *tracker) take(s span) []span {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	runs, before := t.backlog.runs(s), t.backlog.bytes()
	t.backlog.remove(s)
	t.untold.remove(s)
	t.credit += (before - t.backlog.bytes()) / 2
	t.changed.fire()
	return runs
}

func (t *tracker) takeUntold() []span {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	runs := t.untold.all()
	t.untold = pageSet{}
	return runs
}

// replaceBacklog is for after the switch, when the receiver knows best.
func (t *tracker) replaceBacklog(runs []span) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	t.backlog = pageSet{}
	for _, run := range runs {
		t.backlog.add(run)
	}
}

func (t *tracker) backlogRuns() []span {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	return t.backlog.all()
}

func (t *tracker) counts() (backlog, throttled int64) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	return t.backlog.bytes(), t.throttled
}

// throttle makes the backlog shrink to the goal, on average at half the link's
// speed or more, and reports whether it is still above. The first call allows
// for a burst of a quarter of the backlog.
func (t *tracker) throttle(goal int64) bool {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if t.goal == 0 {
		t.credit = t.backlog.bytes() / 4
	}
	t.goal = goal
	t.changed.fire()
	if t.backlog.bytes() > goal {
		return true
	}
	t.credit = 0 // what is left must stay little from now on
	return false
}

// hold makes requests wait, and returns once no write is under way.
func (t *tracker) hold(ctx context.Context) error {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	t.held = true
	return t.await(ctx, func() bool { return t.writers == 0 })
}

// release ends both holding and throttling.
func (t *tracker) release() {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	t.held, t.goal = false, 0
	t.changed.fire()
}

// await is called with the lock, and returns with it.
func (t *tracker) await(ctx context.Context, condition func() bool) error {
	return awaitLocked(ctx, &t.mutex, &t.changed, condition)
}

func awaitLocked(ctx context.Context, mutex *sync.Mutex, change *signal, condition func() bool) error {
	for !condition() {
		changed := change.next()
		mutex.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		}
		if mutex.Lock(); ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
	return nil
}

func (t *tracker) overdrawn() bool {
	return t.goal > 0 && t.backlog.bytes()+t.writing > t.goal && t.credit < t.writing
}

func (t *tracker) mayWrite() bool { return !t.held && !t.overdrawn() }

func (t *tracker) beginWrite(ctx context.Context, length int64) error {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if t.overdrawn() {
		t.throttled++
	}
	if err := t.await(ctx, t.mayWrite); err != nil {
		return err
	}
	t.writers, t.writing = t.writers+1, t.writing+length
	return nil
}

// endWrite notes the spans that changed returns, under the lock.
func (t *tracker) endWrite(length int64, changed func() []span) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	for _, s := range changed() {
		t.lackLocked(s)
	}
	t.writers, t.writing = t.writers-1, t.writing-length
	t.changed.fire()
}

// TryWrite keeps the lock meanwhile, since it never waits.
func (t *tracker) TryWrite(p []byte, offset int64) bool {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if !t.mayWrite() || !t.Device.TryWrite(p, offset) {
		return false
	}
	t.lackLocked(spanAt(offset, int64(len(p))))
	return true
}

// Write notes a write that failed too, since a part of it may have been made.
func (t *tracker) Write(ctx context.Context, p []byte, offset int64) error {
	s := spanAt(offset, int64(len(p)))
	if err := t.beginWrite(ctx, s.length()); err != nil {
		return err
	}
	defer t.endWrite(s.length(), func() []span { return []span{s} })
	return t.Device.Write(ctx, p, offset)
}

func (t *tracker) Zero(ctx context.Context, offset, length int64) error {
	if err := t.beginWrite(ctx, 0); err != nil {
		return err
	}
	defer t.endWrite(0, func() []span { return t.data.runs(spanAt(offset, length)) })
	return t.Device.Zero(ctx, offset, length)
}

func (t *tracker) TryRead(p []byte, offset int64) bool {
	t.mutex.Lock()
	held := t.held
	t.mutex.Unlock()
	return !held && t.Device.TryRead(p, offset)
}

// Read waits at the switch too, after which this disk is out of date.
func (t *tracker) Read(ctx context.Context, p []byte, offset int64) error {
	if err := t.awaitRelease(ctx); err != nil {
		return err
	}
	return t.Device.Read(ctx, p, offset)
}

func (t *tracker) Extents(ctx context.Context, offset, length int64, yield func(int64, bool) bool) error {
	if err := t.awaitRelease(ctx); err != nil {
		return err
	}
	return t.Device.Extents(ctx, offset, length, yield)
}

func (t *tracker) awaitRelease(ctx context.Context) error {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	return t.await(ctx, func() bool { return !t.held })
}
