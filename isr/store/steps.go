package store

import (
	"context"
	"fmt"
	"time"

	"github.com/transpart/transpart/isr/internal/backend"
)

// A pack that no head names is swept once its writer is dead. So long work
// enters its packs in the store's index as it goes, where a second try finds
// their blobs. No version needs them yet, so to a prune they are garbage.

// The rest after a step is in proportion to what the step took, so that a slow
// stick spends its flushes on packs.
const (
	restPerStep  = 10
	shortestRest = 50 * time.Millisecond
	longestRest  = 10 * time.Second
	// lastStepLimit bounds the wait of a user who has pressed Ctrl-C.
	lastStepLimit = 5 * time.Second
)

// Resumable runs work, which stores images and commits them, so that what it has
// stored outlasts a kill or the end of ctx, and a second try need not write it
// again. If work fails for another reason, the room is given back.
func (w *Writer) Resumable(ctx context.Context, work func() error) error {
	var shared []*pack
	err := inSteps(ctx, work, func(ctx context.Context) {
		w.mu.RLock()
		defer w.mu.RUnlock()
		packs, _ := w.packer.shareWritten(ctx, w.sweeps) // the commit meets the same trouble, and tells it
		shared = append(shared, packs...)
	})
	if err != nil && len(shared) > 0 && (ctx.Err() != nil || w.giveBack(ctx, shared) != nil) {
		return fmt.Errorf("%w\nWhat was stored so far stays for another try. `transpart prune` frees it.", err)
	}
	return err
}

// inSteps calls step now and then beside work, and once more if ctx ends that.
func inSteps(ctx context.Context, work func() error, step func(context.Context)) error {
	working, stop := context.WithCancel(ctx)
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		for rest := shortestRest; backend.Sleep(working, rest) == nil; {
			start := time.Now()
			step(ctx)
			rest = min(max(restPerStep*time.Since(start), shortestRest), longestRest)
		}
	}()
	err := work()
	stop()
	if <-stopped; err != nil && ctx.Err() != nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lastStepLimit)
		defer cancel()
		step(ctx)
	}
	return err
}

// shareWritten enters the packs that are durable in the store's index, and holds
// up nobody who is filling others. sweeps is the head's count from before they were written.
func (p *packer) shareWritten(ctx context.Context, sweeps int64) ([]*pack, error) {
	s := p.store
	packs := s.index.selectPacks(func(candidate *pack) bool { return candidate.writer == p && candidate.data == nil })
	if len(packs) == 0 {
		return nil, nil
	}
	return packs, s.update(ctx, func(v *view) error {
		gone, err := s.missing(ctx, packs)
		if err != nil {
			return err
		}
		if len(gone) > 0 || v.head.Sweeps != sweeps {
			return fmt.Errorf("the store was %w: try again", ErrConflict)
		}
		p.offer(packs)
		v.head.Index, err = s.reindex(ctx, v, v.head.Index, packs, nil)
		return err
	})
}

// giveBack deletes those of the shared packs that nothing has come to need. It
// fails beside another writer, who may be about to name their blobs.
func (w *Writer) giveBack(ctx context.Context, packs []*pack) error {
	s := w.store
	unlock, err := s.lockStore(ctx, s.parcelLock(w.name))
	if err != nil {
		return err
	}
	defer unlock()
	v, err := s.refresh(ctx)
	if err != nil {
		return err
	} else if v.indexLost {
		return ErrDamaged
	}
	c, err := s.markLive(ctx, v)
	if err != nil {
		return err
	}
	dead, _ := c.split()
	drop := map[*pack]bool{}
	for _, p := range packs {
		if dead[p] {
			drop[p] = true
		}
	}
	none := newPacker(s)
	defer none.close()
	return s.replacePacks(ctx, v.head, none, drop)
}
