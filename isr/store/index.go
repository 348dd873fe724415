package store

import (
	"hash/maphash"
	"math/bits"
	"sync"
	"sync/atomic"
)

// index finds blobs by key. A blob may lie in several packs.
//
// It is a hash table with linear probing whose slots point into the packs' own
// entries. At 40 bytes a blob it takes a third of the memory of a Go map.
type index struct {
	mu    sync.RWMutex
	seed  maphash.Seed
	slots []slot
	used  int
	packs []*pack // by number; those no longer usable go at the next rebuild
	byID  map[Hash]*pack

	listedBytes atomic.Int64 // in the packs that the head names
}

type slot struct {
	pack  uint32 // number + 1, or 0 in an empty slot
	entry uint32
}

// place is one copy of a blob.
type place struct {
	pack       *pack
	entry      int
	id         Hash
	start, end int64
	data       []byte // the blob, if its pack is still in memory
}

func newIndex() *index {
	return &index{seed: maphash.MakeSeed(), slots: make([]slot, 1024), byID: map[Hash]*pack{}}
}

func (x *index) home(k *key) int { return int(maphash.Bytes(x.seed, k[:8])) & (len(x.slots) - 1) }

// find returns the first copy of a blob in a usable pack that accept takes. nil accepts all.
func (x *index) find(k key, accept func(*pack) bool) (place, bool) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	for i := x.home(&k); x.slots[i].pack != 0; i = (i + 1) & (len(x.slots) - 1) {
		p, e := x.packs[x.slots[i].pack-1], int(x.slots[i].entry)
		if p.entries[e].key != k || !p.usable() || accept != nil && !accept(p) {
			continue
		}
		found := place{pack: p, entry: e, id: p.id}
		found.start, found.end = p.span(e)
		if p.data != nil {
			found.data = p.data[found.start:found.end]
		}
		return found, true
	}
	return place{}, false
}

// The methods below need mu held for writing.

// add enters packs, which must be usable, with the entries that they have so far.
func (x *index) add(packs ...*pack) {
	more := 0
	for _, p := range packs {
		more += len(p.entries)
	}
	x.makeRoom(more)
	for _, p := range packs {
		x.packs = append(x.packs, p)
		if !p.id.IsZero() {
			x.byID[p.id] = p
		}
		for e := range p.entries {
			x.insert(len(x.packs)-1, e)
		}
	}
}

// extend adds an entry to a pack that was added lately.
func (x *index) extend(p *pack, e entry) {
	x.makeRoom(1)
	p.entries = append(p.entries, e)
	number := len(x.packs) - 1
	for x.packs[number] != p {
		number--
	}
	x.insert(number, len(p.entries)-1)
}

func (x *index) insert(number, e int) {
	i := x.home(&x.packs[number].entries[e].key)
	for x.slots[i].pack != 0 {
		i = (i + 1) & (len(x.slots) - 1)
	}
	x.slots[i] = slot{uint32(number + 1), uint32(e)}
	x.used++
}

// makeRoom rebuilds the table before it is two thirds full.
func (x *index) makeRoom(more int) {
	if (x.used+more)*3 < len(x.slots)*2 {
		return
	}
	var kept []*pack
	needed := more
	for _, p := range x.packs {
		if p.usable() {
			kept, needed = append(kept, p), needed+len(p.entries)
		} else if x.byID[p.id] == p {
			delete(x.byID, p.id)
		}
	}
	x.slots, x.used, x.packs = make([]slot, 1<<bits.Len(uint(max(needed*2, 1023)))), 0, kept
	for number, p := range kept {
		for e := range p.entries {
			x.insert(number, e)
		}
	}
}

// selectPacks returns the usable packs that accept takes, oldest first. It locks mu itself.
func (x *index) selectPacks(accept func(*pack) bool) []*pack {
	x.mu.RLock()
	defer x.mu.RUnlock()
	var packs []*pack
	for _, p := range x.packs {
		if p.usable() && accept(p) {
			packs = append(packs, p)
		}
	}
	return packs
}

// modify runs change with mu held for writing.
func (x *index) modify(change func()) {
	x.mu.Lock()
	defer x.mu.Unlock()
	change()
}
