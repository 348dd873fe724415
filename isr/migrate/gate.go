package migrate

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/transpart/transpart/isr/internal/nbd"
)

// gate stands before the receiver's disk while parts of it are missing. Reads
// of those wait for the source. Writes take their place, and what arrives for
// them later is dropped.
type gate struct {
	nbd.Device
	// whole is closed when checkpoints are possible.
	whole <-chan struct{}

	// filling is held while missing pages are written and then removed from the set.
	filling sync.Mutex

	mutex   sync.Mutex
	changed signal
	missing pageSet
	// wanted has the missing pages that a request waits for, and unasked those
	// of them that the source has yet to hear of.
	wanted, unasked pageSet
	ask             chan struct{} // has a value when unasked has grown

	remoteReads atomic.Int64
}

func (g *gate) lacks(s span) bool {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	return g.missing.touches(s)
}

func (g *gate) missingBytes() int64 {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	return g.missing.bytes()
}

func (g *gate) markMissing(spans []span) {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	for _, s := range spans {
		g.missing.add(s)
	}
}

func (g *gate) markPresent(s span) {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	g.missing.remove(s)
	g.wanted.remove(s)
	g.changed.fire()
}

// rejoin returns what is missing, and has what is wanted asked for again.
func (g *gate) rejoin() []span {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	g.want(g.wanted.all())
	return clip(g.missing.all(), g.Size())
}

// want needs the lock.
func (g *gate) want(runs []span) {
	for _, run := range runs {
		g.wanted.add(run)
		g.unasked.add(run)
	}
	select {
	case g.ask <- struct{}{}:
	default:
	}
}

func (g *gate) takeUnasked() []span {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	runs := g.unasked.all()
	g.unasked = pageSet{}
	return clip(runs, g.Size())
}

// clip cuts the last page of ascending runs to the disk's size.
func clip(runs []span, size int64) []span {
	if last := len(runs) - 1; last >= 0 {
		runs[last].end = min(runs[last].end, size)
	}
	return runs
}

// put writes whole pages that came from the source, or zeros if data is nil.
func (g *gate) put(ctx context.Context, s span, data []byte) (err error) {
	if data == nil {
		err = g.Device.Zero(ctx, s.start, s.length())
	} else {
		err = g.Device.Write(ctx, data, s.start)
	}
	if err == nil {
		g.markPresent(s)
	}
	return err
}

// fill is put for after the switch: it leaves the pages that are not missing.
func (g *gate) fill(ctx context.Context, s span, data []byte) error {
	g.filling.Lock()
	defer g.filling.Unlock()
	g.mutex.Lock()
	runs := g.missing.runs(s)
	g.mutex.Unlock()
	for _, run := range runs {
		run = run.within(s)
		var part []byte
		if data != nil {
			part = data[run.start-s.start : run.end-s.start]
		}
		if err := g.put(ctx, run, part); err != nil {
			return err
		}
	}
	return nil
}

// obtain returns once nothing in the span is missing.
func (g *gate) obtain(ctx context.Context, s span) error {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	if runs := g.missing.runs(s); len(runs) > 0 {
		g.want(runs)
	}
	return awaitLocked(ctx, &g.mutex, &g.changed, func() bool { return !g.missing.touches(s) })
}

func (g *gate) awaitComplete(ctx context.Context) error {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	return awaitLocked(ctx, &g.mutex, &g.changed, func() bool { return g.missing.pages == 0 })
}

func (g *gate) TryRead(p []byte, offset int64) bool {
	return !g.lacks(spanAt(offset, int64(len(p)))) && g.Device.TryRead(p, offset)
}

func (g *gate) TryWrite(p []byte, offset int64) bool {
	return !g.lacks(spanAt(offset, int64(len(p)))) && g.Device.TryWrite(p, offset)
}

func (g *gate) Read(ctx context.Context, p []byte, offset int64) error {
	if s := spanAt(offset, int64(len(p))); g.lacks(s) {
		g.remoteReads.Add(1)
		if err := g.obtain(ctx, s); err != nil {
			return err
		}
	}
	return g.Device.Read(ctx, p, offset)
}

func (g *gate) Write(ctx context.Context, p []byte, offset int64) error {
	return g.replace(ctx, spanAt(offset, int64(len(p))), func() error { return g.Device.Write(ctx, p, offset) })
}

func (g *gate) Zero(ctx context.Context, offset, length int64) error {
	return g.replace(ctx, spanAt(offset, length), func() error { return g.Device.Zero(ctx, offset, length) })
}

// replace waits for the source only where it changes a part of a missing page.
func (g *gate) replace(ctx context.Context, s span, write func() error) error {
	if !g.lacks(s) {
		return write()
	}
	for _, edge := range []int64{s.start, s.end} {
		if edge%pageSize != 0 && edge != g.Size() {
			if err := g.obtain(ctx, spanAt(edge, 1)); err != nil {
				return err
			}
		}
	}
	g.filling.Lock()
	defer g.filling.Unlock()
	if err := write(); err != nil {
		return err
	}
	g.markPresent(s)
	return nil
}

// Flush has something to wait for only if flushes are to be durable.
func (g *gate) Flush(ctx context.Context) error {
	if g.TryFlush() {
		return nil
	}
	select {
	case <-g.whole:
		return g.Device.Flush(ctx)
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Extents calls the missing pages data, which is always allowed.
func (g *gate) Extents(ctx context.Context, offset, length int64, yield func(length int64, zero bool) bool) error {
	rest := spanAt(offset, length)
	g.mutex.Lock()
	runs := g.missing.runs(rest)
	g.mutex.Unlock()
	more := true
	for _, run := range append(runs, span{rest.end, rest.end}) {
		if run = run.within(rest); run.start > rest.start {
			err := g.Device.Extents(ctx, rest.start, run.start-rest.start, func(length int64, zero bool) bool {
				more = yield(length, zero)
				return more
			})
			if err != nil || !more {
				return err
			}
		}
		if rest.start = run.end; run.length() > 0 && !yield(run.length(), false) {
			break
		}
	}
	return nil
}
