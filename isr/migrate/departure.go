package migrate

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/transpart/transpart/internal/base/wait"
	"github.com/transpart/transpart/isr/internal/link"
	"github.com/transpart/transpart/isr/internal/live"
	"github.com/transpart/transpart/isr/machine"
	"github.com/transpart/transpart/isr/store"
)

// lastSend is how long sending the disk's last changes may keep the guest paused.
const lastSend = 30 * time.Millisecond

// departure is one attempt to move a session.
type departure struct {
	source  *Source
	request Request
	id      identity
	dialer  link.Dialer

	disk      *live.Disk
	blockSize int64
	tracker   *tracker
	meter     meter
	data      []int64 // the blocks that were not zeros at the start
	pausedAt  time.Time
	paused    *machine.Departure // the guest, once it is

	// ctx governs all before the switch, and patient the waiting for a link after it.
	ctx, patient context.Context
	cancel       context.CancelCauseFunc
	losePatience context.CancelFunc

	done    chan struct{}
	summary Summary
	err     error
}

func newDeparture(s *Source, request Request) *departure {
	disk := s.session.Disk()
	d := &departure{
		source: s, request: request, id: identity{s.id, rand.Text()},
		dialer: link.Dialer{Address: request.To, Passphrase: request.Passphrase},
		disk:   disk, blockSize: s.session.Store().ChunkSize(), tracker: &tracker{Device: disk.Direct()},
		meter: meter{newPhase: make(chan struct{}, 1)}, done: make(chan struct{}),
	}
	d.ctx, d.cancel = context.WithCancelCause(context.Background())
	d.patient, d.losePatience = context.WithCancel(context.Background())
	return d
}

func (d *departure) progress() Progress {
	backlog, _ := d.tracker.counts()
	return d.meter.progress(backlog)
}

func (d *departure) run() {
	defer close(d.done)
	defer d.losePatience()
	defer d.cancel(nil)
	began := time.Now()
	if d.err = d.move(); d.err != nil && !wait.Closed(d.source.moved) {
		d.err = fmt.Errorf("%w. Nothing has moved", d.err)
	}
	d.summary = d.meter.counts
	d.summary.Seconds = time.Since(began).Seconds()
	_, d.summary.ThrottledWrites = d.tracker.counts()
}

func (d *departure) move() error {
	p, err := d.connect(d.ctx)
	switch {
	case errors.Is(err, ErrWrongPassphrase):
		return fmt.Errorf("%s refused: %w; give both the same", d.request.To, err)
	case err != nil:
		return fmt.Errorf("cannot reach %s: %w; start `transpart receive` there first, and check the address", d.request.To, err)
	}
	ctx, cancel := p.bound(d.ctx)
	defer cancel(nil)
	order, err := d.approach(ctx, p)
	if err == nil {
		err = d.source.commit(ctx)
	}
	if err != nil {
		return d.turnBack(p, err)
	}
	return d.leave(p, order)
}

func (d *departure) connect(ctx context.Context) (*peer, error) {
	conn, err := d.dialer.Dial(ctx)
	if err != nil {
		return nil, err
	}
	conn.Limit(d.request.Rate)
	return newPeer(conn, d.disk.Size()), nil
}

func (d *departure) disconnect(p *peer) {
	p.close()
	d.meter.update(func(s *Summary) { s.Bytes += p.Sent() })
}

// turnBack lets the session go on here.
func (d *departure) turnBack(p *peer, cause error) error {
	d.tracker.release()
	var err error
	if d.paused != nil {
		err = d.paused.Stay(context.Background())
	}
	err = errors.Join(err, d.disk.Intercept(context.Background(), d.disk.Direct()))
	if d.ctx.Err() != nil {
		cause = context.Cause(d.ctx)
	}
	// A receiver that hears this need not wait to see whether the switch was made.
	// It then hangs up; and one that gave up itself has said why before it did.
	timer := time.AfterFunc(2*time.Second, p.Close)
	defer timer.Stop()
	_ = p.Send(kindRefusal, []byte(cause.Error()))
	<-p.ctx.Done()
	if theirs := context.Cause(p.ctx); errors.As(theirs, new(refusal)) || errors.Is(cause, link.ErrBroken) || errors.Is(cause, context.Canceled) {
		cause = theirs
	}
	d.disconnect(p)
	return errors.Join(cause, err)
}

// approach does all that comes before the switch. It returns with the guest
// stopped and the receiver ready, and with the order for what is left.
func (d *departure) approach(ctx context.Context, p *peer) (*sender, error) {
	chunkSize, err := d.greet(ctx, p)
	if err != nil {
		return nil, err
	}
	d.meter.enter(Comparing)
	d.disk.EndProfile()
	if err := errors.Join(d.disk.Intercept(ctx, d.tracker), d.survey(ctx)); err != nil {
		return nil, err
	}
	if chunkSize == d.blockSize {
		if err := d.offerAll(ctx, p); err != nil {
			return nil, err
		}
	}
	var late int64
	if d.request.Mode == Post {
		late, _ = d.tracker.counts()
	}
	if _, err := p.ask(ctx, kindBegin, appendNumber(nil, late), kindBegun); err != nil {
		return nil, err
	}
	ahead := d.newSender(d.request.Mode != Post)
	if err := d.copyAhead(ctx, p, ahead); err != nil {
		return nil, err
	}
	var after *sender
	switch d.request.Mode {
	case Post:
		after = ahead
	case Hybrid:
		after = d.newSender(false)
	}
	if err := d.stop(ctx, p, ahead); err != nil {
		return nil, err
	}
	if d.isPre() {
		err = ahead.pass(ctx, p)
	} else {
		err = d.tell(p)
	}
	if err == nil {
		_, err = p.ask(ctx, kindSwitch, nil, kindReady)
	}
	return after, err
}

