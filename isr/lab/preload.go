package lab

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/isr/internal/sealed"
	"github.com/transpart/transpart/isr/internal/shelf"
	"github.com/transpart/transpart/isr/store"
)

// batchBlobs is how many blobs are fetched together: up to 16 MiB.
const batchBlobs = 256

func preloadedPath(dir string, st *store.Store) string {
	return filepath.Join(dir, fmt.Sprintf("preloaded-%.16s", st.ID()))
}

func (m *Member) usePreloaded(ctx context.Context, dir string) (err error) {
	if dir == "" {
		return nil
	}
	// Anyone can put a pipe there, in a folder like /var/tmp.
	file, err := os.OpenFile(preloadedPath(dir, m.store), os.O_RDONLY|unix.O_NONBLOCK, 0)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) {
		return nil
	} else if err != nil {
		return err
	}
	m.preloaded = file
	info, err := file.Stat()
	if err != nil {
		return err
	}
	preloaded, err := shelf.Open(ctx, file, (info.Size()+SegmentSize-1)/SegmentSize*SegmentSize, m.store.Sealed(), shelf.KeepNone)
	if err == nil {
		m.store.Sealed().SetShelf(preloaded)
	}
	return err
}

// Preloaded is what Preload left in a cache, in bytes as they are stored.
type Preloaded struct {
	// Bytes is all that is there, and Fetched the part that was not there before.
	Bytes, Fetched int64
	Parcels        []PreloadedParcel // the most popular first
}

// PreloadedParcel is how much of one parcel's latest version is in a cache.
type PreloadedParcel struct {
	Name string
	// Requests is the server's count of its starts, with recent ones weighing more.
	Requests float64
	// Start is the share, from 0 to 1, of what a start reads. All is that of the whole parcel.
	Start, All float64

	start, rest []sealed.Key
}

// Preload makes a folder hold, in at most budget bytes, the chunks that the
// store's next sessions are likeliest to read. It keeps what is there and still
// wanted, so it can be stopped and run again. Sessions may use the folder
// meanwhile. progress, if set, is told the bytes fetched and to fetch.
func Preload(ctx context.Context, st *store.Store, dir string, budget int64, progress func(done, total int64)) (result Preloaded, err error) {
	if budget < SegmentSize {
		return result, fmt.Errorf("the budget is too small: give at least %v", bytesize.Size(SegmentSize))
	}
	file, err := lockPreloaded(preloadedPath(dir, st))
	if err != nil {
		return result, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	if result.Parcels, err = survey(ctx, st); err != nil {
		return result, err
	}
	wanted, needed := choose(st.Sealed(), result.Parcels, budget)
	target, err := openWithin(ctx, file, budget, needed, st.Sealed())
	if err == nil {
		err = target.Retain(ctx, wanted)
	}
	if err == nil {
		result.Fetched, err = fill(ctx, st, target, wanted, progress)
	}
	if errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) {
		return result, fmt.Errorf("%s is full: what fitted is kept; make room, or give a smaller budget", dir)
	} else if err != nil {
		return result, err
	}
	result.Bytes = target.Bytes()
	for i := range result.Parcels {
		p := &result.Parcels[i]
		p.Start, p.All = share(target, p.start), share(target, slices.Concat(p.start, p.rest))
		p.start, p.rest = nil, nil
	}
	return result, file.Sync()
}

func lockPreloaded(path string) (*os.File, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
		return nil, fmt.Errorf("the cache folder cannot be made: %w", err)
	}
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o666)
	if err != nil {
		return nil, fmt.Errorf("the cache cannot be written: %w", err)
	}
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		file.Close()
		return nil, fmt.Errorf("another preload is filling %s: let it finish", filepath.Dir(path))
	}
	return file, nil
}

// openWithin cuts the file down to the budget. A budget far above what is
// needed costs neither space nor the time to look through it.
func openWithin(ctx context.Context, file *os.File, budget, needed int64, st sealed.Store) (*shelf.Shelf, error) {
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	size := min(budget, max(info.Size(), 2*needed)+2*SegmentSize) / SegmentSize * SegmentSize
	if info.Size() > size {
		if err := file.Truncate(size); err != nil {
			return nil, err
		}
	}
	return shelf.Open(ctx, file, size, st, shelf.KeepNone)
}

func choose(st sealed.Store, parcels []PreloadedParcel, budget int64) (wanted []sealed.Key, needed int64) {
	var ranks ranking
	for i, p := range parcels {
		ranks.add(i+1, (p.Requests+unaskedWeight)*profiledChance, p.start)
		ranks.add(i+1, (p.Requests+unaskedWeight)*otherChance, p.rest)
	}
	wanted = ranks.best(shelf.Room(budget), func(key sealed.Key) int64 {
		blob, _ := st.Locate(key)
		needed += shelf.Cost(blob.Size())
		return shelf.Cost(blob.Size())
	})
	return wanted, needed
}

// fill fetches what is missing, the most wanted first.
func fill(ctx context.Context, st *store.Store, target *shelf.Shelf, wanted []sealed.Key, progress func(done, total int64)) (fetched int64, err error) {
	var missing []sealed.Blob
	var total int64
	for _, key := range wanted {
		if blob, found := st.Sealed().Locate(key); found && !target.Has(key) {
			missing, total = append(missing, blob), total+int64(blob.Size())
		}
	}
	for batch := range slices.Chunk(missing, batchBlobs) {
		data, err := sealed.Read(ctx, st.Sealed(), batch)
		if errors.Is(err, fs.ErrNotExist) {
			return fetched, fmt.Errorf("%w: if the store was pruned meanwhile, run preload again; otherwise run `transpart verify`", err)
		} else if err != nil {
			return fetched, err
		}
		for _, blob := range batch {
			if !st.Sealed().Check(blob.Key, data[:blob.Size()]) {
				return fetched, fmt.Errorf("the store is %w: a chunk in %.18s fails its check; `transpart verify` shows what this touches", store.ErrDamaged, blob.Pack)
			}
			if err := target.Add(blob.Key, data[:blob.Size()]); errors.Is(err, shelf.ErrFull) {
				return fetched, nil
			} else if err != nil {
				return fetched, err
			}
			data, fetched = data[blob.Size():], fetched+int64(blob.Size())
		}
		if progress != nil {
			progress(fetched, total)
		}
	}
	return fetched, nil
}

func share(target *shelf.Shelf, keys []sealed.Key) float64 {
	held := 0
	for _, key := range keys {
		if target.Has(key) {
			held++
		}
	}
	if held == len(keys) {
		return 1
	}
	return float64(held) / float64(len(keys))
}
