package store

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"slices"
	"syscall"

	"github.com/zeebo/blake3"
	"golang.org/x/sync/errgroup"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/keyring"
)

// The stored index is a list of segments, each a copy of some packs' tables. A
// new segment absorbs the small ones before it, which keeps them few, but never
// grows past segmentTarget, which bounds what a checkpoint writes.
const segmentTarget = 256 << 10

// segment is the packs that one index object lists. It is empty if the object is lost.
type segment []*pack

func (g segment) size() (bytes int) {
	for _, p := range g {
		bytes += len(p.id) + 4 + len(p.entries)*entrySize
	}
	return bytes
}

func (g segment) marshal() []byte {
	data := make([]byte, 0, g.size())
	for _, p := range g {
		data = binary.LittleEndian.AppendUint32(append(data, p.id[:]...), uint32(len(p.entries)))
		data = appendEntries(data, p.entries)
	}
	return data
}

func parseSegment(data []byte) (segment, error) {
	const start = len(Hash{}) + 4
	var g segment
	for len(data) > 0 {
		if len(data) < start {
			return nil, ErrDamaged
		}
		end := start + int(binary.LittleEndian.Uint32(data[start-4:]))*entrySize
		if end > len(data) {
			return nil, ErrDamaged
		}
		entries, err := parseEntries(data[start:end])
		if err != nil {
			return nil, err
		}
		g, data = append(g, &pack{id: Hash(data), entries: entries}), data[end:]
	}
	return g, nil
}

// isLoss tells an object that is gone or bad from a medium or server that is away.
func isLoss(err error) bool {
	return slices.ContainsFunc([]error{ErrDamaged, fs.ErrNotExist, io.ErrUnexpectedEOF, backend.ErrTooLarge, syscall.EIO, syscall.EBADMSG, syscall.EUCLEAN},
		func(loss error) bool { return errors.Is(err, loss) })
}

// readObject returns the plain text of an object that is named by its hash.
func (s *Store) readObject(ctx context.Context, folder string, kind keyring.Kind, id Hash) ([]byte, error) {
	object, err := s.read(ctx, objectName(folder, id))
	if err != nil {
		return nil, err
	}
	if blake3.Sum256(object) != id {
		return nil, ErrDamaged
	}
	return s.keys.Load().OpenObject(kind, object)
}

func (s *Store) writeObject(ctx context.Context, folder string, kind keyring.Kind, plain []byte) (Hash, error) {
	object := s.keys.Load().SealObject(kind, plain)
	id := Hash(blake3.Sum256(object))
	return id, s.write(ctx, objectName(folder, id), object)
}

// loadSegments returns the segments that h names, reading those not in known.
func (s *Store) loadSegments(ctx context.Context, h *head, known map[Hash]segment) (segments map[Hash]segment, lost bool, err error) {
	ids := h.segments()
	loaded := make([]segment, len(ids))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(4)
	for i, id := range ids {
		if loaded[i] = known[id]; len(loaded[i]) > 0 {
			continue
		}
		group.Go(func() error {
			plain, err := s.readObject(ctx, backend.Index, keyring.Index, id)
			if err == nil {
				loaded[i], err = parseSegment(plain)
			}
			if isLoss(err) {
				return nil
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, false, err
	}
	segments = make(map[Hash]segment, len(ids))
	for i, id := range ids {
		segments[id], lost = loaded[i], lost || len(loaded[i]) == 0
	}
	return segments, lost, nil
}

// adopt makes the index say what v's head says.
func (x *index) adopt(v *view) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, p := range x.packs {
		p.shared, p.listed, p.stray = false, false, p.stray && v.indexLost
	}
	var fresh []*pack
	var bytes int64
	for i, id := range v.head.segments() {
		g := slices.Clone(v.segments[id]) // earlier views may be reading the original
		for j, p := range g {
			if known := x.byID[p.id]; known != nil {
				p, g[j] = known, known
			} else {
				fresh, x.byID[p.id] = append(fresh, p), p
			}
			p.listed, bytes = true, bytes+p.size()
			if i < len(v.head.Index) {
				p.shared, p.writer = true, nil
			}
		}
		v.segments[id] = g
	}
	x.add(fresh...)
	x.listedBytes.Store(bytes)
}

// findStrays reads the tables of the packs that no segment lists, so that a
// store with a lost segment stays readable until it is repaired.
func (s *Store) findStrays(ctx context.Context) error {
	objects, err := s.backend.List(ctx, backend.Packs)
	if errors.Is(err, backend.ErrNoListing) {
		return nil
	} else if err != nil {
		return err
	}
	known := map[string]bool{}
	for _, p := range s.index.selectPacks(func(p *pack) bool { return !p.id.IsZero() }) {
		known[p.name()] = true
	}
	for _, object := range objects {
		if known[object.Name] {
			continue
		}
		p, err := s.readPackTable(ctx, object)
		if isLoss(err) {
			continue
		} else if err != nil {
			return err
		}
		p.stray = true
		s.index.modify(func() { s.index.add(p) })
	}
	return nil
}

// reindex writes the segments that make ids list add as well, and drop no more.
func (s *Store) reindex(ctx context.Context, v *view, ids []Hash, add []*pack, drop map[*pack]bool) ([]Hash, error) {
	var kept []Hash
	var loose segment
	listed := map[*pack]bool{}
	for _, id := range ids {
		g := v.segments[id]
		for _, p := range g {
			listed[p] = true
		}
		if slices.ContainsFunc(g, func(p *pack) bool { return drop[p] }) {
			loose = append(loose, g...)
		} else {
			kept = append(kept, id)
		}
	}
	loose = append(loose, slices.DeleteFunc(slices.Clone(add), func(p *pack) bool { return listed[p] })...)
	loose = slices.DeleteFunc(loose, func(p *pack) bool { return drop[p] })
	for len(kept) > 0 {
		last := v.segments[kept[len(kept)-1]]
		if len(last) == 0 || last.size() > 2*loose.size() || last.size()+loose.size() > segmentTarget {
			break
		}
		kept, loose = kept[:len(kept)-1], slices.Concat(last, loose)
	}
	for len(loose) > 0 {
		count, size := 0, 0
		for ; count < len(loose) && size < segmentTarget; count++ {
			size += loose[count : count+1].size()
		}
		id, err := s.writeObject(ctx, backend.Index, keyring.Index, loose[:count].marshal())
		if err != nil {
			return nil, err
		}
		v.segments[id] = loose[:count]
		kept, loose = append(kept, id), loose[count:]
	}
	return kept, nil
}
