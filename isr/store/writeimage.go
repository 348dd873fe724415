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
	first int64
	// load fills the start of plain with the batch's content, and returns how much that is.
	load   func(plain []byte) (int, error)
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
	image := Image{Size: size}
	root, err := w.writeBatches(ctx, w.store.top(image), func(emit func(*batch) error) error { return w.planBatches(r, size, emit) })
	if err != nil {
		return Image{}, err
	}
	image.Root = root
	return image, nil
}

// WriteStream is WriteImage for a source that can be read only once, and whose size shows at its end.
func (w *Writer) WriteStream(ctx context.Context, r io.Reader) (Image, error) {
	var size int64
	chunkSize, largest := w.store.chunkSize, Image{Size: MaxImageSize}
	root, err := w.writeBatches(ctx, w.store.top(largest), func(emit func(*batch) error) error {
		for {
			buffer := getBuffer(int(batchChunks * chunkSize))
			// Not io.ReadFull, whose error for a short end is also that of a source which was cut off.
			n, end := 0, error(nil)
			for count := 0; n < len(*buffer) && end == nil; n += count {
				count, end = r.Read((*buffer)[n:])
			}
			if end != nil && end != io.EOF { //nolint:errorlint // a wrapped end is one that came too early
				return end
			}
			b := newBatch(size/chunkSize, w.store.chunks(Image{Size: int64(n)}), func(plain []byte) (int, error) {
				defer buffers.Put(buffer)
				return copy(plain, (*buffer)[:n]), nil
			})
			size += int64(n)
			if err := emit(b); err != nil || end != nil {
				return err
			}
		}
	})
	if err != nil {
		return Image{}, err
	}
	largest.Root = root
	return w.Resize(ctx, largest, size)
}

func newBatch(first, chunks int64, load func([]byte) (int, error)) *batch {
	return &batch{first: first, load: load, hashes: make([]Hash, chunks), sealed: make([][]byte, chunks), ready: make(chan struct{})}
}

// writeBatches stores the batches that plan emits, in order of position, as a tree under an empty top.
func (w *Writer) writeBatches(ctx context.Context, top subtree, plan func(emit func(*batch) error) error) (root Hash, err error) {
	w.mu.RLock()
	defer w.mu.RUnlock()
	// Batches are prepared in any order but packed in the image's, so that
	// neighbours on the disk are neighbours in a pack.
	inOrder, toPrepare := make(chan *batch, 4*workers()), make(chan *batch, 4*workers())
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		defer close(inOrder)
		defer close(toPrepare)
		return plan(func(b *batch) error {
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
				if err := w.prepare(b, plain); err != nil {
					return err
				}
			}
			return nil
		})
	}
	group.Go(func() (err error) {
		root, err = w.packBatches(ctx, inOrder, top)
		return err
	})
	err = group.Wait()
	return root, err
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
			if err := emit(newBatch(next, count, loadRange(r, next*chunkSize, min(count*chunkSize, size-next*chunkSize)))); err != nil {
				return err
			}
			next += count
		}
	}
	return nil
}

func loadRange(r io.ReaderAt, offset, length int64) func([]byte) (int, error) {
	return func(plain []byte) (int, error) {
		n, err := r.ReadAt(plain[:length], offset)
		if int64(n) == length {
			return n, nil
		}
		if err == nil || errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return n, fmt.Errorf("reading the image at byte %d: %w", offset+int64(n), err)
	}
}

func (w *Writer) prepare(b *batch, plain []byte) error {
	chunkSize := w.store.chunkSize
	length, err := b.load(plain)
	if err != nil {
		return err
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
