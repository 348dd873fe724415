package live

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/transpart/transpart/internal/base/wait"
	"github.com/transpart/transpart/isr/internal/cache"
	"github.com/transpart/transpart/isr/internal/history"
	"github.com/transpart/transpart/isr/internal/prefetch"
	"github.com/transpart/transpart/isr/internal/sealed"
	"github.com/transpart/transpart/isr/store"
)

const (
	// regionChunks divides what belongs to no layer.
	regionChunks = 256
	// maxLayers and maxLayerChunks bound the search for layers; the rest count as the base.
	maxLayers      = 32
	maxLayerChunks = 1 << 20
	// chunksPerMiss is how much guessing a miss earns on a remote store, where
	// others share the link and most of a disk is never read.
	chunksPerMiss = 8
	// remoteRuns is how many runs of a profile are on the network at once, to
	// hide its round trips. A miss there goes beside them, not behind.
	remoteRuns = 3
	// rest is the pause when there is nothing to fetch.
	rest = 50 * time.Millisecond
)

// Fetching says what is copied in ahead of the guest.
type Fetching struct {
	Profile  string // the kind of profile that this run follows and adds to
	Replay   bool   // follow the profile
	Adaptive bool   // then follow the guest
	Rest     bool   // then copy everything else
	// Targets, if set, makes the Chooser that Adaptive follows.
	Targets func(*prefetch.Layers) Chooser
}

// Chooser is the policy of adaptive prefetch.
type Chooser interface {
	Read(chunk int64)
	EndSlice(prefetch.Conditions)
	Next(has func(chunk int64) bool, everything bool) (prefetch.Run, bool)
}

// fetcher reads a local store one run at a time, so a miss never waits behind more.
type fetcher struct {
	*Disk
	recorder *prefetch.Recorder
	fetched  atomic.Int64 // chunks
	paused   atomic.Int64
	recorded sync.Once

	data dataFinder
}

func newFetcher(d *Disk) *fetcher {
	return &fetcher{Disk: d, recorder: prefetch.NewRecorder()}
}

// pause leaves the medium to a save.
func (f *fetcher) pause() (resume func()) {
	f.paused.Add(1)
	return func() { f.paused.Add(-1) }
}

// run reports no error. A chunk that cannot be read matters only if the guest asks for it.
func (f *fetcher) run(ctx context.Context) {
	ctx = sealed.Guess(ctx)
	if f.config.Fetching.Replay && f.replay(ctx) != nil {
		return
	}
	if f.config.Fetching.Adaptive {
		f.follow(ctx)
	}
}

// replay follows the profile. It fails if the cache is full or ctx has ended.
func (f *fetcher) replay(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	if group.SetLimit(1); f.config.Store.Remote() {
		group.SetLimit(remoteRuns)
	}
	for _, run := range f.profile(ctx).Plan(prefetch.MaxAmount) {
		group.Go(func() error {
			if _, err := f.fetch(ctx, run); errors.Is(err, cache.ErrFull) {
				return err
			}
			return ctx.Err()
		})
		if ctx.Err() != nil {
			break
		}
	}
	return group.Wait()
}

func (f *fetcher) profile(ctx context.Context) prefetch.Profile {
	data, _ := f.config.Store.Profile(ctx, f.config.Version.Name, f.config.Fetching.Profile)
	profile, _ := prefetch.Decode(data)
	return profile
}

// KeepProfile adds this run's first reads to the parcel's profile, once.
func (d *Disk) KeepProfile(ctx context.Context) (err error) {
	d.fetcher.recorded.Do(func() {
		run := d.fetcher.recorder.Run()
		if len(run) == 0 || d.config.Fetching.Profile == "" || !d.config.Store.Writable() {
			return
		}
		err = d.config.Store.UpdateProfile(ctx, d.config.Version.Name, d.config.Fetching.Profile, func(old []byte) []byte {
			profile, _ := prefetch.Decode(old) // one that cannot be read is learned anew
			return profile.Merge(run).Encode()
		})
	})
	return err
}

