package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// ErrSuspended means that a change would cost a suspended guest its memory.
var ErrSuspended = errors.New("suspended")

// derive adds a version to the parcel name, made from the version from.
func (s *Store) derive(ctx context.Context, name string, from Ref, add func(*Writer, Version) (Version, error)) (Version, error) {
	found, err := s.findVersion(ctx, from)
	if err == nil && found.Cause == Recovered && from.Name != name {
		err = s.enterCheckpoint(ctx, from.Name)
	}
	if err != nil {
		return Version{}, err
	}
	w, err := s.Lock(ctx, name)
	if err != nil {
		return Version{}, err
	}
	defer w.Close()
	source, err := s.findVersion(ctx, from)
	if err != nil {
		return Version{}, err
	}
	return add(w, source)
}

// enterCheckpoint makes a dead writer's checkpoint a version. Until then its
// chunks are that writer's to delete, should it turn out to be only asleep.
func (s *Store) enterCheckpoint(ctx context.Context, name string) error {
	w, err := s.Lock(ctx, name)
	if errors.Is(err, ErrLocked) {
		return nil // its holder has done so
	} else if err != nil {
		return err
	}
	return w.Close()
}

// Rollback adds a version that equals an earlier one. It deletes none.
func (s *Store) Rollback(ctx context.Context, to Ref) (Version, error) {
	return s.derive(ctx, to.Name, to, func(w *Writer, old Version) (Version, error) {
		return w.CommitNote(ctx, old.State, RolledBack, fmt.Sprint("to ", old.Ref()))
	})
}

// Clone makes a new parcel that shares all its chunks with a version of another.
func (s *Store) Clone(ctx context.Context, from Ref, name string) (Version, error) {
	return s.derive(ctx, name, from, func(w *Writer, parent Version) (Version, error) {
		if s.view.Load().head.Parcels[name] != nil {
			return Version{}, fmt.Errorf("there is already a parcel %s: choose another name, or remove it first", name)
		}
		w.Derive(parent.Ref())
		return w.CommitNote(ctx, parent.State, Cloned, fmt.Sprint("from ", parent.Ref()))
	})
}

// Resize adds a version whose disk has the size that choose returns. It fails
// with ErrSuspended if the latest has memory, unless dropMemory is set.
func (s *Store) Resize(ctx context.Context, name string, dropMemory bool, choose func(old int64) (int64, error)) (Version, error) {
	return s.derive(ctx, name, Ref{Name: name}, func(w *Writer, latest Version) (Version, error) {
		size, err := choose(latest.Disk.Size)
		if err != nil || size == latest.Disk.Size {
			return latest, err
		}
		if latest.Suspended != nil && !dropMemory {
			return Version{}, fmt.Errorf("%s is %w, and its guest could not resume on another disk", latest.Ref(), ErrSuspended)
		}
		state := latest.State
		state.Suspended = nil
		if state.Disk, err = w.Resize(ctx, state.Disk, size); err != nil {
			return Version{}, err
		}
		return w.Commit(ctx, state, Resized)
	})
}

// Remove deletes one version, or with Version 0 the whole parcel. Parcels that
// were derived from it stay whole. Its room is freed by the next Prune.
func (s *Store) Remove(ctx context.Context, ref Ref) error {
	defer s.beginFreeing()()
	_, err := s.derive(ctx, ref.Name, ref, func(w *Writer, _ Version) (Version, error) {
		return Version{}, w.edit(ctx, func(v *view, p *parcel) error {
			v.head.retire(ref.Name, s.defaultGrace(), func(version Version) bool { return ref.Version == 0 || version.Number == ref.Version })
			return nil
		})
	})
	return err
}

// retire removes versions, and the parcel with its last one.
func (h *head) retire(name string, grace time.Duration, doomed func(Version) bool) (removed []Ref) {
	p := h.Parcels[name]
	for _, v := range p.Versions {
		if doomed(v) {
			removed, h.Retained = append(removed, v.Ref()), append(h.Retained, retained{now().Add(grace), v.State})
		}
	}
	if p.Versions = slices.DeleteFunc(p.Versions, doomed); len(p.Versions) == 0 {
		delete(h.Parcels, name)
	}
	return removed
}
