package store

import (
	"context"
	"maps"
	"slices"
)

// owner says who needs a blob: nobody so far, one version by its position from 1, or others too.
type owner int32

const (
	nobody owner = 0
	others owner = -1
)

func (o owner) and(next owner) owner {
	if o == nobody || o == next {
		return next
	}
	return others
}

// HeldAlone returns for each version the stored bytes that no other version or
// checkpoint needs, which removing it would free. It reads each node of the
// store's maps once, however many versions share it, and no chunk. What lies
// below a damaged node is left out.
func (s *Store) HeldAlone(ctx context.Context, versions []Version, progress Progress) ([]int64, error) {
	// A read that misses its blob takes a newer view, in which others may have moved too.
	for tries := 1; ; tries++ {
		v := s.view.Load()
		o := ownership{store: s, nodes: map[int]map[Hash]owner{}, blobs: map[*pack][]owner{}}
		o.claimRoots(v.head, versions)
		if err := o.handDown(ctx, progress); err != nil {
			return nil, err
		}
		if s.view.Load() == v || tries == 3 {
			return o.bytes(len(versions)), nil
		}
	}
}

// ownership hands owners down the maps a level at a time, so a node's owner is final before it is read.
type ownership struct {
	store *Store
	nodes map[int]map[Hash]owner // by level
	blobs map[*pack][]owner      // by entry
}

func (o ownership) claimRoots(h *head, versions []Version) {
	claim := func(state State, by owner) {
		for _, image := range state.images() {
			o.claim(image.Root, o.store.top(image).level, by)
		}
	}
	asked := map[Ref]bool{}
	for i, v := range versions {
		asked[v.Ref()] = true
		claim(v.State, owner(i+1))
	}
	for name, p := range h.Parcels {
		for _, v := range p.Versions {
			if !asked[v.Ref()] {
				claim(v.State, others)
			}
		}
		if v, differs := p.recovered(name); differs && !asked[v.Ref()] {
			claim(v.State, others)
		}
	}
}

func (o ownership) claim(h Hash, level int, by owner) {
	if h.IsZero() {
		return
	}
	if level > 0 {
		if o.nodes[level] == nil {
			o.nodes[level] = map[Hash]owner{}
		}
		o.nodes[level][h] = o.nodes[level][h].and(by)
	}
	if at, found := o.store.index.find(h.key(), nil); found {
		owners := o.blobs[at.pack]
		if missing := at.entry + 1 - len(owners); missing > 0 {
			owners = append(owners, make([]owner, missing)...)
			o.blobs[at.pack] = owners
		}
		owners[at.entry] = owners[at.entry].and(by)
	}
}

func (o ownership) handDown(ctx context.Context, progress Progress) error {
	for level := o.store.top(Image{Size: MaxImageSize}).level; level > 0; level-- {
		hashes := slices.Collect(maps.Keys(o.nodes[level]))
		var done int64
		err := o.store.readBlobs(ctx, hashes, nodeSize, func(i int, blob opened) error {
			by := o.nodes[level][hashes[i]]
			for _, child := range parseNode(blob.content) {
				o.claim(child, level-1, by)
			}
			if done += int64(nodeSize); level == 1 { // nearly all of the work
				progress.report(done, int64(len(hashes)*nodeSize))
			}
			return context.Cause(ctx)
		}, func(int) {})
		if err != nil {
			return err
		}
	}
	return nil
}

func (o ownership) bytes(versions int) []int64 {
	alone := make([]int64, versions)
	o.store.index.mu.RLock()
	defer o.store.index.mu.RUnlock()
	for p, owners := range o.blobs {
		for i, by := range owners {
			if start, end := p.span(i); by > nobody {
				alone[by-1] += end - start + int64(entrySize)
			}
		}
	}
	return alone
}
