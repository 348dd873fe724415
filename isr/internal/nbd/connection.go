package nbd

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"sync"
	"syscall"

	"golang.org/x/sync/semaphore"
)

const (
	// inlineLimit is the largest read or write that the connection's own
	// goroutine tries. Larger ones gain from a second core.
	inlineLimit = 128 << 10
	maxWorkers  = 64
	maxExtents  = 1 << 16
)

// connection is the transmission phase. One goroutine reads requests and
// answers those that need no waiting; workers take the rest.
type connection struct {
	socket net.Conn
	in     *bufio.Reader
	device Device
	terms  terms

	batch   []byte // the reading goroutine's replies, not yet sent
	sending sync.Mutex

	jobs     chan job
	started  int
	workers  sync.WaitGroup
	inFlight *semaphore.Weighted // bytes that jobs hold
	buffers  bufferPool
}

type job struct {
	request
	buffer *buffer // nil unless the request carries data
}

func newConnection(socket net.Conn, in *bufio.Reader, device Device, agreed terms) *connection {
	return &connection{
		socket: socket, in: in, device: device, terms: agreed,
		batch:    make([]byte, headroom, headroom+2*(inlineLimit+maxReplyHeader))[headroom:],
		jobs:     make(chan job),
		inFlight: semaphore.NewWeighted(maxPayload),
	}
}

// run returns when the client has left and all that it asked for is done.
func (c *connection) run(ctx context.Context) {
	for c.next(ctx) == nil {
		if len(c.batch) >= inlineLimit {
			c.sendBatch()
		}
	}
	c.sendBatch()
	close(c.jobs)
	c.workers.Wait()
}

func (c *connection) next(ctx context.Context) error {
	header, err := c.take(requestSize)
	if err != nil {
		return err
	}
	r, ok := parseRequest(header)
	if !ok || r.command == cmdDisc {
		return io.EOF
	}
	if refusal := r.check(c.device.Size(), c.terms); refusal != 0 {
		if r.command == cmdWrite {
			c.sendBatch()
			_, err = io.CopyN(io.Discard, c.in, r.length)
		}
		c.batch = r.appendReply(c.batch, refusal, c.terms)
		return err
	}

	var payload []byte
	if r.command == cmdWrite && r.length <= inlineLimit {
		if payload, err = c.take(int(r.length)); err != nil {
			return err
		}
	}
	if c.tryInline(r, payload) {
		return nil
	}
	return c.handOver(ctx, r, payload)
}

// take returns the next bytes of the stream, valid until the next call.
func (c *connection) take(length int) ([]byte, error) {
	if c.in.Buffered() < length {
		c.sendBatch() // the client may be waiting for these before it sends more
	}
	data, err := c.in.Peek(length)
	if err == nil {
		_, err = c.in.Discard(length)
	}
	return data, err
}

func (c *connection) tryInline(r request, payload []byte) bool {
	reply := r.appendReply(c.batch, 0, c.terms)
	done := false
	switch {
	case r.command == cmdRead && r.length <= inlineLimit:
		start := len(reply)
		reply = reply[:start+int(r.length)]
		done = c.device.TryRead(reply[start:], r.offset)
	case payload != nil && r.flags&cmdFlagFUA == 0:
		done = c.device.TryWrite(payload, r.offset)
	case r.command == cmdFlush:
		done = c.device.TryFlush()
	}
	if done {
		c.batch = reply
	}
	return done
}

// handOver gives a request to a worker. A write's payload is still in the
// stream unless it is passed in.
func (c *connection) handOver(ctx context.Context, r request, payload []byte) error {
	c.sendBatch()
	next := job{request: r}
	if r.carriesData() {
		if err := c.inFlight.Acquire(ctx, r.length); err != nil {
			return err
		}
		next.buffer = c.buffers.get(r.length)
	}
	if payload != nil {
		copy(next.buffer.data(), payload)
	} else if r.command == cmdWrite {
		if _, err := io.ReadFull(c.in, next.buffer.data()); err != nil {
			return err
		}
	}
	select {
	case c.jobs <- next:
	default:
		if c.started < maxWorkers {
			c.started++
			c.workers.Go(func() { c.work(ctx) })
		}
		c.jobs <- next
	}
	return nil
}

func (c *connection) work(ctx context.Context) {
	scratch := make([]byte, 0, maxReplyHeader)
	for next := range c.jobs {
		reply, err := c.execute(ctx, next, scratch)
		if err != nil {
			reply = next.appendReply(scratch, errnoOf(err), c.terms)
		}
		c.send(reply)
		if next.buffer != nil {
			c.buffers.put(next.buffer)
			c.inFlight.Release(next.length)
		}
	}
}

// execute does a job and returns its reply, which may live in scratch.
func (c *connection) execute(ctx context.Context, j job, scratch []byte) (reply []byte, err error) {
	reply = j.appendReply(scratch, 0, c.terms)
	switch j.command {
	case cmdRead:
		return j.buffer.prefixed(reply), c.device.Read(ctx, j.buffer.data(), j.offset)
	case cmdBlockStatus:
		return c.blockStatus(ctx, j.request)
	case cmdWrite:
		err = c.device.Write(ctx, j.buffer.data(), j.offset)
	case cmdTrim, cmdWriteZeroes:
		err = c.device.Zero(ctx, j.offset, j.length)
		if thin, ok := c.device.(Provisioner); ok && err == nil && j.flags&cmdFlagNoHole != 0 {
			err = thin.Provision(ctx, j.offset, j.length)
		}
	}
	if err == nil && (j.command == cmdFlush || j.flags&cmdFlagFUA != 0) {
		err = c.device.Flush(ctx)
	}
	return reply, err
}

func (c *connection) blockStatus(ctx context.Context, r request) ([]byte, error) {
	type descriptor struct{ Length, Flags uint32 }
	limit := maxExtents
	if r.flags&cmdFlagReqOne != 0 {
		limit = 1
	}
	var found []descriptor
	err := c.device.Extents(ctx, r.offset, r.length, func(length int64, zero bool) bool {
		next := descriptor{Length: uint32(length)}
		if zero {
			next.Flags = stateHole | stateZero
		}
		if last := len(found) - 1; last >= 0 && found[last].Flags == next.Flags {
			found[last].Length += next.Length
			return true
		}
		if len(found) == limit {
			return false
		}
		found = append(found, next)
		return true
	})
	if err != nil {
		return nil, err
	}
	reply := r.appendChunkHeader(nil, replyTypeBlockStatus, int64(4+8*len(found)))
	return binary.Append(binary.BigEndian.AppendUint32(reply, allocationContextID), binary.BigEndian, found)
}

func (c *connection) sendBatch() {
	if len(c.batch) > 0 {
		c.send(c.batch)
		c.batch = c.batch[:0]
	}
}

func (c *connection) send(reply []byte) {
	c.sending.Lock()
	defer c.sending.Unlock()
	if _, err := c.socket.Write(reply); err != nil {
		_ = c.socket.Close() // which stops the reading goroutine too
	}
}

func errnoOf(err error) errno {
	switch {
	case errors.Is(err, syscall.ENOSPC):
		return errNoSpace
	case errors.Is(err, context.Canceled):
		return errShutdown
	}
	return errIO
}
