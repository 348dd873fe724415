// Package placement says where a volume's bytes are on the disks, through any
// stack of partitions, arrays and logical volumes.
package placement

import (
	"errors"
	"io"
	"sort"
)

// Place is a position on one of the host's disks.
type Place struct {
	Disk   int
	Offset int64
}

// Piece is a range of a disk, with the places that hold copies of it.
type Piece struct {
	Place
	Length  int64
	Mirrors []Place
}

// Layout is a range of bytes made of pieces of disks. Callers stay within its size.
type Layout interface {
	Size() int64
	// Copies is the largest number of mirrors that any byte has, itself included.
	Copies() int
	// Read fills buffer from the given copy, or from another where there are fewer.
	Read(copy int, buffer []byte, offset int64) error
	// Map yields the pieces that hold exactly the range, in any order.
	Map(offset, length int64, yield func(Piece))
}

// Reader reads one copy of a layout.
type Reader struct {
	Layout
	Copy int
}

// ReadAt implements io.ReaderAt.
func (r Reader) ReadAt(buffer []byte, offset int64) (int, error) {
	if err := r.Read(r.Copy, buffer, offset); err != nil {
		return 0, err
	}
	return len(buffer), nil
}

type disk struct {
	index int
	data  io.ReaderAt
	size  int64
}

// Disk returns the layout of a whole disk.
func Disk(index int, data io.ReaderAt, size int64) Layout { return disk{index, data, size} }

func (d disk) Size() int64 { return d.size }
func (d disk) Copies() int { return 1 }

func (d disk) Read(_ int, buffer []byte, offset int64) error {
	n, err := d.data.ReadAt(buffer, offset)
	if err != nil && err != io.EOF {
		return err
	}
	if n < len(buffer) {
		return io.ErrUnexpectedEOF
	}
	return nil
}

func (d disk) Map(offset, length int64, yield func(Piece)) {
	yield(Piece{Place: Place{d.index, offset}, Length: length})
}

type slice struct {
	Layout
	start, size int64
}

// Slice returns as much of a range as lies inside whole.
func Slice(whole Layout, start, size int64) Layout {
	if start < 0 || size < 0 || start > whole.Size() {
		return slice{whole, 0, 0}
	}
	return slice{whole, start, min(size, whole.Size()-start)}
}

func (s slice) Size() int64 { return s.size }

func (s slice) Read(copy int, buffer []byte, offset int64) error {
	return s.Layout.Read(copy, buffer, s.start+offset)
}

func (s slice) Map(offset, length int64, yield func(Piece)) {
	if length > 0 {
		s.Layout.Map(s.start+offset, length, yield)
	}
}

// members are the parts of a layout that has several.
type members []Layout

func (m members) Copies() int {
	copies := 1
	for _, member := range m {
		copies = max(copies, member.Copies())
	}
	return copies
}

type concat struct {
	members
	ends []int64
}

// Concat returns the parts one after another.
func Concat(parts []Layout) Layout {
	c := concat{members: parts}
	for _, part := range parts {
		c.ends = append(c.ends, c.Size()+part.Size())
	}
	return c
}

func (c concat) Size() int64 {
	if len(c.ends) == 0 {
		return 0
	}
	return c.ends[len(c.ends)-1]
}

// locate returns the part that holds offset, the offset in it, and what is left of it.
func (c concat) locate(offset int64) (part Layout, within, left int64) {
	i := sort.Search(len(c.ends), func(i int) bool { return c.ends[i] > offset })
	left = c.ends[i] - offset
	return c.members[i], c.members[i].Size() - left, left
}

func (c concat) Read(copy int, buffer []byte, offset int64) error {
	return readParts(c.locate, copy, buffer, offset)
}

func (c concat) Map(offset, length int64, yield func(Piece)) {
	for length > 0 {
		part, within, left := c.locate(offset)
		n := min(length, left)
		part.Map(within, n, yield)
		offset, length = offset+n, length-n
	}
}

func readParts(locate func(int64) (Layout, int64, int64), copy int, buffer []byte, offset int64) error {
	for len(buffer) > 0 {
		part, within, left := locate(offset)
		n := min(int64(len(buffer)), left)
		if err := part.Read(copy, buffer[:n], within); err != nil {
			return err
		}
		buffer, offset = buffer[n:], offset+n
	}
	return nil
}

type stripe struct {
	members
	chunk int64
}

// Stripe returns chunks taken from each part in turn, as far as the smallest part reaches.
func Stripe(parts []Layout, chunk int64) Layout { return stripe{parts, chunk} }

func (m members) smallest() int64 {
	size := m[0].Size()
	for _, member := range m {
		size = min(size, member.Size())
	}
	return size
}

func (s stripe) Size() int64 { return s.smallest() / s.chunk * s.chunk * int64(len(s.members)) }

func (s stripe) locate(offset int64) (part Layout, within, left int64) {
	chunk, count := offset/s.chunk, int64(len(s.members))
	return s.members[chunk%count], chunk/count*s.chunk + offset%s.chunk, s.chunk - offset%s.chunk
}

func (s stripe) Read(copy int, buffer []byte, offset int64) error {
	return readParts(s.locate, copy, buffer, offset)
}

// Map yields one range for each member, since a member's chunks are neighbours on it.
func (s stripe) Map(offset, length int64, yield func(Piece)) {
	row := s.chunk * int64(len(s.members))
	for i, member := range s.members {
		before := func(n int64) int64 { // how many of the first n bytes are on this member
			return n/row*s.chunk + min(max(n%row-int64(i)*s.chunk, 0), s.chunk)
		}
		if from, to := before(offset), before(offset+length); from < to {
			member.Map(from, to-from, yield)
		}
	}
}

type mirror struct {
	members
	starts []Place
}

// Mirror returns parts that hold the same bytes. It reports false unless each
// is one plain range of a disk.
func Mirror(parts []Layout) (Layout, bool) {
	m := mirror{members: parts}
	for _, part := range parts {
		var pieces []Piece
		part.Map(0, part.Size(), func(p Piece) { pieces = append(pieces, p) })
		if len(pieces) != 1 || len(pieces[0].Mirrors) > 0 || !inOrder(part) {
			return nil, false
		}
		m.starts = append(m.starts, pieces[0].Place)
	}
	return m, true
}

func inOrder(l Layout) bool {
	if s, ok := l.(slice); ok {
		return inOrder(s.Layout)
	}
	_, ok := l.(disk)
	return ok
}

func (m mirror) Size() int64 { return m.smallest() }
func (m mirror) Copies() int { return len(m.members) }

func (m mirror) Read(copy int, buffer []byte, offset int64) error {
	return m.members[copy%len(m.members)].Read(0, buffer, offset)
}

func (m mirror) Map(offset, length int64, yield func(Piece)) {
	places := make([]Place, len(m.starts))
	for i, start := range m.starts {
		places[i] = Place{start.Disk, start.Offset + offset}
	}
	yield(Piece{Place: places[0], Length: length, Mirrors: places[1:]})
}

// Missing stands in for a part that is absent, so that the rest can still be read.
type Missing int64

// Size implements Layout.
func (m Missing) Size() int64 { return int64(m) }

// Copies implements Layout.
func (Missing) Copies() int { return 1 }

// Read implements Layout, and always fails.
func (Missing) Read(int, []byte, int64) error { return errors.New("that part is on a missing disk") }

// Map implements Layout, and yields nothing.
func (Missing) Map(int64, int64, func(Piece)) {}