func (d *departure) isPre() bool { return d.request.Mode != Post && d.request.Mode != Hybrid }

// greet returns the chunk size of the receiver's store.
func (d *departure) greet(ctx context.Context, p *peer) (int64, error) {
	state := d.source.session.Version().State
	message := hello{identity: d.id, Name: d.source.session.Version().Name, Size: d.disk.Size(), ChunkSize: d.blockSize, Machine: state.Machine}
	if guest := d.source.guest; guest != nil {
		running := guest.Running()
		message.Machine, message.Guest = running.Machine, running.Suspended
		d.meter.expectMemory(guest.MemoryInUse())
	}
	message.Variables = make([]byte, state.Variables.Size)
	if err := d.source.session.Store().ReadImage(ctx, state.Variables, byteWriter(message.Variables)); err != nil {
		return 0, fmt.Errorf("reading the UEFI variables: %w", err)
	}
	if err := sendJSON(p.Conn, kindHello, message); err != nil {
		return 0, err
	}
	payload, err := p.await(ctx, kindWelcome)
	var answer welcome
	if err == nil && json.Unmarshal(payload, &answer) != nil {
		err = errProtocol
	}
	return answer.ChunkSize, err
}

// byteWriter takes writes that lie inside it.
type byteWriter []byte

func (b byteWriter) WriteAt(p []byte, offset int64) (int, error) { return copy(b[offset:], p), nil }

// survey puts all that is not zeros into the backlog.
func (d *departure) survey(ctx context.Context) error {
	var offset int64
	err := d.tracker.Device.Extents(ctx, 0, d.disk.Size(), func(length int64, zero bool) bool {
		if !zero {
			d.tracker.lack(spanAt(offset, length))
		}
		offset += length
		return ctx.Err() == nil
	})
	d.data = slices.Collect(blocksOf(d.tracker.backlogRuns(), d.blockSize))
	return errors.Join(err, context.Cause(ctx))
}

// offerAll leaves in the backlog what the receiver's store does not have.
func (d *departure) offerAll(ctx context.Context, p *peer) error {
	buffer := make([]byte, d.blockSize)
	for blocks := range slices.Chunk(d.data, offersPerMessage) {
		var payload []byte
		for _, block := range blocks {
			d.tracker.take(d.spanOf(block))
			hash, err := d.hashOf(ctx, block, buffer)
			if err != nil {
				return fmt.Errorf("reading the disk: %w", err)
			}
			payload = offer{block, hash}.appendTo(payload)
		}
		taken, err := p.ask(ctx, kindOffer, payload, kindTaken)
		if err != nil {
			return err
		} else if len(taken) != len(blocks) {
			return errProtocol
		}
		for i, block := range blocks {
			if taken[i] == 0 {
				d.tracker.lack(d.spanOf(block))
			}
		}
		d.meter.update(func(s *Summary) { s.SharedBytes += int64(bytes.Count(taken, []byte{1})) * d.blockSize })
	}
	return nil
}

func (d *departure) spanOf(block int64) span {
	return spanAt(block*d.blockSize, d.blockSize).within(span{0, d.disk.Size()})
}

func (d *departure) hashOf(ctx context.Context, block int64, buffer []byte) (store.Hash, error) {
	if hash, clean, err := d.disk.Stored(ctx, block); clean || err != nil {
		return hash, err
	}
	s := d.spanOf(block)
	clear(buffer[s.length():])
	err := d.tracker.Device.Read(ctx, buffer[:s.length()], s.start)
	return d.source.session.Store().Sum(buffer), err
}

// copyAhead sends as much of the disk as the mode wants sent while the guest runs.
func (d *departure) copyAhead(ctx context.Context, p *peer, ahead *sender) error {
	d.meter.enter(Copying)
	if !d.isPre() {
		// QEMU looks at the partition table as it starts.
		if err := ahead.send(ctx, p, d.tracker.take(spanAt(0, pageSize)), false); err != nil {
			return err
		}
		if d.request.Mode == Post {
			return ahead.giveHeadStart(ctx, p)
		}
		return ahead.passButForHottest(ctx, p)
	}
	if err := ahead.pass(ctx, p); err != nil {
		return err
	}
	d.meter.enter(Converging)
	for more := d.throttle(); more; more = d.throttle() {
		if err := ahead.pass(ctx, p); err != nil {
			return err
		}
	}
	return nil
}

// throttle slows the guest's writes as needed, and reports whether more is left
// than can be sent during the pause.
func (d *departure) throttle() bool {
	return d.tracker.throttle(max(d.meter.bytesIn(lastSend), pageSize))
}

// tell brings the receiver's list of what it lacks up to date.
func (d *departure) tell(p *peer) error {
	return sendSpans(p.Conn, kindStale, clip(d.tracker.takeUntold(), d.disk.Size()))
}

// stop sends the guest's memory, if there is a guest, and then holds the disk still.
func (d *departure) stop(ctx context.Context, p *peer, writes *sender) error {
	if !d.isPre() {
		if err := d.tell(p); err != nil {
			return err
		}
	}
	if d.source.guest == nil {
		d.notePause()
	} else if err := d.sendMemory(ctx, p, writes); err != nil {
		return err
	}
	return d.tracker.hold(ctx)
}

func (d *departure) notePause() {
	d.pausedAt = time.Now()
	d.meter.enter(Switching)
}