// fetch never evicts for a guess, and leaves an eighth of the cache to the guest.
func (f *fetcher) fetch(ctx context.Context, run prefetch.Run) (took time.Duration, err error) {
	for f.paused.Load() > 0 && ctx.Err() == nil {
		_ = wait.Sleep(ctx, rest)
	}
	if stats := f.cache.Stats(); stats.Used+run.Count*f.config.Store.ChunkSize() > stats.Limit/8*7 {
		return 0, cache.ErrFull
	}
	began := time.Now()
	fetched, err := f.cache.Prefetch(ctx, run.First, run.Count)
	f.fetched.Add(fetched)
	return time.Since(began), err
}

// slice is the counters at the start of a time slice.
type slice struct {
	began           time.Time
	busy            time.Duration
	fetched, misses int64
}

// follow is adaptive prefetch. It ends when the cache is full or has everything.
func (f *fetcher) follow(ctx context.Context) {
	chooser, everything := f.newChooser(ctx), f.config.Fetching.Rest
	has := func(chunk int64) bool { return f.cache.Has(chunk) || !f.data.mayHold(ctx, f.cache, chunk) }
	newSlice := func() slice { return slice{time.Now(), 0, f.fetched.Load(), f.cache.Stats().Misses} }
	var accesses []history.Access
	var seen uint64
	first := newSlice()
	for current := first; ctx.Err() == nil; {
		accesses, seen = f.history.Since(seen, accesses[:0])
		for _, access := range accesses {
			if _, last := access.Chunks(f.config.Store.ChunkSize()); !access.Write {
				chooser.Read(last)
			}
		}
		now := newSlice()
		if now.began.Sub(current.began) >= prefetch.Slice {
			chooser.EndSlice(prefetch.Conditions{
				Throughput: float64(now.fetched-current.fetched) / max(current.busy, time.Millisecond).Seconds(),
				Misses:     now.misses - current.misses,
			})
			current = now
		}
		if !everything && now.fetched-first.fetched >= chunksPerMiss*(now.misses-first.misses) {
			_ = wait.Sleep(ctx, rest)
			continue
		}
		run, found := chooser.Next(has, everything)
		if !found && everything {
			return
		} else if !found {
			_ = wait.Sleep(ctx, rest)
			continue
		}
		took, err := f.fetch(ctx, run)
		if current.busy += took; errors.Is(err, cache.ErrFull) {
			return
		} else if err != nil {
			f.data.giveUp(run)
			_ = wait.Sleep(ctx, rest)
		}
	}
}

// newChooser finds what each ancestor brought, as far as the store still has them.
func (f *fetcher) newChooser(ctx context.Context) Chooser {
	st, size := f.config.Store, f.config.Store.ChunkSize()
	var brought [][]int64
	budget := maxLayerChunks
	for v := f.config.Version; v.Parent != nil && len(brought) < maxLayers && budget > 0; {
		parent, err := st.Version(ctx, *v.Parent)
		if err != nil {
			break
		}
		var chunks []int64
		_ = st.Diff(ctx, parent.Disk, v.Disk, func(chunk int64, hash store.Hash) bool {
			if hash != (store.Hash{}) {
				chunks = append(chunks, chunk)
			}
			budget--
			return budget > 0
		})
		brought, v = append(brought, chunks), parent
	}
	layers := prefetch.NewLayers(brought, (f.Size()+size-1)/size, regionChunks)
	if f.config.Fetching.Targets != nil {
		return f.config.Fetching.Targets(layers)
	}
	return prefetch.NewNearby(layers)
}

// dataFinder keeps prefetch out of the empty ranges of a disk, and off chunks that failed.
type dataFinder struct {
	emptyFrom, emptyTo int64
	failed             map[int64]bool
}

func (d *dataFinder) mayHold(ctx context.Context, c *cache.Cache, chunk int64) bool {
	if chunk >= d.emptyFrom && chunk < d.emptyTo || d.failed[chunk] {
		return false
	}
	next, err := c.NextData(ctx, chunk)
	if err != nil {
		return ctx.Err() == nil
	}
	d.emptyFrom, d.emptyTo = chunk, next
	return next == chunk
}

func (d *dataFinder) giveUp(run prefetch.Run) {
	if d.failed == nil {
		d.failed = map[int64]bool{}
	}
	for i := range run.Count {
		d.failed[run.First+i] = true
	}
}
