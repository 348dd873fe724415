package migrate

import (
	"bytes"
	"context"
	"sync"

	"github.com/transpart/transpart/isr/internal/history"
	"github.com/transpart/transpart/isr/internal/link"
)

// peer is the source's end of one connection.
type peer struct {
	*link.Conn
	// ctx ends with the reason why the connection is of no more use.
	ctx  context.Context
	fail context.CancelCauseFunc

	replies chan reply
	fetches chan []span
	reads   chan []history.Access
	reader  sync.WaitGroup
}

type reply struct {
	kind    link.Kind
	payload []byte
}

func newPeer(conn *link.Conn, diskSize int64) *peer {
	p := &peer{Conn: conn, replies: make(chan reply, 16), fetches: make(chan []span, 256), reads: make(chan []history.Access, 256)}
	p.ctx, p.fail = context.WithCancelCause(context.Background())
	p.reader.Go(func() {
		for p.ctx.Err() == nil {
			if err := p.dispatch(diskSize); err != nil {
				p.fail(err)
			}
		}
	})
	return p
}

func (p *peer) dispatch(diskSize int64) error {
	kind, payload, err := p.Receive()
	if err != nil {
		return err
	}
	switch kind {
	case kindRefusal:
		return refusal(payload)
	case kindAccesses:
		spans, err := parseSpans(payload, diskSize)
		select {
		case p.reads <- asReads(spans):
		default: // they are only a hint
		}
		return err
	case kindFetch:
		spans, err := parseSpans(payload, diskSize)
		select {
		case p.fetches <- spans:
		case <-p.ctx.Done():
		}
		return err
	}
	select {
	case p.replies <- reply{kind, bytes.Clone(payload)}:
	case <-p.ctx.Done():
	}
	return nil
}

// next returns the next reply, even if the connection has broken since.
func (p *peer) next(ctx context.Context) (reply, error) {
	select {
	case r := <-p.replies:
		return r, nil
	case <-ctx.Done():
	case <-p.ctx.Done():
		ctx = p.ctx
	}
	select {
	case r := <-p.replies:
		return r, nil
	default:
		return reply{}, context.Cause(ctx)
	}
}

func (p *peer) await(ctx context.Context, kind link.Kind) ([]byte, error) {
	r, err := p.next(ctx)
	if err == nil && r.kind != kind {
		err = unexpected(r.kind)
	}
	return r.payload, err
}

func (p *peer) ask(ctx context.Context, question link.Kind, payload []byte, answer link.Kind) ([]byte, error) {
	if err := p.Send(question, payload); err != nil {
		return nil, err
	}
	return p.await(ctx, answer)
}

// bound returns a context that also ends with the connection.
func (p *peer) bound(ctx context.Context) (context.Context, context.CancelCauseFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	context.AfterFunc(p.ctx, func() { cancel(context.Cause(p.ctx)) })
	return ctx, cancel
}

func (p *peer) close() {
	p.fail(link.ErrBroken)
	p.Close()
	p.reader.Wait()
}
