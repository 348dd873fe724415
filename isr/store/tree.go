package store

import (
	"context"
	"errors"
	"fmt"
	"sync"
)

// An image's tree has nodes of 64 hashes. Those of level 1 name chunks. With so
// small a node, a chunk changed far from all others costs a tenth of its size.
const (
	fanoutBits = 6
	fanout     = 1 << fanoutBits
	nodeSize   = fanout * len(Hash{})
)

// MaxImageSize bounds an image, at 1 PiB.
const MaxImageSize = 1 << 50

func checkSize(size int64) error {
	if size < 0 || size > MaxImageSize {
		return fmt.Errorf("an image cannot have %d bytes: the limit is 1024T", size)
	}
	return nil
}

type node [fanout]Hash

// emptyNode is never written to.
var emptyNode node

func parseNode(content []byte) *node {
	n := new(node)
	for i := range n {
		n[i] = Hash(content[i*len(Hash{}):])
	}
	return n
}

func (n *node) marshal() []byte {
	content := make([]byte, 0, nodeSize)
	for i := range n {
		content = append(content, n[i][:]...)
	}
	return content
}

// subtree is a node, or at level 0 a chunk, with its place in an image.
type subtree struct {
	hash  Hash
	level int
	first int64 // the first chunk below it
}

// span is the number of chunks below a subtree of a level.
func span(level int) int64 { return 1 << (fanoutBits * level) }

func (t subtree) child(n *node, i int) subtree {
	return subtree{n[i], t.level - 1, t.first + int64(i)*span(t.level-1)}
}

func (s *Store) chunks(image Image) int64 { return (image.Size + s.chunkSize - 1) / s.chunkSize }

func (s *Store) top(image Image) subtree {
	level := 1
	for span(level) < min(s.chunks(image), MaxImageSize) {
		level++
	}
	return subtree{hash: image.Root, level: level}
}

// nodeCache keeps up to 2×cachedNodes nodes (32 MiB, the map of 64 GiB). When
// the young half is full it becomes the old half, and a hit there moves back.
type nodeCache struct {
	mu         sync.RWMutex
	young, old map[Hash]*node
}

const cachedNodes = 8192

func (c *nodeCache) get(h Hash) *node {
	if h.IsZero() {
		return &emptyNode
	}
	c.mu.RLock()
	n, young := c.young[h]
	if !young {
		n = c.old[h]
	}
	c.mu.RUnlock()
	if n != nil && !young {
		c.put(h, n)
	}
	return n
}

func (c *nodeCache) put(h Hash, n *node) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.young == nil || len(c.young) >= cachedNodes {
		c.young, c.old = map[Hash]*node{}, c.young
	}
	c.young[h] = n
}

func (s *Store) node(ctx context.Context, h Hash) (*node, error) {
	if n := s.nodes.get(h); n != nil {
		return n, nil
	}
	var n *node
	err := s.readBlobs(ctx, []Hash{h}, nodeSize, func(_ int, blob opened) error {
		n = parseNode(blob.content)
		s.nodes.put(h, n)
		return nil
	}, nil)
	return n, err
}

// warmNodes loads many nodes in few reads. What fails here fails again, with
// its error, when the node is needed.
func (s *Store) warmNodes(ctx context.Context, hashes []Hash) error {
	var missing []Hash
	for _, h := range hashes {
		if s.nodes.get(h) == nil {
			missing = append(missing, h)
		}
	}
	if len(missing) < 2 {
		return nil
	}
	return s.readBlobs(ctx, missing, nodeSize, func(i int, blob opened) error {
		s.nodes.put(missing[i], parseNode(blob.content))
		return nil
	}, func(int) {})
}

// Map finds the chunks of one image. It loads the tree as it is needed, and may
// be used concurrently.
type Map struct {
	store *Store
	image Image
	top   subtree
}

// Map returns the map of an image. It does no I/O.
func (s *Store) Map(image Image) *Map { return &Map{s, image, s.top(image)} }

