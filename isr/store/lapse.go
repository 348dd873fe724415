package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
)

// A writer can lose its lock without knowing: its stick is pulled, or its lease
// runs out under a closed lid. This file is what it checks before each save.

// checkUnchanged fails if someone else has given the parcel another state.
// Turning this writer's checkpoint into a version, as a prune does, is no change.
func (w *Writer) checkUnchanged(p *parcel) error {
	if p.Stamp == w.stamp || strings.HasPrefix(p.Stamp, w.token) {
		return nil
	}
	if p.Checkpoint != nil || len(p.Versions) == 0 || !slices.ContainsFunc(w.known, p.latest().Equal) {
		return fmt.Errorf("parcel %s was %w, and is left as they saved it", w.name, ErrConflict)
	}
	w.stamp = p.Stamp
	return nil
}

// Diverge answers ErrConflict. It leaves the parcel to the other writer, and
// returns the name of a new one that takes all later saves.
func (w *Writer) Diverge(ctx context.Context) (string, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	name := divergedName(w.name, strings.ToLower(w.token))
	unlock, err := w.store.takeLock(ctx, w.store.parcelLock(name), name)
	if err != nil {
		return "", err
	}
	(*w.unlock.Swap(&unlock))()
	w.name, w.stamp, w.known = name, "", nil
	return name, nil
}

// divergedName is a valid name, however long the original is.
func divergedName(name, mark string) string {
	suffix := fmt.Sprintf(".diverged-%.6s", mark)
	return strings.ToValidUTF8(name[:min(len(name), maxNameBytes-len(suffix))], "") + suffix
}

// checkUnlisted fails if a pack that the writer is about to name may be gone.
// While a stick was away it may have been swept; and what came back may be a
// copy of it, which has the same identity but not the latest packs.
func (w *Writer) checkUnlisted(ctx context.Context, v *view) error {
	s := w.store
	unlisted := func(p *pack) bool { return p.writer == w.packer && !p.listed }
	swept := v.head.Sweeps != w.sweeps
	w.sweeps = v.head.Sweeps
	gone := s.index.selectPacks(unlisted)
	if !swept {
		var err error
		if gone, err = s.missing(ctx, gone); err != nil {
			return err
		}
		if slices.ContainsFunc(gone, func(p *pack) bool { return p.offered }) {
			return fmt.Errorf("%s lacks what this session has saved, so it is another copy of the store: put back the drive that was there", s.location)
		}
	}
	if len(gone) == 0 {
		return nil
	}
	s.tidy(w.packer.disown(gone))
	return fmt.Errorf("the store was pruned or exchanged while this writer had lost its lock, and what it had not yet saved %w: try again", ErrCollected)
}

// missing returns those of the written packs that a removable medium does not have.
func (s *Store) missing(ctx context.Context, packs []*pack) (gone []*pack, err error) {
	if !s.removable {
		return nil, nil
	}
	for _, p := range packs {
		if err := s.readAt(ctx, p.name(), make([]byte, 1), 0); errors.Is(err, fs.ErrNotExist) {
			gone = append(gone, p)
		} else if err != nil && !isLoss(err) {
			return nil, err
		}
	}
	return gone, nil
}
