package diskimage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/isr/store"
)

// Export is the job of writing an image of a store to a file, a device or a pipe.
type Export struct {
	Store *store.Store
	Image store.Image
	// Format is Auto to follow the suffix of a file, with raw for all others.
	Format Format
	// Differential changes an existing target in place, and only where it differs.
	Differential bool
	// Salvage leaves zeros for what is damaged, instead of failing.
	Salvage  bool
	Progress store.Progress
}

// Result says what an export did.
type Result struct {
	Written int64
	Lost    []store.Range
	// Replaced says that another file had the name before.
	Replaced bool
}

type target interface {
	store.Target
	Sync() error
	Close() error
}

// To writes to a path, or for "-" to standard output. A file is replaced only
// once the new one is whole, unless the export is differential.
func (e Export) To(ctx context.Context, path string) (Result, error) {
	if err := CheckName(path); err != nil {
		return Result{}, err
	}
	if e.Format == "" || e.Format == Auto {
		if e.Format = bySuffix(path); e.Format == Auto {
			e.Format = Raw
		}
	}
	if path == "-" || path == "/dev/stdout" {
		return e.toStream(ctx, os.Stdout)
	}
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist), err == nil && info.Mode().IsRegular() && !e.Differential:
		result, err := e.toNewFile(ctx, path)
		result.Replaced = info != nil
		return result, err
	case err != nil:
		return Result{}, err
	case info.IsDir():
		return Result{}, fmt.Errorf("%s is a folder: give the name of a file", path)
	case info.Mode().IsRegular():
		return e.overFile(ctx, path, info.Size())
	case isBlockDevice(info):
		return e.toDevice(ctx, path)
	}
	stream, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return Result{}, err
	}
	defer stream.Close()
	return e.toStream(ctx, stream)
}

func (e Export) toNewFile(ctx context.Context, path string) (Result, error) {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		path = resolved
	}
	path, err := filepath.Abs(path)
	if err != nil {
		return Result{}, err
	}
	file, err := newDraft(path)
	if err != nil {
		return Result{}, err
	}
	defer file.release()
	out, err := e.create(ctx, file.path, filepath.Base(path))
	if err != nil {
		return Result{}, fmt.Errorf("cannot make %s: %w", path, err)
	}
	result, err := e.fill(ctx, out)
	if err = finish(out, path, err); err != nil {
		return Result{}, err
	}
	return result, file.publish()
}

// create makes an empty file an image of zeros, which is going to have the name.
func (e Export) create(ctx context.Context, path, name string) (target, error) {
	if e.Format == Raw {
		if err := os.Truncate(path, e.Image.Size); err != nil {
			return nil, errors.Unwrap(err)
		}
		return openEagerly(path)
	}
	args := []string{"create", "-q", "-f", e.Format.driver(), path, strconv.FormatInt(e.Image.Size, 10)}
	if e.Format == VHD {
		args = append(args, "-o", "force_size=on")
	}
	if _, err := qemuImg(ctx, args...); err != nil {
		return nil, err
	}
	if e.Format == VMDK {
		if err := nameExtent(path, name); err != nil {
			return nil, err
		}
	}
	return serve(ctx, imageOptions(path, e.Format), true)
}

func finish(out target, path string, err error) error {
	if err == nil {
		err = out.Sync()
	}
	if closeErr := out.Close(); err == nil {
		err = closeErr
	}
	if errors.Is(err, syscall.ENOSPC) {
		return fmt.Errorf("there is no room for %s (%w): free some space, or export to another drive", path, syscall.ENOSPC)
	}
	return err
}

// fill writes the image to a target that reads as zeros.
func (e Export) fill(ctx context.Context, out io.WriterAt) (result Result, err error) {
	total, err := e.Store.Allocated(ctx, e.Image)
	if err != nil {
		return Result{}, err
	}
	metered := &meteredTarget{out, meter{total: total, progress: e.Progress}}
	if e.Salvage {
		result.Lost, err = e.Store.Salvage(ctx, e.Image, metered)
	} else {
		err = e.Store.ReadImage(ctx, e.Image, metered)
	}
	result.Written = metered.done
	return result, err
}

func (e Export) overFile(ctx context.Context, path string, size int64) (Result, error) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return Result{}, err
	}
	defer file.Close()
	if e.Format == Raw {
		if size != e.Image.Size {
			if err := file.Truncate(e.Image.Size); err != nil {
				return Result{}, err
			}
		}
		return e.differ(ctx, store.SparseFile{File: file}, path)
	}
	out, h, err := e.reopen(ctx, path)
	if err != nil {
		return Result{}, fmt.Errorf("cannot change %s as %s, so export without --differential: %w", path, e.Format, err)
	}
	if out.size < e.Image.Size || out.size >= e.Image.Size+512 {
		return Result{}, finish(out, path, fmt.Errorf("%s holds a disk of %d bytes, and the parcel's has %d: use `qemu-img resize`, or export without --differential", path, out.size, e.Image.Size))
	}
	result, err := e.differ(ctx, out, path)
	if err == nil && h.descriptor.namesADraft() {
		err = errors.Join(nameExtent(path, filepath.Base(path)), file.Sync())
	}
	return result, err
}

