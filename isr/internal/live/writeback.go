package live

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/base/wait"
	"github.com/transpart/transpart/isr/internal/history"
	"github.com/transpart/transpart/isr/store"
)

const (
	// tick is how often write-back looks for chunks that have gone cold.
	tick = 250 * time.Millisecond
	// maxRetry is the longest rest after a failure.
	maxRetry = 10 * time.Second

	// bookkeeping is the room that a checkpoint needs beside its chunks.
	bookkeeping = 8 * bytesize.MiB
	// lowRoom is when the user hears that the store is filling up.
	lowRoom = 256 * bytesize.MiB
)

// earlyCount tells how well writing ahead of the coming checkpoint has gone.
type earlyCount struct{ written, rewrittenBefore int64 }

// run is the background half of saving. It keeps to one core.
func (s *saver) run(ctx context.Context) {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	var accesses []history.Access
	for last, retry := time.Now(), tick; ; {
		pressed := false
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-s.cache.Pressure():
			pressed = true
		}
		accesses, s.learned = s.history.Since(s.learned, accesses[:0])
		s.heat.Learn(accesses)
		s.measureRoom()

		var err error
		interval := s.config.Saving.Interval
		due := func() bool { return interval > 0 && time.Since(last) >= interval && !s.partial.Load() }
		if pressed || due() {
			began := time.Now()
			if err = s.inLane(ctx, func() error { return s.checkpoint(ctx, 1) }); err == nil {
				last = began
			}
		} else if !s.config.Saving.Late {
			err = s.writeCold(ctx, due)
		}
		if err == nil || ctx.Err() != nil {
			retry = tick
			continue
		}
		s.config.Observer.SaveFailed(fmt.Errorf("saving in the background failed, and will be tried again: %w", err))
		_ = wait.Sleep(ctx, retry)
		retry = min(2*retry, maxRetry)
	}
}

// writeCold puts chunks that are done with into the store ahead of the
// checkpoint. It goes on for one tick, so that its view of heat stays fresh,
// and the next tick is then already due.
func (s *saver) writeCold(ctx context.Context, due func() bool) error {
	began := time.Now()
	for batch := range slices.Chunk(s.heat.Cold(s.cache.Unstaged(), s.history.Now()), batchChunks) {
		if err := s.cache.Yield(ctx); err != nil {
			return err
		}
		stop := false
		err := s.inLane(ctx, func() error {
			if stop = s.wasteful(); stop {
				return nil
			}
			s.early.written += int64(len(batch))
			err := s.cache.Stage(ctx, batch, s.sink(ctx))
			if err != nil {
				s.cache.Unstage()
			}
			return err
		})
		if err != nil || stop || due() || len(s.cache.Pressure()) > 0 || time.Since(began) > tick {
			return err
		}
	}
	return nil
}

// wasteful reports that too much of what was written early has changed again.
// The rest then waits for the checkpoint, which writes each chunk once. The
// allowance grows with what is unsaved, so that a bad start is not final.
func (s *saver) wasteful() bool {
	stats := s.cache.Stats()
	unsaved := stats.Unsaved / s.config.Store.ChunkSize()
	return stats.Rewritten-s.early.rewrittenBefore > (s.early.written+unsaved)/20+4
}

// Reserve keeps room in the store for what Save will add to the disk.
func (d *Disk) Reserve(bytes int64) {
	if d.saver != nil {
		d.saver.reserve.Store(bytes)
		d.saver.writer.Reserve(bytes)
		d.saver.measureRoom()
	}
}

// Room returns how much the store can take beside a reserve.
func Room(st *store.Store, reserve int64) (room int64, known bool) {
	free, known := st.Free()
	// A chunk that does not compress grows a little.
	return (free-reserve)/100*99 - min(bookkeeping, free/4), known
}

// measureRoom lets no more be unsaved than the store could take uncompressed.
func (s *saver) measureRoom() {
	room, known := Room(s.config.Store, s.reserve.Load())
	if !known {
		return
	}
	s.cache.SetRoomToSave(room)
	if room > 2*lowRoom {
		s.warned.Store(false)
	} else if room < lowRoom && !s.warned.Swap(true) {
		s.config.Observer.NearlyFull(max(room, 0))
	}
}
