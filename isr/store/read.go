package store

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/transpart/transpart/isr/internal/backend"
)

const (
	// maxGap is how many unwanted bytes are read to save a request: about what
	// a slow stick delivers in the time that a request costs.
	maxGap = 16 << 10
	// maxRun bounds one read.
	maxRun = 2 << 20
	// remoteRequests is how many reads of one call are on the network at once.
	remoteRequests = 4
)

// Has reports whether the store holds a chunk. It does no I/O. Whoever means to
// name the chunk in a state must ask Writer.Has instead.
func (s *Store) Has(h Hash) bool {
	if h.IsZero() {
		return true
	}
	_, found := s.index.find(h.key(), nil)
	return found
}

// Prefer makes reads take from near every chunk that it has, such as those on a
// stick in front of a remote store. Closing s then closes near too.
func (s *Store) Prefer(near *Store) { s.near.Store(near) }

// ReadChunks calls deliver with the verified content of each hash, in any order
// and one at a time. data is valid only during the call and must not be
// changed. Hashes may repeat or be zero. Neighbours in a pack cost one read.
func (s *Store) ReadChunks(ctx context.Context, hashes []Hash, deliver func(i int, data []byte) error) error {
	return s.readBlobs(ctx, hashes, int(s.chunkSize), func(i int, blob opened) error { return deliver(i, blob.content) }, nil)
}

// wanted is one hash of a call to readBlobs.
type wanted struct {
	position int
	hash     Hash
	place    place
	done     bool
	tried    []*pack
	failure  error
}

// readBlobs is ReadChunks for blobs of a given size. If lost is set, it takes
// the blobs of which there is no good copy, and they are no error.
func (s *Store) readBlobs(ctx context.Context, hashes []Hash, size int, deliver func(int, opened) error, lost func(int)) error {
	pending := make([]wanted, 0, len(hashes))
	for i, h := range hashes {
		if !h.IsZero() {
			pending = append(pending, wanted{position: i, hash: h})
		} else if err := deliver(i, opened{content: zeros[:size:size]}); err != nil {
			return err
		}
	}
	r := &blobReader{size: size, deliver: deliver}
	for _, source := range s.chunkSources(size) {
		var err error
		if pending, err = source(ctx, r, pending); err != nil || len(pending) == 0 {
			return err
		}
	}
	if lost == nil {
		return s.explainLoss(pending[0])
	}
	for _, w := range pending {
		lost(w.position)
	}
	return nil
}

// readOwn is the chunkSource of the store's own packs.
func (s *Store) readOwn(ctx context.Context, r *blobReader, pending []wanted) (_ []wanted, err error) {
	for seen := s.view.Load(); ; {
		if pending, err = r.readPacks(ctx, s, pending); err != nil || len(pending) == 0 {
			return pending, err
		}
		// A prune or a checkpoint may have moved the blobs to other packs.
		current, err := s.refresh(ctx)
		if err != nil || current == seen {
			return pending, err
		}
		seen = current
	}
}

func (s *Store) explainLoss(w wanted) error {
	switch {
	case w.failure == nil && s.traits.Remote:
		return fmt.Errorf("a chunk is no longer at %s: the version in use has been pruned there, or the store is %w; start again from the latest version", s.location, ErrDamaged)
	case w.failure == nil:
		return damaged("chunk %.12s is missing", w.hash)
	case errors.Is(w.failure, ErrDamaged):
		return damaged("chunk %.12s in %.18s fails its check", w.hash, objectName(backend.Packs, w.place.id))
	}
	return damaged("chunk %.12s cannot be read (%v)", w.hash, w.failure)
}

type blobReader struct {
	size    int
	mu      sync.Mutex
	deliver func(int, opened) error
	refused bool // deliver returned an error
}

