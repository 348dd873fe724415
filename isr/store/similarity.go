package store

import (
	"context"
	"errors"
	"slices"
)

// Similarity says how much of one disk must be written over another.
type Similarity struct {
	Base Ref `json:"base"`
	// Allocated counts the chunks of the disk that are not zeros.
	Allocated int64 `json:"allocated_chunks"`
	// Differing, or Δ, counts those of them that the base does not have in the same place.
	Differing int64 `json:"differing_chunks"`
	// Fraction, or δ, is Differing over Allocated, and 0 for an empty disk.
	Fraction float64 `json:"fraction"`
}

// Compare measures a version's disk against a base's. It reads only their maps.
func (s *Store) Compare(ctx context.Context, base, version Version) (Similarity, error) {
	allocated, err := s.countDiffering(ctx, Image{}, version.Disk)
	if err != nil || allocated == 0 {
		return Similarity{Base: base.Ref()}, err
	}
	differing, err := s.countDiffering(ctx, base.Disk, version.Disk)
	return Similarity{base.Ref(), allocated, differing, float64(differing) / float64(allocated)}, err
}

func (s *Store) countDiffering(ctx context.Context, base, image Image) (count int64, err error) {
	err = s.Diff(ctx, base, image, func(_ int64, h Hash) bool {
		if !h.IsZero() {
			count++
		}
		return true
	})
	return count, err
}

// BestBase returns the base with the least to write, among the version's parent
// and the latest versions of all other parcels. It is nil if there are none.
func (s *Store) BestBase(ctx context.Context, version Version) (best *Similarity, err error) {
	candidates, err := s.Parcels(ctx)
	if err != nil {
		return nil, err
	}
	if version.Parent != nil {
		parent, err := s.findVersion(ctx, *version.Parent)
		if err == nil {
			candidates = slices.Insert(candidates, 0, parent)
		} else if !errors.Is(err, ErrNotFound) {
			return nil, err
		}
	}
	for _, base := range candidates {
		if base.Name == version.Name {
			continue
		}
		result, err := s.Compare(ctx, base, version)
		if err != nil {
			return nil, err
		}
		if best == nil || result.Differing < best.Differing {
			best = &result
		}
	}
	return best, nil
}
