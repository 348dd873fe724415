package lab

import (
	"cmp"
	"slices"

	"github.com/transpart/transpart/isr/internal/sealed"
)

// How likely a start of a parcel is to read a blob.
const (
	profiledChance = 1
	// otherChance is low because a session reads under a tenth of a disk, and most of that is in the profile.
	otherChance = 0.02
)

// unaskedWeight is added to each parcel's count, so that a new one ranks at all.
const unaskedWeight = 0.05

// ranking orders blobs by how many of the next starts will read them. That puts
// first what is profiled, and what many or popular parcels share.
type ranking struct {
	blobs []ranked // in the order in which they were first seen
	index map[sealed.Key]int
}

type ranked struct {
	key    sealed.Key
	reads  float64
	parcel int // the last that counted it
}

// add counts a parcel's blobs, unless it has counted them already. Parcels are
// numbered from 1, and each adds its likeliest blobs first.
func (r *ranking) add(parcel int, reads float64, keys []sealed.Key) {
	if r.index == nil {
		r.index = map[sealed.Key]int{}
	}
	for _, key := range keys {
		i, known := r.index[key]
		if !known {
			i, r.index[key] = len(r.blobs), len(r.blobs)
			r.blobs = append(r.blobs, ranked{key: key})
		}
		if blob := &r.blobs[i]; blob.parcel != parcel {
			blob.reads, blob.parcel = blob.reads+reads, parcel
		}
	}
}

// best returns the highest blobs, for as long as their costs fit into room.
func (r *ranking) best(room int64, cost func(sealed.Key) int64) (keys []sealed.Key) {
	for _, blob := range slices.SortedStableFunc(slices.Values(r.blobs), func(a, b ranked) int { return cmp.Compare(b.reads, a.reads) }) {
		if room -= cost(blob.key); room < 0 {
			break
		}
		keys = append(keys, blob.key)
	}
	return keys
}