// reopen opens an existing image for writing, unless QEMU would misread it.
func (e Export) reopen(ctx context.Context, path string) (*served, header, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, header{}, err
	}
	n := inspection{mayRead: func(string) bool { return true }}
	h, err := readHeader(path, e.Format.driver(), func(extent string) (string, error) { return n.admit(path, extent) })
	if err == nil && h.descriptor.parentHint == "" {
		err = h.descriptor.checkNoParent()
	}
	if err != nil {
		return nil, h, err
	}
	options := imageOptions(path, e.Format)
	if f := h.footer; f != nil && (!f.goesByGeometry() || f.geometrySize() != e.Image.Size) {
		options = imageOptions(path, e.Format, 0)
	}
	out, err := serve(ctx, options, true)
	return out, h, err
}

func (e Export) differ(ctx context.Context, out target, path string) (Result, error) {
	written, err := e.Store.LoadDifferences(ctx, e.Image, out, e.Progress)
	return Result{Written: written}, finish(out, path, err)
}

func (e Export) toDevice(ctx context.Context, path string) (Result, error) {
	if e.Format != Raw {
		return Result{}, fmt.Errorf("%s is a device, which takes only a raw disk: leave out --format", path)
	}
	device, err := os.OpenFile(path, os.O_RDWR|unix.O_EXCL, 0)
	if errors.Is(err, unix.EBUSY) {
		return Result{}, fmt.Errorf("%s is mounted or in use: check that it is the right device, and unmount it", path)
	} else if err != nil {
		return Result{}, err
	}
	defer device.Close()
	if size, err := device.Seek(0, io.SeekEnd); err != nil || size < e.Image.Size {
		return Result{}, errors.Join(err, fmt.Errorf("%s has %s, and the disk needs %s: use a larger device", path, bytesize.Size(size), bytesize.Size(e.Image.Size)))
	}
	if e.Differential {
		return e.differ(ctx, device, path)
	}
	var result Result
	if err = zeroDevice(ctx, device, e.Image.Size); err == nil {
		result, err = e.fill(ctx, &eagerFile{File: device})
	}
	return result, finish(device, path, err)
}

// zeroDevice lets the kernel do it, which on many drives moves no data.
func zeroDevice(ctx context.Context, device *os.File, size int64) error {
	const block, step = 4096, 256 << 20
	whole := size &^ (block - 1)
	for offset := int64(0); offset < whole; offset += step {
		if err := errors.Join(context.Cause(ctx), unix.Fallocate(int(device.Fd()), unix.FALLOC_FL_ZERO_RANGE, offset, min(step, whole-offset))); err != nil {
			return fmt.Errorf("clearing %s: %w", device.Name(), err)
		}
	}
	_, err := device.WriteAt(make([]byte, size-whole), whole)
	return err
}

func (e Export) toStream(ctx context.Context, out io.Writer) (Result, error) {
	if e.Format != Raw || e.Differential || e.Salvage {
		return Result{}, errors.New("a pipe takes only a whole raw disk: export to a file, or leave out the options")
	}
	const batch = 64
	chunkSize, m := e.Store.ChunkSize(), e.Store.Map(e.Image)
	buffer := make([]byte, batch*chunkSize)
	for offset := int64(0); offset < e.Image.Size; offset += int64(len(buffer)) {
		length := min(int64(len(buffer)), e.Image.Size-offset)
		hashes := make([]store.Hash, (length+chunkSize-1)/chunkSize)
		var err error
		for i := 0; i < len(hashes) && err == nil; i++ {
			hashes[i], err = m.Hash(ctx, offset/chunkSize+int64(i))
		}
		if err == nil {
			err = e.Store.ReadChunks(ctx, hashes, func(i int, data []byte) error {
				copy(buffer[int64(i)*chunkSize:], data)
				return context.Cause(ctx)
			})
		}
		if err == nil {
			_, err = out.Write(buffer[:length])
		}
		if err != nil {
			return Result{}, err
		}
		if e.Progress != nil {
			e.Progress(offset+length, e.Image.Size)
		}
	}
	return Result{Written: e.Image.Size}, nil
}

type meteredTarget struct {
	io.WriterAt
	meter
}

func (m *meteredTarget) WriteAt(p []byte, offset int64) (int, error) {
	defer m.add(len(p))
	return m.WriterAt.WriteAt(p, offset)
}
