package swarm

import (
	"context"
	"errors"
	"os"
	"sync"
	"sync/atomic"

	"github.com/anacrolix/torrent/metainfo"
	"github.com/anacrolix/torrent/storage"

	"github.com/transpart/transpart/isr/internal/sealed"
)

// goodPiece is every piece's hash in the torrent. A real one would have to come
// from whoever had read the whole store. Instead each blob of a piece is
// authenticated with the store's key and compared with the signed index.
var goodPiece = metainfo.Hash{1}

var errBadPiece = errors.New("a piece fails its check")

type pieceBuffer [pieceLength]byte

var pieceBuffers = sync.Pool{New: func() any { return new(pieceBuffer) }}

// holdings are the pieces that this PC has, in a file with no name. Only a piece
// that has passed its check gets there, so no other is ever passed on.
type holdings struct {
	layout *layout
	store  sealed.Store
	file   *os.File
	// arrived is called once for each piece, when it can be read.
	arrived func(piece int, fromPeer bool)

	end      atomic.Int64
	at       []atomic.Int64 // by piece: 1 + its offset in the file, or 0
	incoming sync.Map       // by piece: what a peer sent, not yet checked
	rejected atomic.Int64
	served   atomic.Int64
}

func (h *holdings) has(piece int) bool { return piece < len(h.at) && h.at[piece].Load() != 0 }

func (h *holdings) read(at position, p []byte) error {
	_, err := h.file.ReadAt(p, h.at[at.piece].Load()-1+int64(at.offset))
	return err
}

// accept keeps a piece if all its blobs are good.
func (h *holdings) accept(piece int, data []byte, fromPeer bool) error {
	if h.has(piece) {
		return nil
	}
	size := 0
	for _, blob := range h.layout.piece(piece) {
		if len(data) < size+blob.Size() || !h.store.Check(blob.Key, data[size:size+blob.Size()]) {
			return errBadPiece
		}
		size += blob.Size()
	}
	offset := h.end.Add(int64(size)) - int64(size)
	if _, err := h.file.WriteAt(data[:size], offset); err != nil {
		return err
	}
	if h.at[piece].CompareAndSwap(0, offset+1) {
		h.arrived(piece, fromPeer)
	}
	return nil
}

// OpenTorrent implements storage.ClientImpl.
func (h *holdings) OpenTorrent(context.Context, *metainfo.Info, metainfo.Hash) (storage.TorrentImpl, error) {
	return storage.TorrentImpl{Piece: func(p metainfo.Piece) storage.PieceImpl { return heldPiece{h, p.Index()} }}, nil
}

// heldPiece is a piece as BitTorrent sees it, padded with zeros.
type heldPiece struct {
	*holdings
	index int
}

func (p heldPiece) ReadAt(buffer []byte, offset int64) (int, error) {
	if !p.has(p.index) {
		return 0, os.ErrNotExist
	}
	stored := max(0, min(len(buffer), sizeOf(p.layout.piece(p.index))-int(offset)))
	clear(buffer[stored:])
	if err := p.read(position{piece: p.index, offset: int(offset)}, buffer[:stored]); err != nil {
		return 0, err
	}
	p.served.Add(int64(stored))
	return len(buffer), nil
}

// WriteAt gets a whole piece, since that is the size of a request.
func (p heldPiece) WriteAt(data []byte, _ int64) (int, error) {
	if !p.has(p.index) {
		buffer := pieceBuffers.Get().(*pieceBuffer)
		clear(buffer[copy(buffer[:], data):])
		p.incoming.Store(p.index, buffer)
	}
	return len(data), nil
}

// SelfHash implements storage.SelfHashing. A wrong hash bans the sender.
func (p heldPiece) SelfHash() (metainfo.Hash, error) {
	sent, _ := p.incoming.LoadAndDelete(p.index)
	var data []byte
	if buffer, ok := sent.(*pieceBuffer); ok {
		defer pieceBuffers.Put(buffer)
		data = buffer[:]
	}
	if p.index >= len(p.at) {
		return metainfo.Hash{}, nil
	}
	switch err := p.accept(p.index, data, true); {
	case errors.Is(err, errBadPiece):
		p.rejected.Add(1)
		return metainfo.Hash{}, nil
	case err != nil:
		return metainfo.Hash{}, err
	}
	return goodPiece, nil
}

func (p heldPiece) MarkComplete() error    { return nil }
func (p heldPiece) MarkNotComplete() error { return nil }

func (p heldPiece) Completion() storage.Completion {
	return storage.Completion{Ok: true, Complete: p.has(p.index)}
}
