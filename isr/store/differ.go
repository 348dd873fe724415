package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
)

// Target is a disk that already holds something.
type Target interface {
	io.ReaderAt
	io.WriterAt
}

// LoadDifferences makes the start of target equal to an image. It reads all of
// it, except the holes of a Sparse, fetches only the chunks that differ, and
// writes only the blocks of those that do. It returns the bytes written.
func (s *Store) LoadDifferences(ctx context.Context, image Image, target Target, progress Progress) (int64, error) {
	var written atomic.Int64
	m := s.Map(image)
	err := s.inBatches(ctx, func(ctx context.Context, yield func(int64, Hash) bool) error {
		for chunk := range s.chunks(image) {
			if chunk%fanout == 0 {
				progress.report(chunk*s.chunkSize, image.Size)
			}
			if h, err := m.Hash(ctx, chunk); err != nil || !yield(chunk, h) {
				return err
			}
		}
		return nil
	}, func(ctx context.Context, chunks []int64, hashes []Hash) error {
		chunks, hashes, err := s.keepDiffering(image, target, chunks, hashes)
		if err != nil {
			return err
		}
		return s.ReadChunks(ctx, hashes, func(i int, data []byte) error {
			n, err := patch(target, data[:min(s.chunkSize, image.Size-chunks[i]*s.chunkSize)], chunks[i]*s.chunkSize)
			written.Add(int64(n))
			return err
		})
	})
	return written.Load(), err
}

// patch writes the runs of blocks in which data differs from the target.
func patch(target Target, data []byte, offset int64) (written int, err error) {
	const block = 4096
	buffer := getBuffer(len(data))
	defer buffers.Put(buffer)
	present := *buffer
	if n, err := target.ReadAt(present, offset); n < len(present) {
		return 0, fmt.Errorf("reading the target at byte %d: %w", offset, err)
	}
	for start := 0; start < len(data); {
		end := start
		for end < len(data) && !bytes.HasPrefix(present[end:], data[end:min(end+block, len(data))]) {
			end = min(end+block, len(data))
		}
		if end > start {
			if _, err := target.WriteAt(data[start:end], offset+int64(start)); err != nil {
				return written, err
			}
		}
		written, start = written+end-start, end+block
	}
	return written, nil
}

// keepDiffering narrows a run of chunks down to those that target does not hold.
func (s *Store) keepDiffering(image Image, target Target, chunks []int64, hashes []Hash) ([]int64, []Hash, error) {
	dataStart := int64(0)
	if sparse, ok := target.(Sparse); ok {
		var err error
		if dataStart, _, err = sparse.NextData(chunks[0] * s.chunkSize); errors.Is(err, io.EOF) {
			dataStart = image.Size
		} else if err != nil {
			return nil, nil, err
		}
	}
	buffer := getBuffer(int(s.chunkSize))
	defer buffers.Put(buffer)
	kept := 0
	for i, chunk := range chunks {
		offset := chunk * s.chunkSize
		present := (*buffer)[:min(s.chunkSize, image.Size-offset)]
		var has Hash
		if offset+int64(len(present)) > dataStart {
			if n, err := target.ReadAt(present, offset); n < len(present) {
				return nil, nil, fmt.Errorf("reading the target at byte %d: %w", offset, err)
			}
			has = s.Sum(present)
		}
		if has != hashes[i] {
			chunks[kept], hashes[kept] = chunk, hashes[i]
			kept++
		}
	}
	return chunks[:kept], hashes[:kept], nil
}
