package diskimage

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"sync"

	"github.com/transpart/transpart/internal/base/partlist"
	"github.com/transpart/transpart/isr/store"
)

// The hardware of a parcel that inherits none.
const (
	defaultMemory = 512 << 20
	defaultCPUs   = 1
)

// ImportOptions are the choices of an import. The zero value is the usual one.
type ImportOptions struct {
	// Parent is the version to derive the parcel from.
	Parent *store.Ref
	// Configure may change the hardware, which starts as that of the parcel's
	// latest version or of its parent, with firmware that boots the image.
	Configure func(*store.Machine)
	Note      string
	Progress  store.Progress
}

// Import adds the disk as the next version of a parcel. After an interruption,
// another reads the disk again but writes only what the store still lacks.
func (s *Source) Import(ctx context.Context, into *store.Store, name string, options ImportOptions) (store.Version, error) {
	inherited := store.Version{State: store.State{Machine: store.Machine{Memory: defaultMemory, CPUs: defaultCPUs}}}
	w, err := into.Lock(ctx, name)
	if err != nil {
		return store.Version{}, err
	}
	defer w.Close()
	if options.Parent != nil {
		if inherited, err = into.Version(ctx, *options.Parent); err != nil {
			return store.Version{}, err
		}
		w.Derive(inherited.Ref())
	}
	if log, err := into.Log(ctx, name); err == nil {
		inherited = log[len(log)-1]
	} else if !errors.Is(err, store.ErrNotFound) {
		return store.Version{}, err
	}
	var version store.Version
	err = w.Resumable(ctx, func() (err error) {
		version, err = s.save(ctx, w, inherited.State, options)
		return err
	})
	return version, err
}

func (s *Source) save(ctx context.Context, w *store.Writer, inherited store.State, options ImportOptions) (_ store.Version, err error) {
	state := store.State{Machine: inherited.Machine}
	if s.stream != nil {
		state.Disk, err = s.writeStream(ctx, w, options.Progress)
	} else {
		state.Disk, err = s.writeImage(ctx, w, options.Progress)
	}
	if err != nil {
		return store.Version{}, err
	}
	state.Machine.Firmware = firmware(s, inherited.Machine.Firmware)
	if options.Configure != nil {
		options.Configure(&state.Machine)
	}
	if state.Machine.Firmware == inherited.Machine.Firmware {
		state.Variables = inherited.Variables
	}
	return w.CommitNote(ctx, state, store.Imported, options.Note)
}

func (s *Source) writeImage(ctx context.Context, w *store.Writer, progress store.Progress) (store.Image, error) {
	var total int64
	for _, r := range s.data {
		total += r.Length
	}
	return w.WriteImage(ctx, &meteredSource{s, meter{total: total, progress: progress}}, s.Size)
}

// firmware returns what boots a disk: usual if either would, or BIOS.
func firmware(disk io.ReaderAt, usual store.Firmware) store.Firmware {
	code := make([]byte, 440)
	_, _ = disk.ReadAt(code, 0)
	// Partitioning tools and Windows put boot code of their own on disks that
	// only UEFI can boot, so beside an EFI partition only these loaders count.
	loader := slices.ContainsFunc([]string{"GRUB", "Boot error", "Operating system load error", "LIMINE", "LILO"},
		func(mark string) bool { return bytes.Contains(code, []byte(mark)) })
	partitions := partlist.Read(disk).Partitions
	switch efi := slices.ContainsFunc(partitions, func(p partlist.Partition) bool { return p.EFI }); {
	case efi && !loader:
		return store.UEFI
	case usual == "", !efi && (loader || len(partitions) > 0 && partlist.GPT(disk) == nil):
		return store.BIOS
	}
	return usual
}

// meter adds up the bytes that several goroutines move.
type meter struct {
	mu          sync.Mutex
	done, total int64
	progress    store.Progress
}

func (m *meter) add(bytes int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.done += int64(bytes); m.progress != nil {
		m.progress(min(m.done, m.total), m.total)
	}
}

type meteredSource struct {
	*Source
	meter
}

func (m *meteredSource) ReadAt(p []byte, offset int64) (int, error) {
	defer m.add(len(p))
	return m.Source.ReadAt(p, offset)
}
