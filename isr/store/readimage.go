package store

import (
	"cmp"
	"context"
	"io"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"
)

// ReadImage writes the chunks of an image that are not zero to w, using all
// cores. Calls to w are concurrent, and never go past the image's size.
func (s *Store) ReadImage(ctx context.Context, image Image, w io.WriterAt) error {
	return s.inBatches(ctx, func(ctx context.Context, yield func(int64, Hash) bool) error {
		return s.Map(image).Walk(ctx, 0, yield)
	}, func(ctx context.Context, chunks []int64, hashes []Hash) error {
		buffer := getBuffer(len(chunks) * int(s.chunkSize))
		defer buffers.Put(buffer)
		err := s.ReadChunks(ctx, hashes, func(i int, data []byte) error {
			copy((*buffer)[int64(i)*s.chunkSize:], data)
			return nil
		})
		// Neighbours go in one write.
		for first, end := 0, 1; first < len(chunks) && err == nil; end++ {
			if end == len(chunks) || chunks[end] != chunks[end-1]+1 {
				_, err = s.writeChunks(w, image, chunks[first], (*buffer)[int64(first)*s.chunkSize:int64(end)*s.chunkSize])
				first = end
			}
		}
		return err
	})
}

func (s *Store) writeChunks(w io.WriterAt, image Image, chunk int64, data []byte) (int, error) {
	offset := chunk * s.chunkSize
	return w.WriteAt(data[:min(int64(len(data)), image.Size-offset)], offset)
}

// Range is a run of bytes in an image.
type Range struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// Salvage is ReadImage for a damaged store: it writes all that is still good,
// and returns the rest in order.
func (s *Store) Salvage(ctx context.Context, image Image, w io.WriterAt) ([]Range, error) {
	var mu sync.Mutex
	var lost []Range
	lose := func(t subtree) {
		mu.Lock()
		defer mu.Unlock()
		lost = append(lost, Range{t.first * s.chunkSize, s.extent(image, t).bytes})
	}
	err := s.inBatches(ctx, func(ctx context.Context, yield func(int64, Hash) bool) error {
		return s.walk(ctx, Image{}, image, walker{lost: lose, visit: func(t subtree) (bool, error) {
			return t.level > 0 || yield(t.first, t.hash), nil
		}})
	}, func(ctx context.Context, chunks []int64, hashes []Hash) error {
		return s.readBlobs(ctx, hashes, int(s.chunkSize), func(i int, blob opened) error {
			_, err := s.writeChunks(w, image, chunks[i], blob.content)
			return err
		}, func(i int) { lose(subtree{first: chunks[i]}) })
	})
	return joinRanges(lost), err
}

func joinRanges(ranges []Range) []Range {
	slices.SortFunc(ranges, func(a, b Range) int { return cmp.Compare(a.Offset, b.Offset) })
	var joined []Range
	for _, r := range ranges {
		if last := len(joined) - 1; last >= 0 && joined[last].Offset+joined[last].Length == r.Offset {
			joined[last].Length += r.Length
		} else {
			joined = append(joined, r)
		}
	}
	return joined
}

// Allocated returns the bytes of an image that are in chunks other than zeros.
// It reads only the map, and leaves out what is damaged in that.
func (s *Store) Allocated(ctx context.Context, image Image) (bytes int64, err error) {
	err = s.walk(ctx, Image{}, image, walker{lost: func(subtree) {}, visit: func(t subtree) (bool, error) {
		if t.level == 0 {
			bytes += min(s.chunkSize, image.Size-t.first*s.chunkSize)
		}
		return true, nil
	}})
	return bytes, err
}

// inBatches hands the chunks that list yields to work, in batches and on all cores.
func (s *Store) inBatches(ctx context.Context, list func(context.Context, func(int64, Hash) bool) error,
	work func(ctx context.Context, chunks []int64, hashes []Hash) error) error {
	group, workCtx := errgroup.WithContext(ctx)
	group.SetLimit(workers() + 1) // one more, to keep the cores busy during a read
	var chunks []int64
	var hashes []Hash
	submit := func() {
		c, h := chunks, hashes
		chunks, hashes = nil, nil
		group.Go(func() error { return work(workCtx, c, h) })
	}
	listErr := list(workCtx, func(chunk int64, h Hash) bool {
		if chunks, hashes = append(chunks, chunk), append(hashes, h); len(chunks) == fanout {
			submit()
		}
		return workCtx.Err() == nil
	})
	if listErr == nil && len(chunks) > 0 {
		submit()
	}
	if err := group.Wait(); err != nil {
		return err
	}
	if listErr != nil {
		return listErr
	}
	return context.Cause(ctx)
}
