package diskimage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/term"

	"github.com/transpart/transpart/internal/base/partlist"
	"github.com/transpart/transpart/isr/store"
)

// input is an open file with an image in it.
type input struct {
	file  *os.File
	size  int64  // unknownSize for a pipe
	path  string // by which QEMU reaches it
	name  string // whose suffix may claim a format
	label string // for messages
	alone bool   // it has been unpacked, so no file is beside it
}

func openInput(ctx context.Context, path string) (input, error) {
	if path == "-" || path == "/dev/stdin" {
		if term.IsTerminal(int(os.Stdin.Fd())) {
			return input{}, errors.New("standard input is a terminal: pipe the image in, or give its file")
		}
		return input{file: os.Stdin, size: unknownSize, label: "standard input"}, nil
	}
	in := input{name: path, label: path, size: unknownSize}
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return in, fmt.Errorf("the image %s does not exist: check the path", path)
	case err != nil:
	case info.Mode().Type() == fs.ModeNamedPipe:
		in.file, err = openPipe(ctx, path)
	case info.Mode().IsRegular(), isBlockDevice(info):
		in.file, in.size, err = openSized(path)
	default:
		return in, fmt.Errorf("%s is not a disk image: give a file or a block device", path)
	}
	if err != nil {
		return in, fmt.Errorf("cannot read the image: %w", err)
	}
	if in.path, err = filepath.Abs(path); err == nil && in.size == 0 {
		err = emptyError(path)
	}
	if err != nil {
		in.file.Close()
	}
	return in, err
}

func emptyError(label string) error {
	return fmt.Errorf("the image in %s is empty: copy it again, or make an empty disk with `transpart create`", label)
}

// openPipe waits for a writer. If ctx ends first, the wait is left for the process's exit to end.
func openPipe(ctx context.Context, path string) (*os.File, error) {
	var file *os.File
	opened := make(chan error, 1)
	go func() {
		var err error
		file, err = os.Open(path)
		opened <- err
	}()
	select {
	case err := <-opened:
		return file, err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func openSized(path string) (*os.File, int64, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, 0, err
	}
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		file.Close()
		return nil, 0, err
	}
	return file, size, nil
}

func isBlockDevice(info fs.FileInfo) bool {
	return info.Mode()&(fs.ModeDevice|fs.ModeCharDevice) == fs.ModeDevice
}

// openFile opens an image that is not packed.
func (s *Source) openFile(ctx context.Context, in input, options OpenOptions) (err error) {
	stated := options.Format != Auto
	if s.Format = options.Format; !stated {
		if err := checkNoFlatPiece(in); err != nil {
			return err
		}
		if s.Format, err = guess(in.label, in.name, in.file, in.size); err != nil {
			return err
		}
	}
	if s.Format != Raw {
		claimed := stated || bySuffix(in.name) == s.Format
		switch err := s.openContainer(ctx, in, claimed, options.FollowBacking); {
		case err == nil:
			return s.checkTable(in.label, s, stated)
		case claimed:
			return fmt.Errorf("cannot read %s as %s: %w", in.label, s.Format, in.relabel(err))
		case bySuffix(in.name) != Raw || !errors.Is(err, errOnlyStart) && !headerIsTheGuests(ctx, in, s.Format):
			return fmt.Errorf("%s has a %s header, but %w; if it is a raw disk whose guest wrote that header, give --format raw", in.label, s.Format, in.relabel(err))
		}
		s.warn(guestsHeader, s.Format)
	}
	s.warnIfPacked(identify(in.file, in.size))
	s.Format, s.Size, s.disk = Raw, in.size, in.file
	if s.data, err = dataRanges(store.SparseFile{File: in.file}, in.size); err != nil {
		return err
	}
	return s.checkTable(in.label, s, stated)
}

const guestsHeader = "The file has a %s header that does not account for all of it, so it was taken as the raw disk that its name says."

func (s *Source) warnIfPacked(content signature) {
	if content.packing != "" {
		s.warn("The disk starts like a %s file, and was taken as it is. To unpack it, leave out --format raw.", content.packing)
	}
}

// relabel takes the path of an unpacked copy, which means nothing to the user, out of what QEMU said.
func (in input) relabel(err error) error {
	if !in.alone || !strings.Contains(err.Error(), in.path) {
		return err
	}
	return errors.New(strings.ReplaceAll(err.Error(), in.path, in.label))
}

// headerIsTheGuests reports whether an image that cannot be opened is surely
// not the whole file. One that is merely broken must not pass as a raw disk.
func headerIsTheGuests(ctx context.Context, in input, format Format) bool {
	switch format {
	case QCOW2:
		return qcow2IsOnlyStart(ctx, in)
	case VMDK:
		return in.size > maxDescriptor && hasMagic(in.file, 0, "#")
	case VHD:
		footer := readFooter(in.file, in.size-footerSize)
		return !hasMagic(in.file, 0, vhdCookie) && footer.DiskType != vhdDifferencing && !footer.fills(in.file, in.size) && partlist.StartsVolume(in.file, 0)
	}
	return false
}

var errOnlyStart = errors.New("that image takes up only a part of the file")

func (s *Source) openContainer(ctx context.Context, in input, claimed, anyFile bool) error {
	folder, err := filepath.EvalSymlinks(filepath.Dir(in.path))
	if err != nil {
		return err
	}
	n := inspection{whole: true, alone: in.alone, mayRead: func(other string) bool {
		return anyFile || claimed && strings.HasPrefix(other, folder+"/")
	}}
	h, err := n.follow(ctx, in.path, s.Format.driver())
	if err != nil {
		return err
	}
	options := imageOptions(in.path, s.Format, n.vhds...)
	if s.data, err = n.mapData(ctx, options); err != nil {
		return err
	}
	if !claimed && !n.fills(ctx, in, s.Format, h) {
		return fmt.Errorf("%w; if it is %s all the same, give --format %[2]s", errOnlyStart, s.Format)
	}
	disk, err := serve(ctx, options, false)
	if err != nil {
		return err
	}
	s.Size, s.Others, s.disk, s.closers = disk.size, n.others, disk, append(s.closers, disk)
	if h.footer != nil {
		s.Size = h.footer.meantSize(disk)
	}
	return nil
}
