package store

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/keyring"
)

// view is the store as one head describes it. It does not change once shared.
type view struct {
	stored    []byte // the head file as it was read, good or not; nil if there was none
	head      *head
	segments  map[Hash]segment
	indexLost bool
}

// rememberedChanges is how many updates may pass before a writer has looked for its own.
const rememberedChanges = 16

// readTwin reads a file that has a spare copy, which serves if parse rejects
// the original. stored is the original as it is, for a later swap.
func readTwin[T any](ctx context.Context, read func(context.Context, string) ([]byte, error), name string,
	parse func([]byte) (T, error)) (value T, stored []byte, err error) {
	if stored, err = read(ctx, name); err == nil {
		value, err = parse(stored)
	}
	if !isLoss(err) && !errors.Is(err, ErrNewerFormat) {
		return value, stored, err
	}
	// A flipped bit can pass for a newer format, but then the spare is good.
	spare, spareErr := read(ctx, name+backend.CopySuffix)
	if spareErr == nil {
		if value, spareErr = parse(spare); spareErr == nil {
			return value, stored, nil
		}
	}
	if errors.Is(err, fs.ErrNotExist) {
		err = spareErr
	}
	return value, stored, err
}

// bringUp makes one of two twins hold data, unless it is already newer.
func (s *Store) bringUp(ctx context.Context, name string, data []byte, newer func(stored []byte) (bool, error)) error {
	for {
		stored, err := s.read(ctx, name)
		leave := false
		if err == nil {
			leave, err = newer(stored)
		}
		if leave || err != nil && !isLoss(err) && !errors.Is(err, ErrNewerFormat) {
			return err
		}
		if err := s.swap(ctx, name, stored, data); !errors.Is(err, backend.ErrChanged) {
			return err
		}
	}
}

func (s *Store) openHead(object []byte) (*head, error) {
	compressed, err := s.keys.Load().OpenHead(object)
	if err != nil {
		return nil, err
	}
	text, err := decompressor().DecodeAll(compressed, nil)
	if err != nil {
		return nil, ErrDamaged
	}
	return parseHead(text)
}

func sealHead(keys *keyring.Keys, h *head) ([]byte, error) {
	text, err := json.Marshal(h)
	if err != nil {
		return nil, err
	}
	return keys.SealHead(compressor().EncodeAll(text, nil)), nil
}

func (s *Store) readHead(ctx context.Context, current *view) (*head, []byte, error) {
	h, stored, err := readTwin(ctx, s.read, backend.Head, func(object []byte) (*head, error) {
		if current.stored != nil && bytes.Equal(object, current.stored) && s.isSigned(object) {
			return current.head, nil
		}
		// Keys are written before the head that needs them. Without this look, a
		// head under new keys would pass for damage, and its older spare for the store.
		if err := s.followKeys(ctx); err != nil {
			return nil, err
		}
		return s.openHead(object)
	})
	if errors.Is(err, fs.ErrNotExist) && current.head.Generation == 0 {
		// A store whose making was cut short has keys and nothing else.
		if packs, err := s.backend.List(ctx, backend.Packs); err == nil && len(packs) == 0 {
			return current.head, nil, nil
		}
	}
	switch {
	case errors.Is(err, ErrNewerFormat):
		return nil, nil, fmt.Errorf("%s is %w", s.location, err)
	case errors.Is(err, ErrDamaged), errors.Is(err, fs.ErrNotExist):
		return nil, nil, fmt.Errorf("%s is %w: neither its head nor the spare copy is there and signed by its owner, or its key file is an older one; restore the store from a backup", s.location, ErrDamaged)
	}
	return h, stored, err
}

func (s *Store) isSigned(object []byte) bool { return s.keys.Load().CheckHead(object) == nil }

// refresh returns the view of the newest head.
func (s *Store) refresh(ctx context.Context) (*view, error) {
	if err := s.refreshing.acquire(ctx); err != nil {
		return nil, err
	}
	defer s.refreshing.release()
	current := s.view.Load()
	known := current.segments
	for suspect := int64(-1); ; {
		h, stored, err := s.readHead(ctx, current)
		if err != nil {
			return nil, err
		}
		if h == current.head && bytes.Equal(stored, current.stored) {
			return current, nil
		}
		if h.Generation < current.head.Generation && s.traits.Remote {
			return current, nil // a proxy's old copy, or a replay
		}
		next := &view{stored: stored, head: h}
		if next.segments, next.indexLost, err = s.loadSegments(ctx, h, known); err != nil {
			return nil, err
		}
		if next.indexLost && h.Generation != suspect {
			// A writer may just have merged the segment into another.
			suspect, known = h.Generation, next.segments
			continue
		}
		s.index.adopt(next)
		if next.indexLost {
			if err := s.findStrays(ctx); err != nil {
				return nil, err
			}
		}
		s.view.Store(next)
		return next, nil
	}
}

