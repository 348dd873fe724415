package store

import (
	"bytes"
	"runtime"
	"sync"

	"github.com/klauspost/compress/zstd"
	"github.com/zeebo/blake3"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/keyring"
)

// A blob is a chunk or a tree node as it lies in a pack: a byte that says how
// it is encoded, then the content, both sealed.
const (
	encodedRaw  = 0
	encodedZstd = 1
)

const maxChunkSize = 1 << 20

// zeros is never written to.
var zeros [maxChunkSize]byte

func isZero(data []byte) bool { return bytes.Equal(data, zeros[:len(data)]) }

// The hash covers the content, so zstd's own checksum is left out.
var compressor = sync.OnceValue(func() *zstd.Encoder {
	encoder, err := zstd.NewWriter(nil, zstd.WithEncoderCRC(false), zstd.WithWindowSize(maxChunkSize),
		zstd.WithEncoderConcurrency(workers()), zstd.WithLowerEncoderMem(true))
	if err != nil {
		panic(err) // the options are constant
	}
	return encoder
})

var decompressor = sync.OnceValue(func() *zstd.Decoder {
	decoder, err := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(8*backend.MaxObjectSize), zstd.WithDecoderConcurrency(workers()+2))
	if err != nil {
		panic(err) // the options are constant
	}
	return decoder
})

// workers is how many goroutines share work that needs only the CPU.
func workers() int { return min(runtime.GOMAXPROCS(0), 16) }

// buffers holds scratch space of any size.
var buffers = sync.Pool{New: func() any { return new([]byte) }}

func getBuffer(size int) *[]byte {
	buffer := buffers.Get().(*[]byte)
	if cap(*buffer) < size {
		*buffer = make([]byte, size)
	}
	*buffer = (*buffer)[:size]
	return buffer
}

func sum(content []byte) Hash {
	if isZero(content) {
		return Hash{}
	}
	return blake3.Sum256(content)
}

// Sum returns the hash that a chunk has in this store. A short one is padded with zeros.
func (s *Store) Sum(chunk []byte) Hash { return sum(s.padded(chunk)) }

func (s *Store) padded(chunk []byte) []byte {
	if missing := int(s.chunkSize) - len(chunk); missing > 0 {
		return append(chunk[:len(chunk):len(chunk)], zeros[:missing]...)
	}
	return chunk
}

// sealBlob appends the blob for content to dst.
func (s *Store) sealBlob(dst, content []byte) []byte {
	scratch := getBuffer(len(content) + 1024)
	defer buffers.Put(scratch)
	encoded := compressor().EncodeAll(content, append((*scratch)[:0], encodedZstd))
	if len(encoded) > len(content) {
		encoded = append(append(encoded[:0], encodedRaw), content...)
	}
	return s.keys.Load().Seal(dst, keyring.Blob, encoded)
}

// opened is a blob after decryption.
type opened struct {
	encoded []byte
	content []byte
}

// blobScratch is the scratch space that openBlob needs.
func (s *Store) blobScratch() *[]byte { return getBuffer(2*int(s.chunkSize) + 128) }

// openBlob decrypts and decompresses into scratch. The caller checks the hash.
func (s *Store) openBlob(scratch, sealed []byte) (opened, bool) {
	half := len(scratch) / 2
	encoded, err := s.keys.Load().Open(scratch[:0:half], keyring.Blob, sealed)
	if err != nil || len(encoded) == 0 {
		return opened{}, false
	}
	content := encoded[1:]
	if encoded[0] == encodedZstd {
		content, err = decompressor().DecodeAll(content, scratch[half:half])
	}
	sized := int64(len(content)) == s.chunkSize || len(content) == nodeSize
	return opened{encoded, content}, err == nil && encoded[0] <= encodedZstd && sized
}
