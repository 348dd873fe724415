// Package link is the connection between the two PCs of a migration:
// compressed messages over TLS 1.3, with heartbeats and pacing.
//
// Both ends authenticate with Ed25519 keys that they derive from a passphrase
// and the listener's salt. The end that dials is the TLS server, which proves
// itself first, so a stranger who connects to the listener gets nothing to test
// guesses against.
package link

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/klauspost/compress/s2"
)

// Kind tells messages apart. It is between 1 and 63.
type Kind byte

// heartbeat carries the count of bulk frames that were dealt with.
const heartbeat Kind = 0

// A frame is a byte of kind and flags, four bytes of length, and the payload.
const (
	bulkFlag   = 0x40
	packedFlag = 0x80
	headerSize = 5

	// MaxMessage bounds a payload, packed or not.
	MaxMessage = 8 << 20

	// silence is how long a peer may say nothing before the link counts as cut.
	silence = 15 * time.Second
	pulse   = time.Second
)

// ErrBroken wraps every failure of the connection itself.
var ErrBroken = errors.New("the connection broke")

// Conn may be sent on by many goroutines. One must keep calling Receive.
type Conn struct {
	raw     net.Conn
	reader  *bufio.Reader
	flow    flow
	sent    atomic.Int64
	closed  context.Context
	close   context.CancelFunc
	beating sync.WaitGroup

	writing sync.Mutex
	writer  io.Writer

	frame, unpacked []byte
	handling        bool // the message last returned was bulk
	handled         atomic.Uint64
	acknowledge     chan struct{}
}

func newConn(secured io.ReadWriter, raw net.Conn) *Conn {
	c := &Conn{raw: raw, reader: bufio.NewReader(secured), writer: secured, acknowledge: make(chan struct{}, 1)}
	c.flow.window, c.flow.changed = smallestWindow, make(chan struct{})
	c.closed, c.close = context.WithCancel(context.Background())
	c.beating.Go(c.beat)
	return c
}

func (c *Conn) beat() {
	ticker := time.NewTicker(pulse)
	defer ticker.Stop()
	for {
		select {
		case <-c.closed.Done():
			return
		case <-ticker.C:
		case <-c.acknowledge:
		}
		if c.write(encode(nil, heartbeat, binary.BigEndian.AppendUint64(nil, c.handled.Load()))) != nil {
			return
		}
	}
}

// Close cuts the connection, and so ends every call that waits on it.
func (c *Conn) Close() {
	c.close()
	c.raw.Close()
	c.beating.Wait()
}

// Peer is the other end's address.
func (c *Conn) Peer() net.Addr { return c.raw.RemoteAddr() }

// Sent returns the bytes of all frames sent so far, after compression.
func (c *Conn) Sent() int64 { return c.sent.Load() }

// Limit caps what SendBulk and SendUrgent send, in bytes a second. Call it before them.
func (c *Conn) Limit(rate int64) { c.flow.rate = rate }

var frames = sync.Pool{New: func() any { return new([]byte) }}

func encode(frame []byte, kind Kind, payload []byte) []byte {
	frame = slices.Grow(frame[:0], headerSize+s2.MaxEncodedLen(len(payload)))[:headerSize]
	frame[0] = byte(kind)
	if packed := s2.Encode(frame[headerSize:cap(frame)], payload); len(packed) < len(payload) {
		frame[0] |= packedFlag
		frame = frame[:headerSize+len(packed)]
	} else {
		frame = append(frame, payload...)
	}
	binary.BigEndian.PutUint32(frame[1:], uint32(len(frame)-headerSize))
	return frame
}

// Send sends a short message at once.
func (c *Conn) Send(kind Kind, payload []byte) error { return c.write(encode(nil, kind, payload)) }

// SendBulk waits until the message will delay others but little.
func (c *Conn) SendBulk(ctx context.Context, kind Kind, payload []byte) error {
	return c.sendPaced(ctx, kind, payload, false)
}

// SendUrgent goes ahead of all that waits in SendBulk, but keeps to the limit.
func (c *Conn) SendUrgent(ctx context.Context, kind Kind, payload []byte) error {
	return c.sendPaced(ctx, kind, payload, true)
}

func (c *Conn) sendPaced(ctx context.Context, kind Kind, payload []byte, urgent bool) error {
	frame := frames.Get().(*[]byte)
	defer frames.Put(frame)
	*frame = encode(*frame, kind|bulkFlag, payload)
	if err := c.flow.admit(ctx, c.closed.Done(), int64(len(*frame)), urgent); err != nil {
		return err
	}
	return c.write(*frame)
}

func (c *Conn) write(frame []byte) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	if _, err := c.writer.Write(frame); err != nil {
		return broken(err)
	}
	c.sent.Add(int64(len(frame)))
	return nil
}

// Receive returns the next message, which is valid until the next call. That
// call also tells the sender that the message has been dealt with.
func (c *Conn) Receive() (Kind, []byte, error) {
	if c.handling {
		c.handling = false
		c.handled.Add(1)
		select {
		case c.acknowledge <- struct{}{}:
		default:
		}
	}
	for {
		first, payload, err := c.readFrame()
		if err != nil {
			c.close()
			c.raw.Close()
			return 0, nil, broken(err)
		}
		if kind := Kind(first &^ (bulkFlag | packedFlag)); kind != heartbeat {
			c.handling = first&bulkFlag != 0
			return kind, payload, nil
		}
		if len(payload) == 8 {
			c.flow.acknowledged(binary.BigEndian.Uint64(payload))
		}
	}
}

// patientReader makes the time-out one of silence, however slowly a frame comes in.
type patientReader struct{ *Conn }

func (r patientReader) Read(p []byte) (int, error) {
	if err := r.raw.SetReadDeadline(time.Now().Add(silence)); err != nil {
		return 0, err
	}
	return r.reader.Read(p)
}

func (c *Conn) readFrame() (first byte, payload []byte, err error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(patientReader{c}, header[:]); err != nil {
		return 0, nil, err
	}
	length := int(binary.BigEndian.Uint32(header[1:]))
	if length > MaxMessage {
		return 0, nil, fmt.Errorf("a message of %d bytes is too long", length)
	}
	c.frame = slices.Grow(c.frame[:0], length)[:length]
	if _, err := io.ReadFull(patientReader{c}, c.frame); err != nil || header[0]&packedFlag == 0 {
		return header[0], c.frame, err
	}
	if length, err = s2.DecodedLen(c.frame); err != nil || length > MaxMessage {
		return 0, nil, errors.New("a packed message is damaged or too long")
	}
	c.unpacked, err = s2.Decode(c.unpacked[:cap(c.unpacked)], c.frame)
	return header[0], c.unpacked, err
}

func broken(err error) error {
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return fmt.Errorf("%w: the other PC was silent for %v", ErrBroken, silence)
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("%w: it was closed from the other side", ErrBroken)
	}
	return fmt.Errorf("%w: %w", ErrBroken, err)
}
