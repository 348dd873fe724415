package store

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/zeebo/blake3"

	"github.com/transpart/transpart/isr/internal/backend"
)

// Parcels returns the latest version of each parcel, in order of name.
func (s *Store) Parcels(ctx context.Context) ([]Version, error) {
	v, err := s.refresh(ctx)
	if err != nil {
		return nil, err
	}
	latest := []Version{}
	for _, name := range v.head.names() {
		log, err := s.log(ctx, v, name)
		if err != nil {
			return nil, err
		}
		latest = append(latest, log[max(0, len(log)-1):]...)
	}
	return latest, nil
}

// Log returns a parcel's versions, oldest first. The checkpoint of a writer
// that died counts as the newest, with the cause Recovered.
func (s *Store) Log(ctx context.Context, name string) ([]Version, error) {
	v, err := s.refresh(ctx)
	if err != nil {
		return nil, err
	}
	log, err := s.log(ctx, v, name)
	if err == nil && len(log) == 0 {
		return nil, v.head.noParcel(name)
	}
	return log, err
}

func (h *head) noParcel(name string) error {
	if len(h.Parcels) == 0 {
		return fmt.Errorf("parcel %q %w: the store is empty; add one with `transpart import`", name, ErrNotFound)
	}
	return fmt.Errorf("parcel %q %w: the store has %s", name, ErrNotFound, strings.Join(h.names(), ", "))
}

func (s *Store) log(ctx context.Context, v *view, name string) ([]Version, error) {
	for {
		p := v.head.Parcels[name]
		if p == nil {
			return nil, nil
		}
		log := slices.Clone(p.Versions)
		if recovered, differs := p.recovered(name); differs {
			_, alive, err := s.backend.Holder(ctx, s.parcelLock(name))
			if err != nil {
				return nil, err
			}
			if !alive {
				// The writer may have ended in good order since the head was read.
				if v, err = s.refresh(ctx); err != nil {
					return nil, err
				}
				if q := v.head.Parcels[name]; q == nil || q.Stamp != p.Stamp {
					continue
				}
				log = append(log, recovered)
			}
		}
		for i := range log {
			log[i].State = log[i].detached()
			if log[i].Parent != nil {
				log[i].Parent = new(*log[i].Parent)
			}
		}
		return log, nil
	}
}

// Version returns one version. On this machine no prune takes away its chunks
// while the store stays open.
func (s *Store) Version(ctx context.Context, ref Ref) (Version, error) {
	version, err := s.findVersion(ctx, ref)
	for err == nil && !s.traits.Remote {
		// A prune looks for pins after it has removed versions, so a version
		// that is still there after its pin is safe.
		pinned := version.pin()
		s.backend.Pin(pinned)
		if version, err = s.findVersion(ctx, ref); version.pin() == pinned {
			break
		}
	}
	return version, err
}

func (s *Store) findVersion(ctx context.Context, ref Ref) (Version, error) {
	log, err := s.Log(ctx, ref.Name)
	if err != nil {
		return Version{}, err
	}
	latest := log[len(log)-1]
	if ref.Version == 0 {
		return latest, nil
	}
	if i := slices.IndexFunc(log, func(v Version) bool { return v.Number == ref.Version }); i >= 0 {
		return log[i], nil
	}
	if ref.Version < latest.Number {
		return Version{}, fmt.Errorf("version %s %w: it has been pruned; `transpart log` shows those that remain", ref, ErrNotFound)
	}
	return Version{}, fmt.Errorf("version %s %w: the latest is %s", ref, ErrNotFound, latest.Ref())
}

// pin is the key under which readers pin the state. A collision only keeps data for longer.
func (s State) pin() uint32 {
	var roots []byte
	for _, image := range s.images() {
		roots = append(roots, image.Root[:]...)
	}
	digest := blake3.Sum256(roots)
	return max(binary.LittleEndian.Uint32(digest[:])>>1, backend.ServedPin+1)
}

// check refuses a state that no reader could use.
func (s State) check() error {
	for _, image := range s.images() {
		if err := checkSize(image.Size); err != nil {
			return err
		}
	}
	return nil
}
