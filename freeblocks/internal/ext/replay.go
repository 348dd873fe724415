package ext

import (
	"encoding/binary"
	"maps"
	"sort"
)

const (
	journalDescriptorBlock = 1
	journalCommitBlock     = 2
	journalHeaderSize      = 12

	tagSameUUID = 0x2
	tagLast     = 0x8

	defaultFastCommitBlocks = 256
)

// replayed returns a view of the volume with the journal's committed blocks
// in place, or nil if there are none. A swap file that was made shortly before
// the system went to sleep may be known only to the journal.
//
// The view is only for finding such a file, so revocations are not heeded.
func (f *filesystem) replayed() *filesystem {
	if !f.compat(compatHasJournal) {
		return nil
	}
	journal, s, err := f.readJournal()
	if err != nil || s.Start == 0 {
		return nil
	}
	log := journalLog{first: int64(s.First), end: int64(s.Maxlen), at: int64(s.Start)}
	if s.FeatureIncompat&journalFastCommit != 0 {
		if s.NumFcBlocks == 0 {
			s.NumFcBlocks = defaultFastCommitBlocks
		}
		log.end -= int64(s.NumFcBlocks)
	}
	// The runs before any damage are all that can be had.
	_ = f.eachRun(journal, func(r run) error {
		log.runs, log.left = append(log.runs, r), log.left+r.count
		return nil
	})
	view, pending := *f, map[int64]int64{}
	view.newer = map[int64]int64{}
	be, block := binary.BigEndian, make([]byte, f.blockSize)
	for sequence := s.Sequence; log.left > 0; {
		if f.readBlocks(block, log.next()) != nil || be.Uint32(block) != journalMagic || be.Uint32(block[8:]) != sequence {
			break
		}
		switch be.Uint32(block[4:]) {
		case journalDescriptorBlock:
			eachTag(block[journalHeaderSize:], s.FeatureIncompat, func(home int64) { pending[home] = log.next() })
		case journalCommitBlock:
			maps.Copy(view.newer, pending)
			clear(pending)
			sequence++
		}
	}
	return &view
}

// journalLog steps through the ring of the journal's blocks.
type journalLog struct {
	runs           []run
	first, end, at int64
	// left ends a ring that never stops making sense.
	left int64
}

// next returns a block of the volume, or -1.
func (l *journalLog) next() int64 {
	at := l.at
	if l.at, l.left = at+1, l.left-1; l.at >= l.end {
		l.at = l.first
	}
	i := sort.Search(len(l.runs), func(i int) bool { return l.runs[i].logical+l.runs[i].count > at })
	if i == len(l.runs) || l.runs[i].logical > at {
		return -1
	}
	return l.runs[i].physical + at - l.runs[i].logical
}

// eachTag visits the homes of the blocks that follow a descriptor block.
func eachTag(tags []byte, features uint32, visit func(home int64)) {
	be, size := binary.BigEndian, 8
	if features&journal64Bit != 0 {
		size += 4
	}
	if features&journalCsumV3 != 0 {
		size = 16
	} else if features&journalCsumV2 != 0 {
		size += 2
	}
	for len(tags) >= size {
		home, flags, length := int64(be.Uint32(tags)), be.Uint16(tags[6:]), size
		if features&journal64Bit != 0 {
			home |= int64(be.Uint32(tags[8:])) << 32
		}
		if visit(home); flags&tagLast != 0 {
			return
		}
		if flags&tagSameUUID == 0 {
			length += 16
		}
		tags = tags[min(len(tags), length):]
	}
}
