package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/isr/internal/keyring"
)

// batchChunks is how many chunks one goroutine handles at a time.
const batchChunks = 16

// Sparse is a source for WriteImage that knows where its zeros are.
type Sparse interface {
	io.ReaderAt
	// NextData returns the first range at or after offset that may hold
	// something other than zeros, or io.EOF.
	NextData(offset int64) (start, end int64, err error)
}

// SparseFile finds the holes of a file or device.
type SparseFile struct{ *os.File }

// NextData implements Sparse.
func (f SparseFile) NextData(offset int64) (start, end int64, err error) {
	start, err = f.Seek(offset, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		return 0, 0, io.EOF
	}
	if err == nil {
		end, err = f.Seek(start, unix.SEEK_HOLE)
	}
	if err != nil || end <= start {
		return offset, MaxImageSize, nil //nolint:nilerr // what cannot tell its holes has none
	}
	return start, end, nil
}

// batch is a run of chunks on its way into the store.
type batch struct {
	first  int64
	hashes []Hash
	sealed [][]byte // nil for a chunk that the store has
	buffer *[]byte
	ready  chan struct{}
}

// WriteImage stores size bytes of r, using all cores. It skips the holes of an
// *os.File or a Sparse, and may use the room that Reserve keeps.
func (w *Writer) WriteImage(ctx context.Context, r io.ReaderAt, size int64) (Image, error) {
	if err := checkSize(size); err != nil {
		return Image{}, err
	}
	if file, ok := r.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && info.Size() < size {
			return Image{}, fmt.Errorf("%s ends after %d of %d bytes: %w", file.Name(), info.Size(), size, io.ErrUnexpectedEOF)
		}
		r = SparseFile{file}
	}
	w.mu.RLock()
	defer w.mu.RUnlock()
	// Batches are prepared in any order but packed in the image's, so that
	// neighbours on the disk are neighbours in a pack.
	inOrder, toPrepare := make(chan *batch, 4*workers()), make(chan *batch, 4*workers())
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		defer close(inOrder)
		defer close(toPrepare)
		return w.planBatches(r, size, func(b *batch) error {
			for _, queue := range []chan *batch{inOrder, toPrepare} {
				select {
				case queue <- b:
				case <-ctx.Done():
					return context.Cause(ctx)
				}
			}
			return nil
		})
	})
	for range workers() {
		group.Go(func() error {
			plain := make([]byte, batchChunks*w.store.chunkSize)
			for b := range toPrepare {
				if err := w.prepare(b, r, size, plain); err != nil {
					return err
				}
			}
			return nil
		})
	}
	image := Image{Size: size}
	group.Go(func() (err error) {
		image.Root, err = w.packBatches(ctx, inOrder, w.store.top(image))
		return err
	})
	if err := group.Wait(); err != nil {
		return Image{}, err
	}
	return image, nil
}

func (w *Writer) planBatches(r io.ReaderAt, size int64, emit func(*batch) error) error {
	chunkSize := w.store.chunkSize
	for next := int64(0); next*chunkSize < size; {
		start, end := next*chunkSize, size
		if sparse, ok := r.(Sparse); ok {
			var err error
			if start, end, err = sparse.NextData(start); errors.Is(err, io.EOF) || err == nil && start >= size {
				return nil
			} else if err != nil {
				return err
			}
		}
		next = max(next, start/chunkSize)
		for stop := max(next+1, w.store.chunks(Image{Size: min(end, size)})); next < stop; {
			count := min(batchChunks, stop-next)
			if err := emit(&batch{first: next, hashes: make([]Hash, count), sealed: make([][]byte, count), ready: make(chan struct{})}); err != nil {
				return err
			}
			next += count
		}
	}
	return nil
}

func (w *Writer) prepare(b *batch, r io.ReaderAt, size int64, plain []byte) error {
	chunkSize := w.store.chunkSize
	offset := b.first * chunkSize
	length := min(int64(len(b.hashes))*chunkSize, size-offset)
	if n, err := r.ReadAt(plain[:length], offset); int64(n) < length {
		if err == nil || errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return fmt.Errorf("reading the image at byte %d: %w", offset+int64(n), err)
	}
	clear(plain[length : int64(len(b.hashes))*chunkSize])
	b.buffer = getBuffer(batchChunks * (int(chunkSize) + 1 + keyring.Overhead))
	sealed := (*b.buffer)[:0]
	for i := range b.hashes {
		chunk := plain[int64(i)*chunkSize:][:chunkSize]
		if b.hashes[i] = sum(chunk); !w.packer.has(b.hashes[i]) {
			start := len(sealed)
			sealed = w.store.sealBlob(sealed, chunk)
			b.sealed[i] = sealed[start:]
		}
	}
	close(b.ready)
	return nil
}

func (w *Writer) packBatches(ctx context.Context, batches <-chan *batch, top subtree) (root Hash, err error) {
	// The tree is written in large steps, which keeps its nodes together.
	const changesPerStep = 1 << 16
	var changes []Change
	for b := range batches {
		select {
		case <-b.ready:
		case <-ctx.Done():
			return Hash{}, context.Cause(ctx)
		}
		for i, h := range b.hashes {
			if b.sealed[i] != nil {
				if err := w.packer.add(ctx, h, b.sealed[i], 0); err != nil {
					return Hash{}, err
				}
			}
			if chunk := b.first + int64(i); !h.IsZero() {
				if len(changes) >= changesPerStep && chunk/fanout != changes[len(changes)-1].Chunk/fanout {
					if top.hash, err = w.updateBelow(ctx, top, changes); err != nil {
						return Hash{}, err
					}
					changes = changes[:0]
				}
				changes = append(changes, Change{chunk, h})
			}
		}
		buffers.Put(b.buffer)
	}
	if err := context.Cause(ctx); err != nil {
		return Hash{}, err
	}
	return w.updateBelow(ctx, top, changes)
}
