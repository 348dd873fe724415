package md

import (
	"crypto/subtle"
	"errors"

	"github.com/transpart/transpart/freeblocks/internal/placement"
)

// The layouts of RAID5 and RAID6, from the kernel's raid5.h.
const (
	leftAsymmetric = iota
	rightAsymmetric
	leftSymmetric
	rightSymmetric
	parityFirst
	parityLast
)

var errDegraded = errors.New("that part of the array is on a missing disk")

// readOnly returns a RAID4, 5, 6 or 10 for reading, or nil. It maps to no disk,
// so nothing in it can be lent.
func (g geometry) readOnly(parts []placement.Layout) placement.Layout {
	v := view{geometry: g, parts: parts}
	switch near, far := g.layout&0xFF, g.layout>>8&0xFF; {
	case g.chunk < superblockSize:
		return nil
	case g.level == 10 && near > 0 && far > 0:
		v.Missing = placement.Missing(g.used / g.chunk / int64(far) * int64(g.members) / int64(near) * g.chunk)
	case g.level == 4 && g.members > 1:
		v.layout, v.parities = parityLast, 1
	case (g.level == 5 || g.level == 6) && g.members > g.level-4 && g.layout <= parityLast:
		v.parities = g.level - 4
	default:
		return nil
	}
	if v.parities > 0 {
		v.Missing = placement.Missing(g.used * int64(g.members-v.parities))
	}
	return v
}

type view struct {
	placement.Missing // for its size, and its empty map
	geometry
	parities int
	parts    []placement.Layout
}

// locate returns the member and the row that hold a chunk of data.
func (v view) locate(chunk int64) (member int, row int64) {
	n := v.members
	if v.level == 10 {
		const farOffset = 1 << 16
		near := int64(v.layout & 0xFF)
		slot := chunk * near
		for slot < (chunk+1)*near-1 && v.parts[slot%int64(n)] == nil {
			slot++
		}
		if row = slot / int64(n); v.layout&farOffset != 0 {
			row *= int64(v.layout >> 8 & 0xFF)
		}
		return int(slot % int64(n)), row
	}
	member, row = int(chunk%int64(n-v.parities)), chunk/int64(n-v.parities)
	parity := int(row % int64(n))
	if v.layout == leftAsymmetric || v.layout == leftSymmetric {
		parity = n - 1 - parity
	}
	switch {
	case v.layout == parityLast:
	case v.layout == parityFirst:
		member += v.parities
	case v.layout == leftSymmetric || v.layout == rightSymmetric:
		member = (parity + v.parities + member) % n
	case parity+v.parities > n: // the second parity wraps round to the first member
		member++
	case member >= parity:
		member += v.parities
	}
	return member, row
}

func (v view) Read(_ int, buffer []byte, offset int64) error {
	for len(buffer) > 0 {
		member, row := v.locate(offset / v.chunk)
		part := buffer[:min(int64(len(buffer)), v.chunk-offset%v.chunk)]
		at := row*v.chunk + offset%v.chunk
		err := v.readMember(member, part, at)
		if err != nil && v.parities == 1 {
			err = v.rebuild(member, part, at)
		}
		if err != nil {
			return err
		}
		buffer, offset = buffer[len(part):], offset+int64(len(part))
	}
	return nil
}

func (v view) readMember(member int, buffer []byte, offset int64) error {
	if v.parts[member] == nil || offset < 0 || offset > v.parts[member].Size()-int64(len(buffer)) {
		return errDegraded
	}
	return v.parts[member].Read(0, buffer, offset)
}

// rebuild computes what a lost member held from all the others.
func (v view) rebuild(lost int, buffer []byte, offset int64) error {
	clear(buffer)
	other := make([]byte, len(buffer))
	for member := range v.parts {
		if member == lost {
			continue
		}
		if err := v.readMember(member, other, offset); err != nil {
			return err
		}
		subtle.XORBytes(buffer, buffer, other)
	}
	return nil
}
