package store

import (
	"context"
	"slices"
	"sync"

	"github.com/transpart/transpart/isr/internal/keyring"
)

// maxUploads is how many closed packs may wait for the medium. Two keep it busy
// while one is synced; more would only lengthen the flush at suspend.
const maxUploads = 2

// packer gathers blobs into packs and writes them in the background. A pack
// stays in memory, where readers find it, until it is durable. One that fails
// is tried again, so no blob that was accepted is dropped.
type packer struct {
	store *Store
	ctx   context.Context // of the uploads
	stop  context.CancelFunc
	done  sync.WaitGroup

	turn    turn // guards the rest
	open    *pack
	uploads []*upload
	room    int64 // at the last look, less what has been accepted since
	loan    int64 // what a copy that frees room may take beyond that
	venture int64 // what such a copy may try to take, whatever the medium says
	taken   int64 // bytes accepted in all
}

type upload struct {
	pack *pack
	data []byte
	done chan struct{}
	err  error
}

func newPacker(s *Store) *packer {
	p := &packer{store: s, turn: newTurn()}
	p.ctx, p.stop = context.WithCancel(context.Background())
	return p
}

// owns reports whether the packer may rely on a pack: no one else can delete it.
func (p *packer) owns(candidate *pack) bool { return candidate.shared || candidate.writer == p }

func (p *packer) has(h Hash) bool {
	if h.IsZero() {
		return true
	}
	_, found := p.store.index.find(h.key(), p.owns)
	return found
}

// put stores content, unless that would leave less than spare bytes free.
func (p *packer) put(ctx context.Context, content []byte, spare int64) (Hash, error) {
	h := sum(content)
	if p.has(h) {
		return h, nil
	}
	buffer := getBuffer(len(content) + 1 + keyring.Overhead)
	defer buffers.Put(buffer)
	return h, p.add(ctx, h, p.store.sealBlob((*buffer)[:0], content), spare)
}

// add takes a sealed blob, unless it has come in since the caller looked.
func (p *packer) add(ctx context.Context, h Hash, sealed []byte, spare int64) error {
	if err := p.turn.acquire(ctx); err != nil {
		return err
	}
	defer p.turn.release()
	if p.has(h) {
		return nil
	}
	return p.append(ctx, h.key(), sealed, spare)
}

// append needs the turn.
func (p *packer) append(ctx context.Context, k key, sealed []byte, spare int64) error {
	if err := context.Cause(p.ctx); err != nil {
		return errClosed
	}
	if p.open != nil && len(p.open.data)+len(sealed) > packTarget {
		if err := p.closePack(ctx); err != nil {
			return err
		}
	}
	// Its entries in the pack's table and in the index take room too.
	cost := int64(len(sealed) + 2*entrySize)
	if err := p.claim(ctx, cost, spare); err != nil {
		return err
	}
	x := p.store.index
	x.modify(func() {
		if p.open == nil {
			p.open = &pack{writer: p, data: append(make([]byte, 0, 256<<10), keyring.Pack.Header()...)}
			x.add(p.open)
		}
		if data := p.open.data; len(data)+len(sealed) > cap(data) {
			p.open.data = append(make([]byte, 0, packTarget+64<<10), data...)
		}
		p.open.data = append(p.open.data, sealed...)
		x.extend(p.open, entry{k, uint32(len(p.open.data))})
	})
	return nil
}

// claim accounts for cost bytes. It asks the medium once a pack, and before it refuses.
func (p *packer) claim(ctx context.Context, cost, spare int64) error {
	if p.open == nil {
		p.measure()
	}
	if p.room-cost < spare {
		// Packs that are half written count twice, so let them finish.
		if err := p.drain(ctx, 0); err != nil {
			return err
		}
		if p.measure(); p.room-cost < spare {
			return ErrFull
		}
	}
	p.room -= cost
	p.taken += cost
	return nil
}

func (p *packer) measure() {
	free, known := p.store.backend.Free()
	if !known {
		p.room = MaxImageSize
		return
	}
	headroom := p.store.headroom(free)
	p.room = free - headroom
	p.loan = max(headroom-p.store.headSpace(), p.venture-p.room)
	if p.open != nil {
		p.room -= int64(len(p.open.data) + 2*entrySize*len(p.open.entries))
	}
	for _, u := range p.uploads {
		p.room -= int64(len(u.data))
	}
}

func (p *packer) closePack(ctx context.Context) error {
	if err := p.drain(ctx, maxUploads-1); err != nil {
		return err
	}
	closed := p.open
	if err := p.store.reseal(ctx, closed); err != nil {
		return err
	}
	data, id := p.store.finishPack(closed.data, closed.entries)
	p.store.index.modify(func() { closed.id, p.store.index.byID[id] = id, closed })
	u := &upload{pack: closed, data: data}
	p.open, p.uploads = nil, append(p.uploads, u)
	p.start(u)
	return nil
}

func (p *packer) start(u *upload) {
	u.done = make(chan struct{})
	p.done.Go(func() {
		defer close(u.done)
		if u.err = p.store.write(p.ctx, u.pack.name(), u.data); u.err == nil {
			p.store.index.modify(func() { u.pack.data = nil })
		}
	})
}

// drain waits until at most keep uploads are left. One that has failed gets one more try.
func (p *packer) drain(ctx context.Context, keep int) error {
	for retried := false; len(p.uploads) > keep; {
		u := p.uploads[0]
		select {
		case <-u.done:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		switch {
		case u.err == nil:
			p.uploads, retried = slices.Delete(p.uploads, 0, 1), false
		case retried:
			return u.err
		default:
			retried = true
			p.start(u)
		}
	}
	return nil
}

// flush makes every blob durable, and returns the bytes accepted so far.
func (p *packer) flush(ctx context.Context) (int64, error) {
	if err := p.turn.acquire(ctx); err != nil {
		return 0, err
	}
	defer p.turn.release()
	if p.ctx.Err() != nil {
		return 0, errClosed
	}
	if p.open != nil {
		if err := p.closePack(ctx); err != nil {
			return 0, err
		}
	}
	return p.taken, p.drain(ctx, 0)
}

// packs returns those that the packer has made and that are not shared yet.
func (p *packer) packs() []*pack {
	return p.store.index.selectPacks(func(candidate *pack) bool { return candidate.writer == p })
}

// offer notes that the packs are about to be named by a head.
func (p *packer) offer(packs []*pack) {
	p.store.index.modify(func() {
		for _, offered := range packs {
			offered.offered = true
		}
	})
}

// disown forgets packs, and returns the names of those that no head can name.
func (p *packer) disown(packs []*pack) (unnamed []string) {
	p.store.index.modify(func() {
		for _, gone := range packs {
			if gone.writer = nil; !gone.offered && !gone.id.IsZero() {
				unnamed = append(unnamed, gone.name())
			}
		}
	})
	return unnamed
}

// close stops the uploads, and deletes the packs that never went into a head.
func (p *packer) close() {
	p.stop()
	p.turn <- struct{}{}
	defer p.turn.release()
	p.done.Wait()
	p.store.tidy(p.disown(p.packs()))
}
