package migrate

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/transpart/transpart/isr/internal/history"
	"github.com/transpart/transpart/isr/internal/schedule"
)

const (
	// A batch is what a miss may have to wait behind, so it is short on a slow link.
	batchTime    = 4 * time.Millisecond
	largestBatch = 1 << 20
	// headStart is the longest that a post-copy puts off its switch.
	headStart = 2 * time.Second
	// leftOver is the longest that it may take to send what a hybrid's first pass leaves out.
	leftOver = 250 * time.Millisecond
)

// sender sends the backlog in one scheduler's order. It is for one goroutine.
type sender struct {
	*departure
	scheduler *schedule.Scheduler
	seen      uint64 // of the disk's history
	accesses  []history.Access
	buffer    []byte
}

// newSender orders by the writes, as suits before the switch, or else by the reads.
func (d *departure) newSender(byWrites bool) *sender {
	config := schedule.Config{Goal: schedule.FewRemoteReads, Size: d.disk.Size(), BlockSize: d.blockSize, Data: d.data}
	if d.request.Order == Sequential {
		config.Goal = schedule.Sequential
	} else if byWrites {
		config.Goal = schedule.FewResends
	}
	s := &sender{departure: d}
	s.accesses, s.seen = d.disk.History().Since(0, nil)
	s.scheduler = schedule.New(config, s.accesses)
	return s
}

// learn takes in the guest's latest accesses, on whichever PC it runs.
func (s *sender) learn(p *peer) {
	s.accesses, s.seen = s.disk.History().Since(s.seen, s.accesses[:0])
	s.scheduler.Observe(s.accesses)
	for range len(p.reads) {
		s.scheduler.Observe(<-p.reads)
	}
}

// pass sends, once, each block that is now in the backlog.
func (s *sender) pass(ctx context.Context, p *peer) error {
	return s.passWhile(ctx, p, func() bool { return true })
}

// giveHeadStart sends the blocks that the guest reads most, for a moment.
// Without it, the guest would miss all of them in its first moments on the receiver.
func (s *sender) giveHeadStart(ctx context.Context, p *peer) error {
	all, _ := s.tracker.counts()
	end := time.Now().Add(headStart)
	return s.passWhile(ctx, p, func() bool {
		left, _ := s.tracker.counts()
		return s.scheduler.HotLeft() && time.Now().Before(end) && left > all-all/4
	})
}

// passButForHottest leaves the few blocks that are written most for after the
// switch. Much of them would change again before it, and be sent twice.
func (s *sender) passButForHottest(ctx context.Context, p *peer) error {
	all, _ := s.tracker.counts()
	return s.passWhile(ctx, p, func() bool { return !s.scheduler.OnlyHotLeft(min(all/32, s.meter.bytesIn(leftOver))) })
}

func (s *sender) passWhile(ctx context.Context, p *peer, more func() bool) error {
	s.scheduler.Begin(slices.Collect(blocksOf(s.tracker.backlogRuns(), s.blockSize)))
	for more() {
		began := time.Now()
		s.learn(p)
		runs, size := s.takeBatch()
		if size == 0 {
			break
		}
		if err := s.send(ctx, p, runs, false); err != nil {
			return err
		}
		s.meter.timed(size, began)
	}
	return context.Cause(ctx)
}

func (s *sender) takeBatch() (runs []span, size int64) {
	for limit := min(s.meter.bytesIn(batchTime), largestBatch); size == 0 || size+s.blockSize <= limit; {
		block, found := s.scheduler.Next()
		if !found {
			break
		}
		for _, run := range s.tracker.take(s.spanOf(block)) {
			runs, size = appendJoined(runs, run), size+run.length()
		}
	}
	return runs, size
}

// send reads and sends runs that were taken from the backlog.
func (s *sender) send(ctx context.Context, p *peer, runs []span, urgent bool) error {
	for _, run := range runs {
		for run.end = min(run.end, s.disk.Size()); run.length() > 0; run.start += largestBatch {
			if err := s.sendPiece(ctx, p, run.within(spanAt(run.start, largestBatch)), urgent); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *sender) sendPiece(ctx context.Context, p *peer, piece span, urgent bool) error {
	s.buffer = slices.Grow(appendNumber(s.buffer[:0], piece.start), int(piece.length()))[:8+piece.length()]
	data := s.buffer[8:]
	if err := s.tracker.Device.Read(ctx, data, piece.start); err != nil {
		return fmt.Errorf("reading the disk at byte %d: %w", piece.start, err)
	}
	if data[0] == 0 && bytes.Equal(data[1:], data[:len(data)-1]) {
		return sendSpans(p.Conn, kindZeros, []span{piece})
	}
	s.meter.sentDisk(piece)
	if urgent {
		return p.SendUrgent(ctx, kindData, s.buffer)
	}
	return p.SendBulk(ctx, kindData, s.buffer)
}

// answerFetches sends what the guest waits for, with the rest of its blocks.
// What is no longer in the backlog is on its way.
func (d *departure) answerFetches(ctx context.Context, p *peer) error {
	s := &sender{departure: d}
	for {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case spans := <-p.fetches:
			for _, wanted := range spans {
				if err := s.send(ctx, p, d.tracker.take(wanted.outward(d.blockSize)), true); err != nil {
					return err
				}
			}
		}
	}
}
