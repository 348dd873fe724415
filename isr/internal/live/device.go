package live

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/transpart/transpart/isr/internal/cache"
	"github.com/transpart/transpart/isr/internal/nbd"
)

// direct is the cache with the meaning of a flush.
type direct struct {
	*cache.Cache
	disk *Disk
}

// TryFlush has nothing to do unless flushes are durable: every checkpoint has
// all the writes that had finished before it, so they are in order anyway.
func (d direct) TryFlush() bool { return d.disk.saver == nil || !d.disk.config.Saving.FlushDurable }

func (d direct) Flush(ctx context.Context) error {
	if d.TryFlush() {
		return nil
	}
	defer d.Demand()() // or each of the checkpoint's writes would queue behind a prefetch
	return d.disk.saver.flush(ctx)
}

// route is where requests go, and how many are on their way there.
type route struct {
	nbd.Device
	inFlight atomic.Int64
}

func (d *Disk) enter() *route {
	for {
		r := d.route.Load()
		if r.inFlight.Add(1); d.route.Load() == r {
			return r
		}
		r.leave()
	}
}

func (r *route) leave() { r.inFlight.Add(-1) }

// Intercept sends all later requests to a device, which would usually wrap
// Direct. It returns once the earlier ones have finished, or with ctx's error;
// either way the device is in place.
func (d *Disk) Intercept(ctx context.Context, device nbd.Device) error {
	for old := d.route.Swap(&route{Device: device}); old.inFlight.Load() > 0; time.Sleep(100 * time.Microsecond) {
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	return nil
}

// Size implements nbd.Device.
func (d *Disk) Size() int64 { return d.cache.Size() }

// TryRead implements nbd.Device.
func (d *Disk) TryRead(p []byte, offset int64) bool {
	r := d.enter()
	defer r.leave()
	done := r.TryRead(p, offset)
	if done {
		d.history.Record(false, offset, int64(len(p)))
	}
	return done
}

// TryWrite implements nbd.Device.
func (d *Disk) TryWrite(p []byte, offset int64) bool {
	r := d.enter()
	defer r.leave()
	done := r.TryWrite(p, offset)
	if done {
		d.history.Record(true, offset, int64(len(p)))
	}
	return done
}

// TryFlush implements nbd.Device.
func (d *Disk) TryFlush() bool {
	r := d.enter()
	defer r.leave()
	return r.TryFlush()
}

// Read implements nbd.Device.
func (d *Disk) Read(ctx context.Context, p []byte, offset int64) error {
	r := d.enter()
	defer r.leave()
	d.history.Record(false, offset, int64(len(p)))
	err := r.Read(ctx, p, offset)
	if err != nil && !errors.Is(err, context.Canceled) {
		d.config.Observer.ReadFailed(fmt.Errorf("reading the disk at byte %d: %w", offset, err))
	}
	return err
}

// Write implements nbd.Device.
func (d *Disk) Write(ctx context.Context, p []byte, offset int64) error {
	r := d.enter()
	defer r.leave()
	d.history.Record(true, offset, int64(len(p)))
	return d.observeWrite(r.Write(ctx, p, offset))
}

// Zero implements nbd.Device.
func (d *Disk) Zero(ctx context.Context, offset, length int64) error {
	r := d.enter()
	defer r.leave()
	d.history.Record(true, offset, length)
	return d.observeWrite(r.Zero(ctx, offset, length))
}

// Provision implements nbd.Provisioner.
func (d *Disk) Provision(ctx context.Context, offset, length int64) error {
	if d.thin.Load() {
		return nil
	}
	return d.cache.Provision(ctx, offset, length)
}

// PromiseNothing is for a client that waits for room instead of failing, as our
// QEMU does. A guest that zeroes a disk larger than the store can then go on.
func (d *Disk) PromiseNothing() { d.thin.Store(true) }

func (d *Disk) observeWrite(err error) error {
	switch {
	case errors.Is(err, cache.ErrNoRoomToSave):
		d.config.Observer.SaveFailed(errors.New("the store is full, so the disk takes no more writes; " +
			"all earlier ones can still be saved. Stop, and make room with `transpart prune`"))
	case errors.Is(err, cache.ErrFull):
		d.config.Observer.SaveFailed(errors.New("the cache is full of writes that will be discarded, " +
			"so the disk takes no more. Start again, or use a larger cache"))
	case err != nil && !errors.Is(err, context.Canceled):
		d.config.Observer.SaveFailed(fmt.Errorf("writing to the cache: %w", err))
	}
	return err
}

// Flush implements nbd.Device.
func (d *Disk) Flush(ctx context.Context) error {
	r := d.enter()
	defer r.leave()
	return r.Flush(ctx)
}

// Extents implements nbd.Device.
func (d *Disk) Extents(ctx context.Context, offset, length int64, yield func(length int64, zero bool) bool) error {
	r := d.enter()
	defer r.leave()
	return r.Extents(ctx, offset, length, yield)
}
