package store

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/transpart/transpart/isr/internal/backend"
)

// tidy deletes objects that nothing names. It runs also after the work has been
// cancelled, and what it cannot delete is left to the next sweep.
func (s *Store) tidy(names []string) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	for _, name := range names {
		if s.backend.Remove(ctx, name) != nil {
			return
		}
	}
}

// named returns the names of all the objects that the view needs.
func (v *view) named() map[string]bool {
	names := v.head.objects()
	for _, id := range v.head.segments() {
		for _, p := range v.segments[id] {
			names[p.name()] = true
		}
	}
	return names
}

// listObjects returns the packs, segments and profiles, and what was left of
// writing some. Files that the store did not make are not its to touch.
func listObjects(ctx context.Context, medium backend.Backend) ([]backend.Object, error) {
	var all []backend.Object
	for _, folder := range []string{backend.Packs, backend.Index, backend.Profiles} {
		objects, err := medium.List(ctx, folder)
		if err != nil {
			return nil, err
		}
		all = append(all, objects...)
	}
	return slices.DeleteFunc(all, func(o backend.Object) bool {
		_, ours := objectID(o.Name)
		return !ours && !strings.HasSuffix(o.Name, backend.TempSuffix)
	}), nil
}

// sweep deletes the objects that the head does not name. The caller has locked
// the store. The head is written first, for a writer that has lost its lock to see.
func (s *Store) sweep(ctx context.Context) error {
	objects, err := listObjects(ctx, s.backend)
	if err != nil {
		return err
	}
	var unnamed []backend.Object
	err = s.update(ctx, func(v *view) error {
		named := v.named()
		unnamed = slices.DeleteFunc(slices.Clone(objects), func(o backend.Object) bool { return named[o.Name] || v.indexLost })
		if len(unnamed) == 0 {
			return errUnchanged
		}
		v.head.Sweeps++
		return nil
	})
	if errors.Is(err, ErrFull) && !s.traits.Remote {
		// Leftovers can fill a medium so that not even a head fits. Those that
		// never got their name can go without one.
		unnamed = slices.DeleteFunc(unnamed, func(o backend.Object) bool { return !strings.HasSuffix(o.Name, backend.TempSuffix) })
	} else if err != nil {
		return err
	}
	for _, object := range unnamed {
		if err := s.backend.Remove(ctx, object.Name); err != nil {
			return err
		}
	}
	return err
}

// sweepLeftovers clears up after writers that died, so that a stick which is
// never pruned does not fill with them. It does nothing beside another writer.
func (s *Store) sweepLeftovers(ctx context.Context, own string) error {
	if s.traits.Remote {
		return nil
	}
	unlock, err := s.lockStore(ctx, own)
	if errors.Is(err, ErrLocked) {
		return s.awaitSweep(ctx)
	} else if err == nil {
		defer unlock()
		err = s.sweep(ctx)
	}
	if errors.Is(err, ErrFull) {
		return nil
	}
	return err
}