// readPacks tries every copy that s has, and returns the blobs that are still wanted.
func (r *blobReader) readPacks(ctx context.Context, s *Store, pending []wanted) ([]wanted, error) {
	for {
		located := make([]*wanted, 0, len(pending))
		for i := range pending {
			w := &pending[i]
			if found, ok := s.index.find(w.hash.key(), func(p *pack) bool { return !slices.Contains(w.tried, p) }); ok {
				w.place, located = found, append(located, w)
			}
		}
		if len(located) == 0 {
			return pending, nil
		}
		err := r.readLocated(ctx, s, located)
		if pending = slices.DeleteFunc(pending, func(w wanted) bool { return w.done }); err != nil {
			return pending, err
		}
	}
}

func (r *blobReader) readLocated(ctx context.Context, s *Store, located []*wanted) error {
	runs := joinRuns(located)
	if len(runs) == 1 || !s.traits.Remote {
		for _, run := range runs {
			if err := r.readRun(ctx, s, run); err != nil {
				return err
			}
		}
		return nil
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(remoteRequests)
	for _, run := range runs {
		group.Go(func() error { return r.readRun(ctx, s, run) })
	}
	return group.Wait()
}

// joinRuns groups blobs that one read can fetch. Runs keep the order in which
// the caller asked for their first-wanted blobs.
func joinRuns(located []*wanted) [][]*wanted {
	slices.SortFunc(located, func(a, b *wanted) int {
		return cmp.Or(bytes.Compare(a.place.id[:], b.place.id[:]), cmp.Compare(a.place.start, b.place.start))
	})
	var runs [][]*wanted
	for len(located) > 0 {
		first, count := located[0].place, 1
		for ; count < len(located) && first.data == nil; count++ {
			next := located[count].place
			if next.pack != first.pack || next.data != nil || next.start-located[count-1].place.end > maxGap || next.end-first.start > maxRun {
				break
			}
		}
		runs, located = append(runs, located[:count]), located[count:]
	}
	slices.SortFunc(runs, func(a, b []*wanted) int { return cmp.Compare(a[0].position, b[0].position) })
	return runs
}

func (r *blobReader) readRun(ctx context.Context, s *Store, run []*wanted) error {
	if err := context.Cause(ctx); err != nil {
		return err
	}
	first := run[0].place
	data := first.data
	if data == nil {
		buffer := getBuffer(int(run[len(run)-1].place.end - first.start))
		defer buffers.Put(buffer)
		data = *buffer
		if err := s.readAt(ctx, objectName(backend.Packs, first.id), data, first.start); isLoss(err) {
			return r.splitRun(ctx, s, run, err)
		} else if err != nil {
			return err
		}
	}
	scratch := s.blobScratch()
	defer buffers.Put(scratch)
	var blob opened
	good := false
	for i, w := range run {
		if i == 0 || w.hash != run[i-1].hash {
			blob, good = s.openBlob(*scratch, data[w.place.start-first.start:w.place.end-first.start])
			good = good && len(blob.content) == r.size && sum(blob.content) == w.hash
			if good && first.data == nil {
				s.sources.keep(w.hash, data[w.place.start-first.start:w.place.end-first.start])
			}
		}
		if !good {
			w.fail(ErrDamaged)
		} else if err := r.hand(w, blob); err != nil {
			return err
		}
	}
	return nil
}

// splitRun narrows a failed read down, so that a bad sector or a cut-off pack
// costs only the blobs that it touches.
func (r *blobReader) splitRun(ctx context.Context, s *Store, run []*wanted, failure error) error {
	if len(run) == 1 || errors.Is(failure, fs.ErrNotExist) {
		for _, w := range run {
			w.fail(failure)
		}
		return nil
	}
	if err := r.readRun(ctx, s, run[:len(run)/2]); err != nil {
		return err
	}
	return r.readRun(ctx, s, run[len(run)/2:])
}

func (w *wanted) fail(err error) { w.tried, w.failure = append(w.tried, w.place.pack), err }

func (r *blobReader) hand(w *wanted, blob opened) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	w.done = true
	err := r.deliver(w.position, blob)
	r.refused = r.refused || err != nil
	return err
}
