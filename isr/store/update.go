package store

import (
	"cmp"
	"context"
	"fmt"
	"slices"
)

// Update returns the image that base becomes by the changes. Of several changes
// to one chunk the last counts. The cost follows the changes, not the image's size.
func (w *Writer) Update(ctx context.Context, base Image, changes []Change) (Image, error) {
	if err := checkSize(base.Size); err != nil {
		return Image{}, err
	}
	changes = slices.Clone(changes)
	slices.SortStableFunc(changes, func(a, b Change) int { return cmp.Compare(a.Chunk, b.Chunk) })
	if len(changes) == 0 {
		return base, nil
	}
	for _, c := range []Change{changes[0], changes[len(changes)-1]} {
		if c.Chunk < 0 || c.Chunk >= w.store.chunks(base) {
			return Image{}, fmt.Errorf("chunk %d is outside an image of %d bytes", c.Chunk, base.Size)
		}
	}
	w.mu.RLock()
	defer w.mu.RUnlock()
	root, err := w.updateBelow(ctx, w.store.top(base), changes)
	return Image{base.Size, root}, err
}

func (w *Writer) updateBelow(ctx context.Context, t subtree, changes []Change) (Hash, error) {
	if t.level == 0 {
		return changes[len(changes)-1].Hash, nil
	}
	old, err := w.store.node(ctx, t.hash)
	if err != nil {
		return Hash{}, err
	}
	n := *old
	for len(changes) > 0 {
		i := int((changes[0].Chunk - t.first) / span(t.level-1))
		child := t.child(old, i)
		count, _ := slices.BinarySearchFunc(changes, child.first+span(child.level), func(c Change, end int64) int { return cmp.Compare(c.Chunk, end) })
		if n[i], err = w.updateBelow(ctx, child, changes[:count]); err != nil {
			return Hash{}, err
		}
		changes = changes[count:]
	}
	return w.putNode(ctx, &n)
}

func (w *Writer) putNode(ctx context.Context, n *node) (Hash, error) {
	h, err := w.packer.put(ctx, n.marshal(), 0)
	if err == nil && !h.IsZero() {
		w.store.nodes.put(h, n)
	}
	return h, err
}

// Resize returns base cut off, or extended with zeros, to a size.
func (w *Writer) Resize(ctx context.Context, base Image, size int64) (Image, error) {
	if err := checkSize(size); err != nil {
		return Image{}, err
	}
	s, resized := w.store, Image{Size: size}
	if size < base.Size {
		var err error
		if base, err = w.clearFrom(ctx, base, size); err != nil {
			return Image{}, err
		}
	}
	w.mu.RLock()
	defer w.mu.RUnlock()
	top, level := s.top(base), s.top(resized).level
	for top.level > level {
		n, err := s.node(ctx, top.hash)
		if err != nil {
			return Image{}, err
		}
		top = top.child(n, 0)
	}
	for ; top.level < level; top.level++ {
		var err error
		if top.hash, err = w.putNode(ctx, &node{top.hash}); err != nil {
			return Image{}, err
		}
	}
	resized.Root = top.hash
	return resized, nil
}

// clearFrom zeroes an image from an offset on.
func (w *Writer) clearFrom(ctx context.Context, image Image, offset int64) (Image, error) {
	s := w.store
	var changes []Change
	var last Hash
	err := s.Map(image).Walk(ctx, offset/s.chunkSize, func(chunk int64, h Hash) bool {
		if chunk == offset/s.chunkSize {
			last = h
		}
		changes = append(changes, Change{Chunk: chunk})
		return true
	})
	if err == nil && !last.IsZero() {
		var kept []byte
		err = s.ReadChunks(ctx, []Hash{last}, func(_ int, data []byte) error {
			kept = slices.Clone(data[:offset%s.chunkSize])
			return nil
		})
		if err == nil {
			changes[0].Hash, err = w.Put(ctx, kept)
		}
	}
	if err != nil {
		return Image{}, err
	}
	return w.Update(ctx, image, changes)
}
