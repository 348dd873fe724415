package store

import (
	"context"
	"maps"
	"slices"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/keyring"
)

// Repair mends what the store's own redundancy allows: it rebuilds a lost index
// from the packs, and a bad head or key file from its twin. It moves the good
// chunks out of damaged packs and forgets the bad ones, so that an import or a
// pull of the same data puts them back. It returns the reports from before and after.
func (s *Store) Repair(ctx context.Context, progress Progress) (before, after Report, err error) {
	unlock, err := s.lockStore(ctx, "")
	if err != nil {
		return before, after, err
	}
	defer unlock()
	return s.repair(ctx, newVerifier(s, progress))
}

func (s *Store) repair(ctx context.Context, c *verifier) (before, after Report, err error) {
	if before, err = c.run(ctx); err != nil {
		return before, after, err
	}
	err = s.update(ctx, func(v *view) error {
		if v.head.Incomplete == (len(before.Damaged) > 0) {
			return errUnchanged
		}
		v.head.Incomplete = !v.head.Incomplete
		return nil
	})
	if err != nil || len(before.Faults) == 0 {
		return before, before, err
	}
	if err := s.editKeys(ctx, func(*keyring.Draft) error { return nil }); err != nil {
		return before, after, err
	}
	if err := s.rebuildIndex(ctx, before.Faults); err != nil {
		return before, after, err
	}
	for p, health := range c.health {
		if health.problem != "" {
			if err := s.rescue(ctx, p); err != nil {
				return before, after, err
			}
		}
	}
	after, err = c.run(ctx)
	return before, after, err
}

// rebuildIndex lists every known pack in new segments, and forgets bad profiles.
func (s *Store) rebuildIndex(ctx context.Context, faults []Fault) error {
	return s.update(ctx, func(v *view) (err error) {
		v.head.recoverAll()
		for _, p := range v.head.Parcels {
			maps.DeleteFunc(p.Profiles, func(_ string, id Hash) bool {
				return slices.ContainsFunc(faults, func(f Fault) bool { return f.Object == objectName(backend.Profiles, id) })
			})
		}
		packs := s.index.selectPacks(func(p *pack) bool { return p.listed || p.stray })
		v.head.Index, err = s.reindex(ctx, v, nil, packs, nil)
		return err
	})
}

// rescue replaces a damaged pack by one with its good blobs.
func (s *Store) rescue(ctx context.Context, damaged *pack) error {
	health, data, err := s.checkPack(ctx, damaged)
	if err != nil {
		return err
	}
	p := newPacker(s)
	defer p.close()
	u := usage{pack: damaged, live: make([]bool, len(damaged.entries))}
	for i, e := range damaged.entries {
		u.live[i] = !health.bad[e.key]
	}
	if err := p.appendLive(ctx, u, data); err != nil {
		return err
	}
	return s.replacePacks(ctx, s.view.Load().head, p, map[*pack]bool{damaged: true})
}
