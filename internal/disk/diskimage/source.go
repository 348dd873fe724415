package diskimage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sort"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/base/partlist"
	"github.com/transpart/transpart/isr/store"
)

// OpenOptions say how far to trust an image file. The zero value is the safe one.
type OpenOptions struct {
	// Format is that of the disk, inside any packing.
	Format Format
	// FollowBacking lets the image take data from any file. Otherwise it may
	// only if its format is stated, by its suffix or here, and only from its own folder.
	FollowBacking bool
	// RandomAccess is for a caller that will use Size, ReadAt or Omit. Without
	// it, a raw disk in an archive or a pipe is read only once, by Import.
	RandomAccess bool
	// Progress follows the unpacking that Open itself has to do.
	Progress store.Progress
}

// Source is the disk inside an image file. It implements store.Sparse.
// For a disk that is read only once, the fields are final after Import.
type Source struct {
	Format Format
	Size   int64
	// Others are the backing files and extents that it reads as well.
	Others []string
	// Warnings are sentences about a disk that comes in whole, but may not work. They name no file.
	Warnings []string

	disk    io.ReaderAt
	stream  *stream       // in place of disk
	data    []store.Range // all that may not be zeros
	omitted []store.Range // read as zeros
	closers []io.Closer
}

// Open opens an image file, a block device, a pipe, or for "-" standard input.
// Where the format is in doubt it fails, rather than take one for another.
func Open(ctx context.Context, path string, options OpenOptions) (_ *Source, err error) {
	options.Format = cmp.Or(options.Format, Auto)
	s := &Source{}
	in, err := openInput(ctx, path)
	if err != nil {
		return nil, err
	}
	s.closers = append(s.closers, in.file)
	if in.size == unknownSize || options.unpacks(in.name, identify(in.file, in.size)) {
		err = s.openPacked(ctx, in, options)
	} else {
		err = s.openFile(ctx, in, options)
	}
	if err != nil {
		_ = s.Close()
		return nil, err
	}
	return s, nil
}

// checkTable holds the partition table against the disk's size. Stating the
// format is the way to take a disk that is known to be short.
func (s *Source) checkTable(label string, disk io.ReaderAt, stated bool) error {
	table := partlist.Read(disk)
	switch short := fmt.Sprintf("it has %d bytes (%s), and its partitions need %d", s.Size, bytesize.Size(s.Size), table.End()); {
	case table.End() > s.Size && !stated:
		return fmt.Errorf("the disk in %s is cut off: %s; copy it again, or give --format %s to take it as it is", label, short, s.Format)
	case table.End() > s.Size:
		s.warn("The disk is cut off: %s.", short)
	case table.BackupEnd > s.Size:
		s.warn("The disk has %d bytes, but was partitioned for %d, so it has lost its backup GPT. Its partitions are whole: if it was shrunk on purpose, run `sgdisk -e` in the guest.",
			s.Size, table.BackupEnd)
	}
	if table.SectorSize > 512 {
		s.warn("The disk is partitioned for %d-byte sectors, and a guest's disk has 512-byte sectors. The guest will not find its partitions, nor boot from them: %s.",
			table.SectorSize, copyToSmallSectors)
	}
	return nil
}

const copyToSmallSectors = "copy the system to a disk with 512-byte sectors, and import that"

func (s *Source) warn(format string, args ...any) {
	s.Warnings = append(s.Warnings, fmt.Sprintf(format, args...))
}

func dataRanges(sparse store.Sparse, size int64) ([]store.Range, error) {
	var ranges []store.Range
	for offset := int64(0); offset < size; {
		start, end, err := sparse.NextData(offset)
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		offset = min(end, size)
		ranges = append(ranges, store.Range{Offset: start, Length: offset - start})
	}
	return ranges, nil
}

// from returns the sorted ranges that end after offset.
func from(ranges []store.Range, offset int64) []store.Range {
	return ranges[sort.Search(len(ranges), func(i int) bool { return ranges[i].Offset+ranges[i].Length > offset }):]
}

// NextData implements store.Sparse.
func (s *Source) NextData(offset int64) (start, end int64, err error) {
	rest := from(s.data, offset)
	if len(rest) == 0 {
		return 0, 0, io.EOF
	}
	return max(offset, rest[0].Offset), rest[0].Offset + rest[0].Length, nil
}

// ReadAt reads the guest's disk.
func (s *Source) ReadAt(p []byte, offset int64) (int, error) {
	n, err := s.disk.ReadAt(p, offset)
	for _, r := range from(s.omitted, offset) {
		if r.Offset >= offset+int64(n) {
			break
		}
		clear(p[max(r.Offset-offset, 0):min(r.Offset+r.Length-offset, int64(n))])
	}
	return n, err
}

// Omit makes ranges read as zeros. They are sorted and do not overlap.
func (s *Source) Omit(ranges []store.Range) {
	var kept []store.Range
	for _, r := range s.data {
		start, end := r.Offset, r.Offset+r.Length
		for _, gap := range from(ranges, start) {
			if gap.Offset >= end {
				break
			}
			if gap.Offset > start {
				kept = append(kept, store.Range{Offset: start, Length: gap.Offset - start})
			}
			start = gap.Offset + gap.Length
		}
		if start < end {
			kept = append(kept, store.Range{Offset: start, Length: end - start})
		}
	}
	s.data, s.omitted = kept, ranges
}

// Close closes the image.
func (s *Source) Close() (err error) {
	for _, closer := range slices.Backward(s.closers) {
		err = errors.Join(err, closer.Close())
	}
	return err
}
