package store

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/sealed"
)

// sources are asked for blobs before the medium.
type sources struct {
	server *backend.Web
	shelf  atomic.Pointer[sealed.Shelf]
	swarm  atomic.Pointer[sealed.Source]
}

func loaded[T any](p *atomic.Pointer[T]) (value T) {
	if stored := p.Load(); stored != nil {
		return *stored
	}
	return value
}

// keep tells the shelf a good blob that did not come from there.
func (s *sources) keep(h Hash, blob []byte) {
	if shelf := loaded(&s.shelf); shelf != nil {
		shelf.Keep(sealed.Key(h.key()), blob)
	}
}

// chunkSource reads what it can of some blobs, and returns those that are still wanted.
type chunkSource func(ctx context.Context, r *blobReader, pending []wanted) ([]wanted, error)

// chunkSources lists where blobs of a size come from, nearest first.
func (s *Store) chunkSources(size int) (list []chunkSource) {
	if near := s.near.Load(); near != nil {
		list = append(list, func(ctx context.Context, r *blobReader, pending []wanted) ([]wanted, error) {
			pending, err := r.readPacks(ctx, near, pending)
			if r.refused || ctx.Err() != nil {
				return pending, err
			}
			return pending, nil // this store has all that the near one failed to give
		})
	}
	others := []sealed.Source{loaded(&s.sources.shelf)}
	if size != nodeSize { // a swarm's piece is a hundred nodes long
		others = append(others, loaded(&s.sources.swarm))
	}
	for _, other := range others {
		if other != nil {
			list = append(list, func(ctx context.Context, r *blobReader, pending []wanted) ([]wanted, error) {
				return r.readSource(ctx, s, other, pending)
			})
		}
	}
	return append(list, s.readOwn)
}

func (r *blobReader) readSource(ctx context.Context, s *Store, source sealed.Source, pending []wanted) ([]wanted, error) {
	keys := make([]sealed.Key, len(pending))
	for i, w := range pending {
		keys[i] = sealed.Key(w.hash.key())
	}
	scratch := s.blobScratch()
	defer buffers.Put(scratch)
	err := source.Fetch(ctx, keys, func(i int, data []byte) (bool, error) {
		blob, good := s.openBlob(*scratch, data)
		if !good || len(blob.content) != r.size || sum(blob.content) != pending[i].hash {
			return false, nil
		}
		s.sources.keep(pending[i].hash, data)
		return true, r.hand(&pending[i], blob)
	})
	return slices.DeleteFunc(pending, func(w wanted) bool { return w.done }), err
}

// Sealed is for the other packages of isr.
//
// Deprecated: It exposes an internal type, and is meant only for this module.
func (s *Store) Sealed() sealed.Store { return sealedStore{s} }

type sealedStore struct{ store *Store }

func (s sealedStore) Server() *backend.Web          { return s.store.sources.server }
func (s sealedStore) Tag(data []byte) sealed.Tag    { return s.store.keys.Load().Tag(data) }
func (s sealedStore) SetShelf(shelf sealed.Shelf)   { s.store.sources.shelf.Store(&shelf) }
func (s sealedStore) SetSwarm(source sealed.Source) { s.store.sources.swarm.Store(&source) }

func (s sealedStore) Packs() (packs []sealed.Pack) {
	v := s.store.view.Load()
	for _, id := range v.head.Index {
		for _, p := range v.segments[id] {
			packs = append(packs, func(yield func(sealed.Blob) bool) {
				name := p.name()
				for i, e := range p.entries {
					if start, _ := p.span(i); !yield(sealed.Blob{Key: sealed.Key(e.key), Pack: name, Start: uint32(start), End: e.end}) {
						return
					}
				}
			})
		}
	}
	return packs
}

func (s sealedStore) Locate(k sealed.Key) (sealed.Blob, bool) {
	found, ok := s.store.index.find(key(k), func(p *pack) bool { return p.listed })
	return sealed.Blob{Key: k, Pack: objectName(backend.Packs, found.id), Start: uint32(found.start), End: uint32(found.end)}, ok
}

func (s sealedStore) ReadPack(ctx context.Context, pack string, p []byte, offset int64) error {
	return s.store.readAt(ctx, pack, p, offset)
}

func (s sealedStore) Check(k sealed.Key, data []byte) bool {
	scratch := s.store.blobScratch()
	defer buffers.Put(scratch)
	blob, good := s.store.openBlob(*scratch, data)
	return good && sum(blob.content).key() == key(k)
}

func (s sealedStore) Near(k sealed.Key) bool {
	if near := s.store.near.Load(); near != nil {
		if _, found := near.index.find(key(k), nil); found {
			return true
		}
	}
	shelf := loaded(&s.store.sources.shelf)
	return shelf != nil && shelf.Has(k)
}

// Keys is for the other packages of isr. It returns the keys of the given
// chunks, which may be outside the image or zeros, and of the nodes that lead to
// them. It loads those nodes a level at a time, and so in few reads.
//
// Deprecated: It exposes an internal type, and is meant only for this module.
func (m *Map) Keys(ctx context.Context, chunks []int64) (nodes, data []sealed.Key, err error) {
	end := m.store.chunks(m.image)
	chunks = slices.DeleteFunc(slices.Clone(chunks), func(chunk int64) bool { return chunk < 0 || chunk >= end })
	hashes := slices.Repeat([]Hash{m.top.hash}, len(chunks))
	for level := m.top.level - 1; level >= 0; level-- {
		distinct := distinctHashes(hashes)
		if err := m.store.warmNodes(ctx, distinct); err != nil {
			return nil, nil, err
		}
		nodes = appendKeys(nodes, distinct)
		for i, chunk := range chunks {
			n, err := m.store.node(ctx, hashes[i])
			if err != nil {
				return nil, nil, err
			}
			hashes[i] = n[chunk/span(level)%fanout]
		}
	}
	return nodes, appendKeys(nil, distinctHashes(hashes)), nil
}

// distinctHashes leaves out repeats and zeros.
func distinctHashes(hashes []Hash) (distinct []Hash) {
	seen := map[Hash]bool{{}: true}
	for _, h := range hashes {
		if !seen[h] {
			distinct, seen[h] = append(distinct, h), true
		}
	}
	return distinct
}

func appendKeys(keys []sealed.Key, hashes []Hash) []sealed.Key {
	for _, h := range hashes {
		keys = append(keys, sealed.Key(h.key()))
	}
	return keys
}
