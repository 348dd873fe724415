package nbd

import (
	"math/bits"
	"sync"
)

// headroom is what a buffer keeps free before its payload. It exceeds a reply's
// header because large buffers start on a page, and AMD's Zen 3 processors copy
// much slower to a place a few bytes past the start of one (glibc bug 30994).
const headroom = 64

// buffer holds a payload, with room before it for a reply's header.
type buffer struct{ bytes []byte }

func (b *buffer) data() []byte { return b.bytes[headroom:] }

// prefixed returns the header and the payload in one piece.
func (b *buffer) prefixed(header []byte) []byte {
	whole := b.bytes[headroom-len(header):]
	copy(whole, header)
	return whole
}

// bufferPool recycles buffers by the power of two that holds their payload.
type bufferPool [26]sync.Pool

func sizeClass(length int64) int { return bits.Len64(uint64(length - 1)) }

func (p *bufferPool) get(length int64) *buffer {
	class := sizeClass(length)
	b, ok := p[class].Get().(*buffer)
	if !ok {
		b = &buffer{make([]byte, headroom+1<<class)}
	}
	b.bytes = b.bytes[:headroom+length]
	return b
}

func (p *bufferPool) put(b *buffer) { p[sizeClass(int64(len(b.data())))].Put(b) }