// Hash returns the hash of the chunk at a position.
func (m *Map) Hash(ctx context.Context, chunk int64) (Hash, error) {
	if chunk < 0 || chunk >= m.store.chunks(m.image) {
		return Hash{}, fmt.Errorf("chunk %d is outside an image of %d bytes", chunk, m.image.Size)
	}
	h := m.top.hash
	for level := m.top.level - 1; level >= 0 && !h.IsZero(); level-- {
		n, err := m.store.node(ctx, h)
		if err != nil {
			return Hash{}, err
		}
		h = n[chunk/span(level)%fanout]
	}
	return h, nil
}

// Walk yields the chunks that are not zero, in order from a position, until yield returns false.
func (m *Map) Walk(ctx context.Context, from int64, yield func(chunk int64, h Hash) bool) error {
	return m.store.diffChunks(ctx, Image{}, m.image, from, yield)
}

// Diff yields, in order, the chunks of b that differ from a, with their hash in
// b. Beyond its end a counts as zeros. The cost follows what differs.
func (s *Store) Diff(ctx context.Context, a, b Image, yield func(chunk int64, inB Hash) bool) error {
	return s.diffChunks(ctx, a, b, 0, yield)
}

var errStop = errors.New("the caller has seen enough")

func (s *Store) diffChunks(ctx context.Context, a, b Image, from int64, yield func(int64, Hash) bool) error {
	err := s.walk(ctx, a, b, walker{visit: func(t subtree) (bool, error) {
		if t.first+span(t.level) <= from {
			return false, nil
		}
		if t.level == 0 && !yield(t.first, t.hash) {
			return false, errStop
		}
		return true, nil
	}})
	if errors.Is(err, errStop) {
		return nil
	}
	return err
}

// walker says what to do on a walk.
type walker struct {
	// visit is called for a subtree before its children, and says whether to enter it.
	visit func(subtree) (enter bool, err error)
	// lost, if set, takes the nodes that are damaged, and the walk goes on.
	lost func(subtree)
	// skip, if set, names subtrees that need neither a visit nor loading.
	skip func(Hash) bool
}

// walk visits the subtrees of image that differ from what base has in the same
// place. If the walker has lost, a damaged part of base counts as zeros.
func (s *Store) walk(ctx context.Context, base, image Image, w walker) error {
	old, top := s.top(base), s.top(image)
	for old.level > top.level {
		n, err := s.node(ctx, old.hash)
		if err != nil {
			return err
		}
		old = old.child(n, 0)
	}
	return s.walkBelow(ctx, old, top, s.chunks(image), w)
}

// walkBelow compares t with old, which is of a lower level if its image is the smaller.
func (s *Store) walkBelow(ctx context.Context, old, t subtree, chunks int64, w walker) error {
	if t.first >= chunks || t.hash == old.hash || w.skip != nil && w.skip(t.hash) {
		return nil
	}
	if enter, err := w.visit(t); err != nil || !enter || t.level == 0 {
		return err
	}
	if err := context.Cause(ctx); err != nil {
		return err
	}
	n, err := s.node(ctx, t.hash)
	if w.lost != nil && errors.Is(err, ErrDamaged) {
		w.lost(t)
		return nil
	} else if err != nil {
		return err
	}
	before, beforeLevel := &node{old.hash}, old.level
	if old.level == t.level {
		if before, err = s.node(ctx, old.hash); w.lost != nil && errors.Is(err, ErrDamaged) {
			before = &emptyNode
		} else if err != nil {
			return err
		}
		beforeLevel--
	}
	if t.level > 1 {
		var differing []Hash
		for i, h := range n {
			if h != before[i] && (w.skip == nil || !w.skip(h)) {
				differing = append(differing, h, before[i])
			}
		}
		if err := s.warmNodes(ctx, differing); err != nil {
			return err
		}
	}
	for i := range n {
		if err := s.walkBelow(ctx, subtree{hash: before[i], level: beforeLevel}, t.child(n, i), chunks, w); err != nil {
			return err
		}
	}
	return nil
}
