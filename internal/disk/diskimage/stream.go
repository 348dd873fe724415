package diskimage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/transpart/transpart/isr/store"
)

// ends keeps the first two and the last two blocks of a stream, which hold its
// partition table, its first volume's header and any footer. The rest reads as zeros.
type ends struct {
	blocks []block
	size   int64
}

type block struct {
	offset int64
	data   []byte
}

// read returns the next block, with r's error.
func (e *ends) read(r io.Reader) (block, error) {
	const blockSize, first, kept = 4 << 20, 2, 4
	b := block{offset: e.size}
	if len(e.blocks) < kept {
		b.data = make([]byte, blockSize)
	} else {
		b.data = e.blocks[first].data
		e.blocks = slices.Delete(e.blocks, first, first+1)
	}
	n, err := fill(r, b.data)
	b.data = b.data[:n]
	e.blocks, e.size = append(e.blocks, b), e.size+int64(n)
	return b, err
}

func (e *ends) ReadAt(p []byte, offset int64) (n int, err error) {
	if offset < 0 || offset >= e.size {
		return 0, io.EOF
	}
	if n = int(min(int64(len(p)), e.size-offset)); n < len(p) {
		err = io.EOF
	}
	clear(p[:n])
	for _, b := range e.blocks {
		if start := max(offset, b.offset); start < min(offset+int64(n), b.offset+int64(len(b.data))) {
			copy(p[start-offset:n], b.data[start-b.offset:])
		}
	}
	return n, err
}

// passing is a stream on its way into the store, of which it keeps the ends.
type passing struct {
	ends
	stream   *stream
	progress store.Progress
	unread   []byte
	end      error
}

func (p *passing) Read(into []byte) (int, error) {
	if len(p.unread) == 0 && p.end == nil {
		var b block
		b, p.end = p.read(p.stream)
		p.unread = b.data
		p.stream.report(p.progress)
	}
	if len(p.unread) == 0 {
		return 0, p.end
	}
	n := copy(into, p.unread)
	p.unread = p.unread[n:]
	return n, nil
}

// writeStream stores a disk whose size shows only at its end, with no temporary file.
func (s *Source) writeStream(ctx context.Context, w *store.Writer, progress store.Progress) (store.Image, error) {
	seen := passing{stream: s.stream, progress: progress}
	image, err := w.WriteStream(ctx, &seen)
	if err != nil {
		return image, err
	}
	// Ctrl-C also ends the program that feeds the pipe, which looks like the disk's end.
	if err := errors.Join(context.Cause(ctx), s.judgeStream(&seen.ends)); err != nil {
		return image, err
	}
	return w.Resize(ctx, image, s.Size)
}

// judgeStream makes the checks that Open makes on a file. Of the formats, only a fixed VHD starts like a raw disk.
func (s *Source) judgeStream(seen *ends) (err error) {
	st := s.stream
	if s.disk, s.Size = seen, seen.size; st.format == Auto {
		if s.Format, err = guess(st.in.label, st.name, seen, seen.size); err != nil {
			return err
		}
	}
	if s.Format != Raw {
		switch footer := readFooter(seen, seen.size-footerSize); {
		case footer.DiskType == vhdFixed && footer.fills(seen, seen.size):
			s.Size = footer.meantSize(seen)
		case bySuffix(st.name) == Raw:
			s.warn(guestsHeader, VHD)
			s.Format = Raw
		default:
			return fmt.Errorf("%s ends with a VHD footer that does not fit it: copy it again, or give --format raw if it is a raw disk", st.in.label)
		}
	}
	return s.checkTable(st.in.label, seen, st.format != Auto)
}
