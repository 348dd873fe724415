package diskimage

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/mikelolasagasti/xz"

	"github.com/transpart/transpart/isr/store"
)

// packing is a compression or an archive around an image.
type packing string

const (
	packedGzip  packing = "gzip"
	packedXZ    packing = "xz"
	packedZstd  packing = "zstd"
	packedBzip2 packing = "bzip2"
	packedZip   packing = "zip"
	packedTar   packing = "tar"
)

const (
	// maxPackings is more than a compressed disk in a compressed OVA in a zip has.
	maxPackings = 6
	// maxWindow is what `zstd --long=31` needs. A file takes only the memory that it asks for.
	maxWindow  = 2 << 30
	bufferSize = 1 << 20
	// headSize holds every signature at a file's start.
	headSize = 4096
)

// unpacks reports whether to look inside a file. A raw disk may start with
// anything, so --format raw leaves alone what its name does not call packed.
func (o OpenOptions) unpacks(name string, content signature) bool {
	return content.packing != "" && (o.Format != Raw || namedPacked(name))
}

// stream is an image that can be read only once. It gives io.EOF only after
// each packing around it has been read to its end and found sound.
type stream struct {
	*bufio.Reader
	in     input
	name   string // of the image itself
	format Format // as stated
	taken  atomic.Int64
}

func (st *stream) report(progress store.Progress) {
	if progress != nil && st.in.size > 0 {
		progress(min(st.taken.Load(), st.in.size), st.in.size)
	} else if progress != nil {
		progress(st.taken.Load(), 0)
	}
}

// countedFile adds up what is read.
type countedFile struct {
	file interface {
		io.Reader
		io.ReaderAt
	}
	count *atomic.Int64
}

func (c countedFile) Read(p []byte) (int, error) {
	n, err := c.file.Read(p)
	c.count.Add(int64(n))
	return n, err
}

func (c countedFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := c.file.ReadAt(p, offset)
	c.count.Add(int64(n))
	return n, err
}

// openPacked takes the packings off. A raw disk then goes straight into the
// store; any other has to be put in a temporary file, for QEMU to seek in.
func (s *Source) openPacked(ctx context.Context, in input, options OpenOptions) error {
	st := &stream{in: in, name: in.name, format: options.Format}
	content, err := s.unpack(ctx, st, options)
	if err != nil {
		return err
	}
	if options.Format == Auto {
		if err := content.refusal(in.label); err != nil {
			return err
		}
	}
	if !options.RandomAccess && (options.Format == Raw || options.Format == Auto && content.format == Raw) {
		s.warnIfPacked(content)
		s.Format, s.stream = Raw, st
		return nil
	}
	unpacked, err := s.spool(st, options.Progress)
	if err != nil {
		return err
	}
	return s.openFile(ctx, unpacked, options)
}

// unpack points st at the innermost file, and returns what that starts like.
func (s *Source) unpack(ctx context.Context, st *stream, options OpenOptions) (signature, error) {
	whole := countedFile{st.in.file, &st.taken}
	if st.in.size != unknownSize {
		whole.file = io.NewSectionReader(st.in.file, 0, st.in.size)
	}
	var r io.Reader = whole
	for depth := range maxPackings {
		st.Reader = s.readAhead(ctx, r)
		head, err := st.Peek(headSize)
		if len(head) == 0 && errors.Is(err, io.EOF) {
			return signature{}, emptyError(st.in.label)
		} else if err != nil && !errors.Is(err, io.EOF) {
			return signature{}, err
		}
		content := identify(bytes.NewReader(head), unknownSize)
		if !options.unpacks(st.name, content) {
			return content, nil
		}
		layer := layer{label: st.in.label, packing: content.packing, mayBeRaw: !namedPacked(st.name)}
		switch {
		case content.packing == packedTar:
			layer.Reader, st.name, err = openTar(st.Reader)
		case content.packing != packedZip:
			layer.Reader, err = decompress(content.packing, st.Reader)
			st.name = unpackedName(st.name)
		case depth == 0 && st.in.size != unknownSize:
			layer.Reader, st.name, err = openZip(whole, st.in.size)
		default:
			// A zip's directory is at its end.
			var archive input
			if archive, err = s.spool(st, options.Progress); err != nil {
				return signature{}, err
			}
			layer.Reader, st.name, err = openZip(archive.file, archive.size)
		}
		if err != nil {
			return signature{}, layer.explain(err)
		}
		r = layer
	}
	return signature{}, fmt.Errorf("%s is packed over and over: unpack it first", st.in.label)
}

func decompress(p packing, r io.Reader) (io.Reader, error) {
	switch p {
	case packedGzip:
		return gzip.NewReader(r)
	case packedXZ:
		return xz.NewReader(r, maxWindow)
	case packedZstd:
		// Without concurrency the decoder has no goroutines, and needs no Close.
		return zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
	}
	return bzip2.NewReader(r), nil
}

// explained is an error that names its cause and its remedy already.
type explained string

func (e explained) Error() string { return string(e) }

// unsuitable says why a sound archive cannot be imported.
type unsuitable string

func (u unsuitable) Error() string { return string(u) }

// layer reads the inside of a packing. None of its errors can be mistaken for an end.
type layer struct {
	io.Reader
	label    string
	packing  packing
	mayBeRaw bool // no name says that it is packed
}

func (l layer) Read(p []byte) (int, error) {
	n, err := l.Reader.Read(p)
	if err != nil && err != io.EOF { //nolint:errorlint // a wrapped end is one that came too early
		err = l.explain(err)
	}
	return n, err
}

func (l layer) explain(err error) error {
	if errors.As(err, new(explained)) {
		return err
	}
	text := fmt.Sprintf("%s is damaged or cut off (reading it as %s: %v): copy it again", l.label, l.packing, err)
	if errors.As(err, new(unsuitable)) {
		text = fmt.Sprintf("%s %v", l.label, err)
	}
	if l.mayBeRaw {
		text += ", or give --format raw if it really is a raw disk"
	}
	return explained(text)
}

// readAhead reads r on a goroutine of its own, so that each packing can use a
// core, and a silent pipe does not keep ctx from ending a read. Close stops it.
func (s *Source) readAhead(ctx context.Context, r io.Reader) *bufio.Reader {
	out, into := io.Pipe()
	s.closers = append(s.closers, out)
	stop := context.AfterFunc(ctx, func() { into.CloseWithError(explained(context.Cause(ctx).Error())) })
	go func() {
		defer stop()
		buffer := make([]byte, bufferSize)
		for {
			n, err := fill(r, buffer)
			if _, closed := into.Write(buffer[:n]); closed != nil || err != nil {
				into.CloseWithError(err)
				return
			}
		}
	}()
	return bufio.NewReaderSize(out, bufferSize)
}

// fill is io.ReadFull, except that it returns r's own error, even at the end.
func fill(r io.Reader, p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		var count int
		count, err = r.Read(p[n:])
		n += count
	}
	return n, err
}