// errUnchanged ends an update that has nothing to write.
var errUnchanged = errors.New("nothing to change")

// update lets change edit a copy of the newest view, and makes its head the
// store's. If another process was quicker, it starts again. After an error the
// new head may or may not be in place.
func (s *Store) update(ctx context.Context, change func(*view) error) error {
	if err := s.checkWritable(); err != nil {
		return err
	}
	if err := s.updating.acquire(ctx); err != nil {
		return err
	}
	defer s.updating.release()
	token := rand.Text()[:12]
	var superseded *head
	for {
		current, err := s.refresh(ctx)
		if err != nil {
			return err
		}
		next := &view{head: current.head.clone(), segments: maps.Clone(current.segments), indexLost: current.indexLost}
		// If an earlier try took effect after all, the head is only written
		// again, since it is not known to be durable.
		if !slices.Contains(current.head.Changes, token) {
			if err := change(next); errors.Is(err, errUnchanged) {
				return nil
			} else if err != nil {
				s.removeUnnamed(ctx, next.head, current.head)
				return err
			}
			superseded = current.head
			next.head.Changes = append(next.head.Changes[max(0, len(next.head.Changes)+1-rememberedChanges):], token)
		}
		err = s.publish(ctx, current, next)
		if err == nil {
			s.removeUnnamed(ctx, superseded, next.head)
			return nil
		}
		if !errors.Is(err, backend.ErrChanged) {
			return err
		}
		if after, err := s.refresh(ctx); err == nil && after == current {
			return fmt.Errorf("%s keeps giving an old head: check for a caching proxy, or a store restored from a backup while in use", s.location)
		}
	}
}

func (s *Store) publish(ctx context.Context, current, next *view) (err error) {
	keys := s.keys.Load()
	if keys.StaleHead(current.stored) {
		if err := s.secureKeys(ctx); err != nil {
			return err
		}
	}
	next.head.Generation++
	if next.stored, err = sealHead(keys, next.head); err != nil {
		return err
	}
	if err := s.swapHead(ctx, current.stored, next.stored); err != nil {
		return err
	}
	// From here on the change is a fact, and giving up would only hide it.
	if err := s.install(context.WithoutCancel(ctx), next); err != nil {
		return err
	}
	return s.bringUp(ctx, backend.Head+backend.CopySuffix, next.stored, func(spare []byte) (bool, error) {
		h, err := s.openHead(spare)
		if err != nil { // a rekey may have overtaken this writer
			if err = s.followKeys(ctx); err == nil {
				h, err = s.openHead(spare)
			}
		}
		return err == nil && h.Generation > next.head.Generation, err
	})
}

// install saves a writer from reading back the segments that it has just written.
func (s *Store) install(ctx context.Context, next *view) error {
	if err := s.refreshing.acquire(ctx); err != nil {
		return err
	}
	defer s.refreshing.release()
	if s.view.Load().head.Generation >= next.head.Generation {
		return nil
	}
	all := next.segments
	next.segments, next.indexLost = map[Hash]segment{}, false
	for _, id := range next.head.segments() {
		next.segments[id], next.indexLost = all[id], next.indexLost || len(all[id]) == 0
	}
	s.index.adopt(next)
	s.view.Store(next)
	return nil
}

// removeUnnamed deletes the segments and profiles that only old names.
func (s *Store) removeUnnamed(ctx context.Context, old, current *head) {
	named := current.objects()
	for name := range old.objects() {
		if !named[name] {
			_ = s.backend.Remove(ctx, name) // or else the next sweep does
		}
	}
}

// turn is a mutex whose waiters can give up, as they must while a stick is away.
type turn chan struct{}

func newTurn() turn { return make(turn, 1) }

func (t turn) acquire(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (t turn) release() { <-t }
