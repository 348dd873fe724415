package store

import (
	"context"
	"fmt"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/keyring"
)

const maxProfileSize = 8 << 20

// Profile returns what has been learned about the order of a parcel's reads, or
// nil. A derived parcel that has none of this kind gets its parent's. A profile
// is only a hint, so a damaged one counts as none.
func (s *Store) Profile(ctx context.Context, name, kind string) ([]byte, error) {
	v, err := s.refresh(ctx)
	for err == nil {
		var profile []byte
		if profile, err = s.readProfile(ctx, v.head, name, kind); !isLoss(err) {
			return profile, err
		}
		before := v
		if v, err = s.refresh(ctx); v == before {
			return nil, nil
		}
	}
	return nil, err
}

func (s *Store) readProfile(ctx context.Context, h *head, name, kind string) ([]byte, error) {
	for range len(h.Parcels) { // removing and deriving again can make parents a cycle
		p := h.Parcels[name]
		if p == nil {
			break
		}
		if id, ok := p.Profiles[kind]; ok {
			return s.readObject(ctx, backend.Profiles, keyring.Profile, id)
		}
		parent := p.latest().Parent
		if parent == nil {
			break
		}
		name = parent.Name
	}
	return nil, nil
}

// UpdateProfile replaces a profile by what merge makes of the one that Profile
// would return. It needs no lock on the parcel, and calls merge again if
// another process was quicker.
func (s *Store) UpdateProfile(ctx context.Context, name, kind string, merge func(old []byte) []byte) error {
	return s.update(ctx, func(v *view) error {
		p := v.head.Parcels[name]
		if p == nil {
			return v.head.noParcel(name)
		}
		old, err := s.readProfile(ctx, v.head, name, kind)
		if err != nil && !isLoss(err) {
			return err
		}
		profile := merge(old)
		if len(profile) > maxProfileSize {
			return fmt.Errorf("a profile of %d bytes is over the limit of %d", len(profile), maxProfileSize)
		}
		id, err := s.writeObject(ctx, backend.Profiles, keyring.Profile, profile)
		if err != nil {
			return err
		}
		if p.Profiles == nil {
			p.Profiles = map[string]Hash{}
		}
		p.Profiles[kind] = id
		return nil
	})
}
