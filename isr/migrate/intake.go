package migrate

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/isr/internal/link"
	"github.com/transpart/transpart/isr/machine"
	"github.com/transpart/transpart/isr/store"
)

// intake is the receiver's work before the switch.
type intake struct {
	*Arrival
	conn   *link.Conn
	shared []store.Change
	ready  bool

	memory  *os.File // QEMU reads the other end
	loading sync.WaitGroup
	errLoad error
}

// approach returns once the source has made the switch, with the connection on
// which it said so. With an error it may return a caller who is yet to be served.
func (a *Arrival) approach(ctx context.Context, c caller) (caller, error) {
	in := &intake{Arrival: a, conn: c.Conn}
	work, cancel := context.WithCancel(ctx)
	defer in.loading.Wait()
	defer cancel()
	defer in.endMemory()

	// A source that calls again has given this connection up, however alive it looks from here.
	var again caller
	var watching sync.WaitGroup
	watch, stopWatching := context.WithCancel(ctx)
	defer stopWatching()
	watching.Go(func() {
		if again = a.awaitSource(watch); again.Conn != nil || ctx.Err() != nil {
			c.Close()
		}
	})
	err := in.receive(work)
	switch {
	case err == nil:
	case in.ready && errors.Is(err, link.ErrBroken) && ctx.Err() == nil:
		a.receiver.notice("The link broke at the switch. Waiting for the source to say who runs the guest.")
		watching.Wait()
	case !errors.As(err, new(refusal)):
		refuse(c.Conn, err)
	}
	stopWatching()
	watching.Wait()
	if err == nil && again.Conn == nil {
		return c, nil
	}
	c.Close()
	if in.ready && again.kind == kindRejoin && again.hello.identity == a.hello.identity {
		return again, nil
	}
	return again, cmp.Or(err, errProtocol)
}

// awaitSource returns the next call of the same source, or none once ctx has ended. It turns others away.
func (a *Arrival) awaitSource(ctx context.Context) caller {
	for {
		c, err := a.receiver.nextCaller(ctx)
		if err != nil {
			return caller{}
		} else if c.hello.Source == a.hello.Source {
			return c
		}
		refuse(c.Conn, errBusy)
	}
}

// receive returns nil on kindGo.
func (in *intake) receive(ctx context.Context) error {
	if err := in.welcome(); err != nil {
		return err
	}
	for {
		kind, payload, err := in.conn.Receive()
		switch begun := in.gate != nil; {
		case err != nil:
		case kind == kindRefusal:
			err = refusal(payload)
		case kind == kindGo && in.ready:
			return nil
		case in.ready:
			err = unexpected(kind)
		case kind == kindOffer && !begun:
			err = in.answerOffers(payload)
		case kind == kindBegin && !begun && len(payload) == 8:
			err = in.begin(ctx, number(payload))
		case !begun:
			err = unexpected(kind)
		case kind == kindStale:
			var spans []span
			spans, err = parseSpans(payload, in.hello.Size)
			in.gate.markMissing(spans)
		case kind == kindMemory && in.hello.Guest != nil:
			err = in.loadMemory(ctx, payload)
		case kind == kindSwitch:
			err = in.getReady()
		default:
			err = in.apply(ctx, kind, payload, in.gate.put)
		}
		if err != nil {
			return err
		}
	}
}

func (in *intake) welcome() error {
	to := in.receiver.to
	switch {
	case in.hello.Size <= 0 || in.hello.Size > maxSize:
		return errProtocol
	case in.hello.Guest != nil && to.Socket != "":
		return errors.New("it takes a disk alone, but this is a running guest: start `transpart receive` without --socket")
	case to.Socket == "":
		err := machine.Check(in.state(), to.Machine)
		if cannot := new(machine.ResumeError); errors.As(err, &cannot) && cannot.CanEmulate {
			in.config.Emulate = true
		} else if err != nil {
			return err
		}
	}
	in.receiver.notice("Receiving a disk of %v from %v.", bytesize.Size(in.hello.Size), in.conn.Peer())
	return sendJSON(in.conn, kindWelcome, welcome{ChunkSize: to.Store.ChunkSize()})
}

func (in *intake) state() store.State {
	return store.State{Machine: in.hello.Machine, Disk: store.Image{Size: in.hello.Size}, Suspended: in.hello.Guest}
}

func (in *intake) answerOffers(payload []byte) error {
	st := in.receiver.to.Store
	offers, err := parseOffers(payload, (in.hello.Size+st.ChunkSize()-1)/st.ChunkSize())
	if err != nil || in.hello.ChunkSize != st.ChunkSize() {
		return errProtocol
	}
	taken := make([]byte, len(offers))
	for i, o := range offers {
		if o.hash != (store.Hash{}) && in.Session.Writer().Has(o.hash) {
			taken[i], in.shared = 1, append(in.shared, store.Change{Chunk: o.chunk, Hash: o.hash})
		}
	}
	return in.conn.Send(kindTaken, taken)
}

// begin opens a disk that has the shared chunks, and zeros elsewhere.
func (in *intake) begin(ctx context.Context, late int64) (err error) {
	to, state, writer := in.receiver.to, in.state(), in.Session.Writer()
	// After the switch it would be too late to find out, and how well it compresses is not known.
	if free, known := to.Store.Free(); known && free < late {
		return fmt.Errorf("its store has %v free, and %v would follow the guest: make room there, or use --mode pre",
			bytesize.Size(free), bytesize.Size(late))
	}
	state.Suspended = nil
	if state.Disk, err = writer.Update(ctx, state.Disk, in.shared); err != nil {
		return err
	}
	if variables := in.hello.Variables; len(variables) > 0 {
		if state.Variables, err = writer.WriteImage(ctx, bytes.NewReader(variables), int64(len(variables))); err != nil {
			return err
		}
	}
	if err := in.Session.Arrive(to.Cache, state); err != nil {
		return err
	}
	in.gate = &gate{Device: in.Session.Disk().Direct(), whole: in.whole, ask: make(chan struct{}, 1)}
	switch {
	case in.hello.Guest != nil:
		in.Guest, err = machine.PrepareArrival(ctx, in.Session, in.state(), in.config)
	case to.Socket == "":
		in.Guest, err = machine.Prepare(ctx, in.Session, in.config)
	}
	if err != nil {
		return err
	}
	return in.conn.Send(kindBegun, nil)
}

func (in *intake) getReady() error {
	if in.hello.Guest != nil && in.memory == nil {
		return unexpected(kindSwitch)
	}
	in.endMemory()
	if in.loading.Wait(); in.errLoad != nil {
		return in.errLoad
	}
	in.ready = true
	return in.conn.Send(kindReady, nil)
}

// apply hands the content of a kindData or kindZeros to write.
func (a *Arrival) apply(ctx context.Context, kind link.Kind, payload []byte, write func(context.Context, span, []byte) error) error {
	var spans []span
	var data []byte
	var err error
	switch kind {
	case kindData:
		spans = make([]span, 1)
		spans[0], data, err = parseData(payload, a.hello.Size)
	case kindZeros:
		spans, err = parseSpans(payload, a.hello.Size)
	default:
		err = unexpected(kind)
	}
	for _, s := range spans {
		if err == nil && s.outward(pageSize).within(span{0, a.hello.Size}) != s {
			err = errProtocol
		}
		if err == nil {
			err = write(ctx, s, data)
		}
	}
	return err
}
