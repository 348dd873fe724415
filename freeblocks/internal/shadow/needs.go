package shadow

import (
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

var (
	// ErrStorage refuses a volume whose stores are not to be had.
	ErrStorage = refuse("their records are on another volume that is absent, locked or cannot lend", "Connect and unlock all of the PC's disks, or use another volume.")
	errOrphan  = refuse("some are of another volume that is absent or locked", "Connect and unlock all of the PC's disks, or use another volume.")
	errRevert  = refuse("it is being put back to one of them", "Start Windows, let it finish, restart, and boot the stick then.")
)

// StoredOn reports whether the stores of this volume's restore points are on the other.
func (c *Catalog) StoredOn(other *Catalog) bool {
	if c.header.Storage == c.header.Volume {
		return c == other
	}
	return c.header.Storage == other.header.Volume
}

// Needs is what a volume's restore points need of it, beyond its files.
type Needs struct {
	// spare has a 1 for each block that none needs. It is nil if there are none.
	spare []byte
}

// Needs reads every store that is of this volume or on it. The host lists all
// of the PC's catalogs, this one included. The filesystem fills size bytes,
// and its partition at most slack more. Own gets every range that must be in a file.
func (c *Catalog) Needs(host []*Catalog, size, slack int64, own func(offset, length int64) error) (Needs, error) {
	storages := slices.DeleteFunc(slices.Clone(host), func(other *Catalog) bool { return !c.StoredOn(other) })
	if len(storages) == 0 {
		return Needs{}, ErrStorage
	}
	if len(storages) > 1 {
		return Needs{}, unclear("two volumes claim to hold their records")
	}
	storage := storages[0]
	if err := c.checkSnapshots(storage, size, slack); err != nil {
		return Needs{}, err
	}
	for _, offset := range c.blocks {
		if err := own(offset, BlockSize); err != nil {
			return Needs{}, err
		}
	}
	var needs Needs
	if len(c.snapshots) > 0 {
		needs.spare = slices.Repeat([]byte{0xFF}, int(volume.CeilDiv(size, 8*BlockSize)))
	}
	here := &reader{device: c.device}
	for _, s := range c.stores {
		original, newest, err := c.originalOf(s, host)
		if err != nil {
			return Needs{}, err
		}
		w := walk{reader: here, own: own, newest: newest}
		if original == c {
			w.spare = needs.spare
		}
		if err := w.store(s); err != nil {
			return Needs{}, err
		}
	}
	if storage == c {
		return needs, nil
	}
	// The other volume answers for where these lie.
	there := walk{reader: &reader{device: storage.device}, own: func(int64, int64) error { return nil }, spare: needs.spare}
	for _, s := range storage.stores {
		if slices.ContainsFunc(c.snapshots, s.isOf) {
			if err := there.store(s); err != nil {
				return Needs{}, err
			}
		}
	}
	return needs, nil
}

func (s store) isOf(copy snapshot) bool { return s.ID == copy.Store }

func count[T any](list []T, matches func(T) bool) (n int) {
	for _, item := range list {
		if matches(item) {
			n++
		}
	}
	return n
}

// checkSnapshots makes sure that each restore point is understood, and has one store.
func (c *Catalog) checkSnapshots(storage *Catalog, size, slack int64) error {
	// A deleted restore point still carries the changes that older ones read through.
	const reverting, persistent, cached, deleted, zeroFilled = 0x1, 0x40, 0x80, 0x100, 0x400
	for _, s := range c.snapshots {
		switch unknown := s.Flags &^ (persistent | cached | deleted | zeroFilled); {
		case s.Flags&reverting != 0:
			return errRevert
		case unknown != 0:
			return unclear("one has the unknown flags %#x", unknown)
		case s.VolumeSize != c.device.Size && (s.VolumeSize < size || s.VolumeSize > size+slack):
			return unclear("one is of a volume of another size")
		case count(c.snapshots, func(other snapshot) bool { return other.Sequence == s.Sequence || other.Store == s.Store }) != 1:
			return unclear("two have one place in their order")
		case count(storage.stores, func(candidate store) bool { return candidate.isOf(s) }) != 1:
			return unclear("one has no store, or several")
		}
	}
	return nil
}

// originalOf finds the volume that a store on this one serves. A store that
// serves none may be of this very volume, with its other entry lost.
func (c *Catalog) originalOf(s store, host []*Catalog) (_ *Catalog, newest bool, _ error) {
	originals := slices.DeleteFunc(slices.Clone(host), func(other *Catalog) bool {
		return !other.StoredOn(c) || !slices.ContainsFunc(other.snapshots, s.isOf)
	})
	if len(originals) == 0 {
		return nil, false, errOrphan
	}
	if len(originals) > 1 {
		return nil, false, unclear("two volumes claim one of them")
	}
	all := originals[0].snapshots
	sequence := all[slices.IndexFunc(all, s.isOf)].Sequence
	return originals[0], !slices.ContainsFunc(all, func(other snapshot) bool { return other.Sequence > sequence }), nil
}

// Filter passes on, of a range of free clusters, what no restore point needs.
// That is whole blocks only, since a write to part of one makes Windows copy all of it.
func (n Needs) Filter(free func(offset, length int64)) func(offset, length int64) {
	if n.spare == nil {
		return free
	}
	return func(offset, length int64) {
		first, end := volume.CeilDiv(offset, BlockSize), (offset+length)/BlockSize
		base := first / 8 * 8
		for at, count := range volume.SetRuns(n.spare[base/8:], end-base) {
			if start, stop := max(first, base+at), base+at+count; start < stop {
				free(start*BlockSize, (stop-start)*BlockSize)
			}
		}
	}
}
