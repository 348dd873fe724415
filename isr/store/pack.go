package store

import (
	"context"
	"encoding/binary"
	"slices"
	"strings"

	"github.com/zeebo/blake3"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/keyring"
)

// packTarget is the size at which a pack is closed: large enough for a flash
// drive's erase block, and small enough to flush within a second.
const packTarget = 4 << 20

// key is the start of a blob's hash. 160 bits keep the index small; the whole
// hash is checked at every read.
type key [20]byte

func (h Hash) key() key { return key(h[:]) }

// entry is one blob of a pack. It starts where the one before it ends.
type entry struct {
	key key
	end uint32
}

const entrySize = len(key{}) + 4

// pack is what is known of one pack file. Its fields are guarded by the index.
type pack struct {
	id      Hash // zero until the pack is closed
	entries []entry
	// data is the file's content for as long as it is not on the medium.
	data []byte

	shared  bool    // the head's own index lists it, so any writer may rely on it
	listed  bool    // that, or a checkpoint's index lists it
	stray   bool    // found without an index, because part of that is lost
	writer  *packer // the open packer that made it, until it is shared
	offered bool    // it went into a head that may have reached the medium
}

func (p *pack) usable() bool { return p.listed || p.stray || p.writer != nil }

func (p *pack) name() string { return objectName(backend.Packs, p.id) }

func objectName(folder string, id Hash) string { return folder + "/" + id.String() }

// objectID undoes objectName. It fails for what an interrupted write left.
func objectID(name string) (id Hash, ok bool) {
	_, digits, _ := strings.Cut(name, "/")
	return id, id.UnmarshalText([]byte(digits)) == nil
}

// span returns where a blob lies in the pack.
func (p *pack) span(i int) (start, end int64) {
	if i == 0 {
		return keyring.HeaderSize, int64(p.entries[0].end)
	}
	return int64(p.entries[i-1].end), int64(p.entries[i].end)
}

// size returns the length of the closed pack's file.
func (p *pack) size() int64 {
	_, end := p.span(len(p.entries) - 1)
	return end + int64(len(p.entries)*entrySize) + keyring.Overhead + 4
}

func appendEntries(dst []byte, entries []entry) []byte {
	for _, e := range entries {
		dst = binary.LittleEndian.AppendUint32(append(dst, e.key[:]...), e.end)
	}
	return dst
}

func parseEntries(data []byte) ([]entry, error) {
	if len(data) == 0 || len(data)%entrySize != 0 {
		return nil, ErrDamaged
	}
	entries := make([]entry, len(data)/entrySize)
	start := uint32(keyring.HeaderSize)
	for i := range entries {
		raw := data[i*entrySize:]
		e := entry{key(raw), binary.LittleEndian.Uint32(raw[len(key{}):])}
		if e.end <= start || e.end > backend.MaxObjectSize {
			return nil, ErrDamaged
		}
		entries[i], start = e, e.end
	}
	return entries, nil
}

// reseal puts the blobs of a pack that is about to be written under the data
// key that the store has now. So a removed key reads nothing that was put after
// its removal, even by a process that had not heard of it.
func (s *Store) reseal(ctx context.Context, p *pack) error {
	if err := s.followKeys(ctx); err != nil {
		return err
	}
	keys := s.keys.Load()
	var data, plain []byte
	for i := range p.entries {
		start, end := p.span(i)
		if !keys.Stale(p.data[start:end]) {
			continue
		}
		if data == nil {
			data = slices.Clone(p.data) // readers may be at the original
		}
		// A bad blob that a repack has copied stays as it is, for verify to find.
		if opened, err := keys.Open(plain[:0], keyring.Blob, p.data[start:end]); err == nil {
			plain = opened
			keys.Seal(data[start:start], keyring.Blob, plain)
		}
	}
	if data != nil {
		s.index.modify(func() { p.data = data })
	}
	return nil
}

// finishPack appends the table by which a pack describes itself, and names the result.
func (s *Store) finishPack(data []byte, entries []entry) ([]byte, Hash) {
	blobsEnd := len(data)
	data = s.keys.Load().Seal(data, keyring.Pack, appendEntries(nil, entries))
	data = binary.LittleEndian.AppendUint32(data, uint32(len(data)-blobsEnd))
	return data, blake3.Sum256(data)
}

// readPackTable reads a pack's own table from its end.
func (s *Store) readPackTable(ctx context.Context, object backend.Object) (*pack, error) {
	id, ok := objectID(object.Name)
	if !ok || object.Size < keyring.HeaderSize+4 || object.Size > backend.MaxObjectSize {
		return nil, ErrDamaged
	}
	var length [4]byte
	if err := s.readAt(ctx, object.Name, length[:], object.Size-4); err != nil {
		return nil, err
	}
	start := object.Size - 4 - int64(binary.LittleEndian.Uint32(length[:]))
	if start < keyring.HeaderSize {
		return nil, ErrDamaged
	}
	sealed := make([]byte, object.Size-4-start)
	if err := s.readAt(ctx, object.Name, sealed, start); err != nil {
		return nil, err
	}
	table, err := s.keys.Load().Open(nil, keyring.Pack, sealed)
	if err != nil {
		return nil, err
	}
	entries, err := parseEntries(table)
	return &pack{id: id, entries: entries}, err
}

// readWholePack returns a pack's file if that matches its name.
func (s *Store) readWholePack(ctx context.Context, p *pack) ([]byte, error) {
	data, err := s.read(ctx, p.name())
	if err == nil && (blake3.Sum256(data) != p.id || int64(len(data)) != p.size()) {
		return nil, ErrDamaged
	}
	return data, err
}
