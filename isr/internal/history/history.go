// Package history remembers a disk's latest reads and writes, and predicts
// from them which chunks will be written again. Write-back, prefetch and
// migration all schedule by it.
package history

import (
	"sync/atomic"
	"time"
)

// Access is one request of the guest.
type Access struct {
	Write          bool
	Offset, Length int64
	At             time.Duration // since the log began, to the millisecond
}

// Log keeps the latest accesses. Recording takes no lock and allocates nothing.
type Log struct {
	began time.Time
	next  atomic.Uint64
	slots []slot
}

// A slot is written word by word, so a reader may now and then pair one
// access's place with another's extent. That only blurs a prediction.
type slot struct {
	place  atomic.Uint64 // offset<<1 | write
	extent atomic.Uint64 // milliseconds<<lengthBits | length
}

// lengthBits holds the largest request. The rest counts 8 years of milliseconds.
const lengthBits = 26

// New returns a log of the latest capacity accesses.
func New(capacity int) *Log {
	return &Log{began: time.Now(), slots: make([]slot, capacity)}
}

// Now is the present on the log's clock.
func (l *Log) Now() time.Duration { return time.Since(l.began) }

// Record notes an access that happens now.
func (l *Log) Record(write bool, offset, length int64) {
	place := uint64(offset) << 1
	if write {
		place |= 1
	}
	s := &l.slots[(l.next.Add(1)-1)%uint64(len(l.slots))]
	s.place.Store(place)
	s.extent.Store(uint64(l.Now().Milliseconds())<<lengthBits | uint64(min(length, 1<<lengthBits-1)))
}

// Since appends the accesses after the first seen ones, oldest first and as
// far as the log still has them. It also returns the seen for the next call.
func (l *Log) Since(seen uint64, accesses []Access) ([]Access, uint64) {
	end, capacity := l.next.Load(), uint64(len(l.slots))
	for i := max(seen, end-min(end, capacity)); i < end; i++ {
		s := &l.slots[i%capacity]
		place, extent := s.place.Load(), s.extent.Load()
		if extent == 0 {
			continue // claimed, not yet filled
		}
		accesses = append(accesses, Access{
			Write:  place&1 != 0,
			Offset: int64(place >> 1),
			Length: int64(extent & (1<<lengthBits - 1)),
			At:     time.Duration(extent>>lengthBits) * time.Millisecond,
		})
	}
	return accesses, end
}

// Chunks returns the first and last chunk that the access touches.
func (a Access) Chunks(chunkSize int64) (first, last int64) {
	return a.Offset / chunkSize, (a.Offset + a.Length - 1) / chunkSize
}
