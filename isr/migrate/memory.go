package migrate

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/transpart/transpart/internal/base/wait"
	"github.com/transpart/transpart/isr/internal/qemu"
)

// sendMemory relays QEMU's own migration, and returns with the guest paused.
func (d *departure) sendMemory(ctx context.Context, p *peer, writes *sender) error {
	ours, theirs, err := qemu.SocketPair()
	if err != nil {
		return err
	}
	defer ours.Close()
	d.meter.enter(Memory)
	group, ctx := errgroup.WithContext(ctx)
	defer context.AfterFunc(ctx, func() { ours.Close() })()
	paused := make(chan struct{})
	group.Go(func() (err error) {
		d.paused, err = d.source.guest.Depart(ctx, theirs)
		// The stream ends when QEMU closes its copy.
		if theirs.Close(); err != nil {
			return err
		}
		d.notePause()
		close(paused)
		return d.paused.Finish(ctx)
	})
	group.Go(func() error { return d.relay(ctx, p, ours) })
	group.Go(func() error {
		err := d.keepUp(ctx, p, writes, paused)
		if err != nil {
			d.tracker.release() // QEMU may be waiting for a throttled write
		}
		return err
	})
	defer d.meter.expectMemory(0)
	return group.Wait()
}

func (d *departure) relay(ctx context.Context, p *peer, stream *os.File) error {
	buffer := make([]byte, 128<<10)
	for {
		began := time.Now()
		n, err := stream.Read(buffer)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err == nil {
			err = p.SendBulk(ctx, kindMemory, buffer[:n])
		}
		if err != nil {
			return cmp.Or(context.Cause(ctx), err)
		}
		d.meter.sentMemory(int64(n))
		d.meter.timed(int64(n), began)
	}
}

// keepUp keeps a pre-copy's backlog small while memory is sent.
func (d *departure) keepUp(ctx context.Context, p *peer, writes *sender, until <-chan struct{}) error {
	for d.isPre() && !wait.Closed(until) {
		if d.throttle() {
			if err := writes.pass(ctx, p); err != nil {
				return err
			}
			continue
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-until:
		case <-time.After(2 * time.Millisecond):
		}
	}
	return nil
}

// loadMemory starts QEMU at the stream's first part, when the disk's first sector is here.
func (in *intake) loadMemory(ctx context.Context, part []byte) error {
	if in.memory == nil {
		ours, theirs, err := qemu.SocketPair()
		if err != nil {
			return err
		}
		in.memory = ours
		in.loading.Go(func() {
			in.errLoad = in.Guest.Arrive(ctx, in.receiver.to.Cache, theirs)
			// Closing both ends a write that waits for a QEMU that will read no more.
			theirs.Close()
			ours.Close()
		})
	}
	if _, err := in.memory.Write(part); err != nil {
		// QEMU may have all that it needs before the stream's end, so only its verdict counts.
		in.loading.Wait()
		return in.errLoad
	}
	return nil
}

func (in *intake) endMemory() {
	if in.memory != nil {
		in.memory.Close()
	}
}
