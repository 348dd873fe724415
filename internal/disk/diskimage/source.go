package diskimage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sort"
	"strings"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/base/partlist"
	"github.com/transpart/transpart/isr/store"
)

// OpenOptions say how far to trust an image file. The zero value is the safe one.
type OpenOptions struct {
	Format Format
	// FollowBacking lets the image take data from any file. Otherwise it may
	// only if its format is stated, by its suffix or here, and only from its own folder.
	FollowBacking bool
}

// Source is the disk inside an image file. It implements store.Sparse.
type Source struct {
	Format Format
	Size   int64
	// Others are the backing files and extents that it reads as well.
	Others []string

	disk interface {
		io.ReaderAt
		io.Closer
	}
	data    []store.Range // all that may not be zeros
	omitted []store.Range // read as zeros
}

// Open opens an image file or a block device. Where the format is in doubt it
// fails, rather than take one for another.
func Open(ctx context.Context, path string, options OpenOptions) (*Source, error) {
	file, size, err := openFile(path)
	if err != nil {
		return nil, err
	}
	stated := options.Format != "" && options.Format != Auto
	format := options.Format
	if !stated {
		format, err = guess(path, file, size)
	}
	if err == nil && format != Raw {
		var source *Source
		if source, err = openContainer(ctx, path, format, size, stated, options.FollowBacking); err == nil {
			file.Close()
			return source, nil
		}
	}
	if !stated && err != nil && bySuffix(path) == Raw && ctx.Err() == nil && !errors.Is(err, errNoTools) {
		// The name is right, and the signature is something that the guest wrote.
		err = nil
	}
	if err == nil && !stated {
		err = checkWhole(path, file, size)
	}
	source := &Source{Format: Raw, Size: size, disk: file}
	if err == nil {
		source.data, err = dataRanges(store.SparseFile{File: file}, size)
	}
	if err != nil {
		file.Close()
		return nil, err
	}
	return source, nil
}

func openFile(path string) (*os.File, int64, error) {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, 0, fmt.Errorf("the image %s does not exist: check the path", path)
	case err != nil:
		return nil, 0, fmt.Errorf("cannot read the image: %w", err)
	case !info.Mode().IsRegular() && !isBlockDevice(info):
		return nil, 0, fmt.Errorf("%s is not a disk image: give a file or a block device", path)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, 0, fmt.Errorf("cannot read the image: %w", err)
	}
	size, err := file.Seek(0, io.SeekEnd)
	if err == nil && size == 0 {
		err = fmt.Errorf("the image %s is empty: copy it again, or make an empty disk with `transpart create`", path)
	}
	if err != nil {
		file.Close()
		return nil, 0, err
	}
	return file, size, nil
}

func isBlockDevice(info fs.FileInfo) bool {
	return info.Mode()&(fs.ModeDevice|fs.ModeCharDevice) == fs.ModeDevice
}

func guess(path string, file *os.File, size int64) (Format, error) {
	format, err := byContent(path, file, size)
	if claimed := bySuffix(path); format == Raw && claimed != Raw && claimed != Auto && !looksLikeDisk(file) {
		if claimed == VMDK {
			return VMDK, nil // a descriptor need not start with its comment
		}
		return Auto, fmt.Errorf("%s is named as a %s image but has no such header: copy it again, or give --format raw if it is a raw disk", path, claimed)
	}
	return format, err
}

// checkWhole refuses a raw disk whose partitions run past its end.
func checkWhole(path string, disk io.ReaderAt, size int64) error {
	for _, p := range partlist.Read(disk) {
		if p.Offset+p.Size > size {
			return fmt.Errorf("%s is cut off: it has %s, and its partitions need %s; copy it again, or give --format raw to take it as it is",
				path, bytesize.Size(size), bytesize.Size(p.Offset+p.Size))
		}
	}
	return nil
}

func openContainer(ctx context.Context, path string, format Format, fileSize int64, stated, anyFile bool) (*Source, error) {
	claimed := stated || bySuffix(path) == format
	source, err := inspect(ctx, path, format, fileSize, claimed, anyFile)
	if err == nil {
		return source, nil
	}
	if claimed {
		return nil, fmt.Errorf("cannot read %s as %s: %w", path, format, err)
	}
	return nil, fmt.Errorf("%s has a %s header, but %w; if it is a raw disk whose guest wrote that header, give --format raw", path, format, err)
}

func inspect(ctx context.Context, path string, format Format, fileSize int64, claimed, anyFile bool) (*Source, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	folder, err := filepath.EvalSymlinks(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	n := inspection{whole: true, mayRead: func(other string) bool {
		return anyFile || claimed && strings.HasPrefix(other, folder+"/")
	}}
	if err := n.follow(ctx, path, format.driver()); err != nil {
		return nil, err
	}
	data, err := n.mapData(ctx, format.driver())
	if err != nil {
		return nil, err
	}
	if !claimed && !n.fills(ctx, format, fileSize) {
		return nil, fmt.Errorf("that image takes up only the start of the file; if it is %s all the same, give --format %s", format, format)
	}
	disk, err := serve(ctx, path, format, false)
	if err != nil {
		return nil, err
	}
	return &Source{Format: format, Size: disk.size, Others: n.others, disk: disk, data: data}, nil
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
func (s *Source) Close() error { return s.disk.Close() }
