package freeblocks

import (
	"cmp"

	"github.com/transpart/transpart/freeblocks/internal/ntfsfree"
	"github.com/transpart/transpart/freeblocks/internal/shadow"
	"github.com/transpart/transpart/freeblocks/internal/signature"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// shadowed is an NTFS volume with a catalog of restore points. Their stores can
// be on any other, so it waits until all volumes have been found.
type shadowed struct {
	site    site
	format  signature.Format
	catalog *shadow.Catalog
}

// postpone reports whether a volume is left to inspectShadowed. One whose
// catalog cannot be read gets its refusal at once.
func (s *scanner) postpone(at site, format signature.Format) bool {
	if format.Type != signature.NTFS || at.hidden {
		return false
	}
	var catalog *shadow.Catalog
	err := guard(func() (err error) {
		catalog, err = ntfsfree.Catalog(s.device(at, 0))
		return err
	})
	if err != nil || catalog == nil {
		return false
	}
	s.shadowed = append(s.shadowed, shadowed{at, format, catalog})
	return true
}

func (s *scanner) inspectShadowed() {
	verdicts := make([]finding, len(s.shadowed))
	for i, v := range s.shadowed {
		var others []*shadow.Catalog
		for j, other := range s.shadowed {
			if j != i {
				others = append(others, other.catalog)
			}
		}
		verdicts[i] = s.inspect(v.site, v.format, func(d *volume.Device, found *volume.Findings) error {
			return ntfsfree.InspectAmong(d, found, others)
		})
	}
	for i, verdict := range verdicts {
		for j, storage := range verdicts {
			// Stores on a volume that is unclean or in use may be out of date.
			if j != i && s.shadowed[i].catalog.StoredOn(s.shadowed[j].catalog) && cmp.Or(storage.site.barred, storage.refusal) != nil {
				verdict.refusal = cmp.Or(verdict.refusal, shadow.ErrStorage)
			}
		}
		s.record(verdict)
	}
}
