package store

import (
	"context"
	"io"

	"golang.org/x/sync/errgroup"
)

// ReadImage writes the chunks of an image that are not zero to w, using all
// cores. Calls to w are concurrent, and never go past the image's size.
func (s *Store) ReadImage(ctx context.Context, image Image, w io.WriterAt) error {
	return s.inBatches(ctx, func(ctx context.Context, yield func(int64, Hash) bool) error {
		return s.Map(image).Walk(ctx, 0, yield)
	}, func(ctx context.Context, chunks []int64, hashes []Hash) error {
		return s.ReadChunks(ctx, hashes, func(i int, data []byte) error {
			offset := chunks[i] * s.chunkSize
			_, err := w.WriteAt(data[:min(s.chunkSize, image.Size-offset)], offset)
			return err
		})
	})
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
