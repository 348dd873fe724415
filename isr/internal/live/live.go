// Package live is a parcel's disk while it is in use: a cache in front of the
// store, with prefetch filling it and write-back emptying it.
package live

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/transpart/transpart/isr/internal/cache"
	"github.com/transpart/transpart/isr/internal/history"
	"github.com/transpart/transpart/isr/internal/nbd"
	"github.com/transpart/transpart/isr/store"
)

// historyLength covers a quarter of a second of the fastest guest, which is
// how often write-back looks, and minutes of an ordinary one.
const historyLength = 1 << 16

// Config describes a disk in use.
type Config struct {
	Store   *store.Store
	Writer  *store.Writer // nil drops the writes
	Version store.Version // what the disk starts as

	CacheDir   string
	CacheLimit int64

	Saving   Saving
	Fetching Fetching
	Observer Observer
}

// Observer hears what happens in the background. All its functions must be set.
type Observer struct {
	Checkpointed func(took time.Duration)
	SaveFailed   func(error)
	ReadFailed   func(error)
	NearlyFull   func(room int64)
	// Diverged says that someone else has changed the parcel, and names the one that now takes the saves.
	Diverged func(name string)
}

// Disk is an nbd.Device.
type Disk struct {
	config  Config
	cache   *cache.Cache
	history *history.Log
	route   atomic.Pointer[route]
	thin    atomic.Bool

	saver   *saver // nil without a Writer
	fetcher *fetcher

	stop       context.CancelFunc
	background sync.WaitGroup
}

// Open makes the cache and starts the background work, which runs until Close.
func Open(config Config) (*Disk, error) {
	d := &Disk{config: config, history: history.New(historyLength)}
	d.fetcher = newFetcher(d)
	var err error
	d.cache, err = cache.New(cache.Config{
		Dir: config.CacheDir, Limit: config.CacheLimit,
		Size: config.Version.Disk.Size, ChunkSize: config.Store.ChunkSize(),
		Base:       newBase(config.Store, config.Version.Disk),
		MaxUnsaved: config.Saving.MaxUnsaved, NoSaving: config.Writer == nil,
		FirstRead: d.fetcher.recorder.Note,
	})
	if err != nil {
		return nil, err
	}
	d.route.Store(&route{Device: direct{d.cache, d}})

	ctx, stop := context.WithCancel(context.Background())
	d.stop = stop
	if config.Writer != nil {
		d.saver = newSaver(d)
		d.background.Go(func() { d.saver.run(ctx) })
	}
	d.background.Go(func() { d.fetcher.run(ctx) })
	return d, nil
}

// Close drops what is unsaved. No request may be running.
func (d *Disk) Close() {
	d.stop()
	d.background.Wait()
	d.cache.Close()
}

// History is the log of the latest requests that came through the Disk.
func (d *Disk) History() *history.Log { return d.history }

// Direct is the disk behind any Intercept, and its requests stay out of the history.
func (d *Disk) Direct() nbd.Device { return direct{d.cache, d} }

// EndProfile keeps later reads out of the profile, since not all will be the guest's.
func (d *Disk) EndProfile() { d.fetcher.recorder.End() }

// Stored returns a chunk's hash if the store has the chunk as it is now.
func (d *Disk) Stored(ctx context.Context, chunk int64) (hash store.Hash, clean bool, err error) {
	for {
		saved, clean := d.cache.Clean(chunk).(*base)
		if !clean {
			return store.Hash{}, false, nil
		}
		// A checkpoint may have let go of the older map meanwhile.
		if hash, err = saved.chunks.Hash(ctx, chunk); err == nil || d.cache.Clean(chunk) == cache.Base(saved) {
			return hash, true, err
		}
	}
}

// Stats are a Disk's counters.
type Stats struct {
	cache.Stats
	Prefetched  int64 // bytes
	Checkpoints int64
	SavedAt     time.Time // the instant that the store's latest state shows
}

// Stats returns the counters as they stand.
func (d *Disk) Stats() Stats {
	stats := Stats{Stats: d.cache.Stats(), Prefetched: d.fetcher.fetched.Load() * d.config.Store.ChunkSize()}
	if d.saver != nil {
		stats.Checkpoints, stats.SavedAt = d.saver.checkpoints.Load(), *d.saver.savedAt.Load()
	}
	return stats
}

// base is an image in the store, as the cache sees it.
type base struct {
	store  *store.Store
	chunks *store.Map
}

func newBase(st *store.Store, image store.Image) *base { return &base{st, st.Map(image)} }

func (b *base) Walk(ctx context.Context, from int64, yield func(chunk int64) bool) error {
	return b.chunks.Walk(ctx, from, func(chunk int64, _ store.Hash) bool { return yield(chunk) })
}

func (b *base) Read(ctx context.Context, chunks []int64, deliver func(chunk int64, data []byte) error) (err error) {
	hashes := make([]store.Hash, len(chunks))
	for i, chunk := range chunks {
		if hashes[i], err = b.chunks.Hash(ctx, chunk); err != nil {
			return err
		}
	}
	return b.store.ReadChunks(ctx, hashes, func(i int, data []byte) error { return deliver(chunks[i], data) })
}
