package ntfs

import (
	"bytes"
	"slices"
	"sort"
)

// stream is the value of an attribute, from however many records describe it.
type stream struct {
	volume      *Volume
	found       bool
	resident    []byte
	runs        []mappedRun
	size        int64
	initialized int64
	transformed bool
}

type mappedRun struct {
	Run
	vcn int64
}

func (s *stream) nextVCN() int64 {
	if len(s.runs) == 0 {
		return 0
	}
	last := s.runs[len(s.runs)-1]
	return last.vcn + last.Count
}

// extend adds the next part of the attribute.
func (s *stream) extend(a attribute) error {
	if s.found && (a.resident() || len(s.runs) == 0) || !a.resident() && a.lowestVCN() != s.nextVCN() {
		return corrupt("the parts of an attribute do not join")
	}
	if a.resident() {
		s.found, s.resident, s.size, s.initialized = true, bytes.Clone(a.value()), a.valueLength(), a.valueLength()
		return nil
	}
	if !s.found {
		s.found, s.size, s.initialized, s.transformed = true, a.dataSize(), a.initializedSize(), a.transformed()
		if s.initialized < 0 || s.initialized > s.size {
			return corrupt("an attribute's sizes are impossible")
		}
	}
	_, err := s.volume.eachRun(a, func(run Run) error {
		s.runs = append(s.runs, mappedRun{run, s.nextVCN()})
		return nil
	})
	return err
}

// solid reports whether the first length bytes are all stored, as they are.
func (s *stream) solid(length int64) bool {
	return length <= s.initialized && !s.transformed &&
		!slices.ContainsFunc(s.runs, func(r mappedRun) bool { return r.Cluster == hole && r.vcn*s.volume.clusterSize < length })
}

// ReadAt returns what the clusters hold, even past the initialised size, and zeros in holes.
func (s *stream) ReadAt(buffer []byte, offset int64) (int, error) {
	if offset < 0 || offset > s.size-int64(len(buffer)) {
		return 0, corrupt("an attribute is shorter than it must be")
	}
	if s.resident != nil {
		return copy(buffer, s.resident[offset:]), nil
	}
	clusterSize := s.volume.clusterSize
	for rest := buffer; len(rest) > 0; {
		i := sort.Search(len(s.runs), func(i int) bool { return s.runs[i].vcn+s.runs[i].Count > offset/clusterSize })
		if i == len(s.runs) {
			return 0, corrupt("an attribute has fewer clusters than its size needs")
		}
		run := s.runs[i]
		within := offset - run.vcn*clusterSize
		part := rest[:min(int64(len(rest)), run.Count*clusterSize-within)]
		if run.Cluster == hole {
			clear(part)
		} else if err := s.volume.read(part, run.Cluster*clusterSize+within); err != nil {
			return 0, err
		}
		rest, offset = rest[len(part):], offset+int64(len(part))
	}
	return len(buffer), nil
}

// readAll returns a whole value of at most limit bytes.
func (s *stream) readAll(limit int64) ([]byte, error) {
	if s.size > limit {
		return nil, corrupt("an attribute is larger than it can be")
	}
	value := make([]byte, s.size)
	_, err := s.ReadAt(value, 0)
	clear(value[s.initialized:])
	return value, err
}

func (v *Volume) openStream(number int64, kind uint32, name string) (*stream, error) {
	base, err := v.readRecord(number)
	if err != nil {
		return nil, err
	}
	s := &stream{volume: v}
	if err := v.loadStream(s, base, kind, name); err != nil {
		return nil, err
	}
	if !s.found {
		return nil, corrupt("file record %d lacks its attribute %#x", number, kind)
	}
	return s, nil
}

// loadStream fills s from a base record, and from the records that its
// attribute list names. It is no error if the file has no such attribute.
func (v *Volume) loadStream(s *stream, base record, kind uint32, name string) error {
	take := func(r record) error {
		return r.eachAttribute(func(a attribute) error {
			if a.kind() != kind || a.name() != name || !a.resident() && a.lowestVCN() != s.nextVCN() {
				return nil
			}
			return s.extend(a)
		})
	}
	list, err := v.attributeList(base)
	if err != nil {
		return err
	}
	if list == nil {
		return take(base)
	}
	for _, entry := range list {
		if entry.kind != kind || entry.name != name || s.found && entry.lowestVCN < s.nextVCN() {
			continue
		}
		r := base
		if entry.record != base.number {
			if r, err = v.readRecord(entry.record); err != nil {
				return err
			}
			if !r.isExtension() || r.base() != base.number {
				return corrupt("file record %d does not continue record %d", r.number, base.number)
			}
		}
		if err := take(r); err != nil {
			return err
		}
	}
	return nil
}

// listEntry says in which record a part of an attribute is.
type listEntry struct {
	kind      uint32
	name      string
	lowestVCN int64
	record    int64
}

// attributeList returns nil for a file that fits in its base record.
func (v *Volume) attributeList(base record) ([]listEntry, error) {
	const maxListSize, entryHeaderSize = 256 << 10, 0x1A
	s := &stream{volume: v}
	err := base.eachAttribute(func(a attribute) error {
		if a.kind() != typeAttributeList {
			return nil
		}
		return s.extend(a)
	})
	if err != nil || !s.found {
		return nil, err
	}
	raw, err := s.readAll(maxListSize)
	if err != nil {
		return nil, err
	}
	var list []listEntry
	for len(raw) >= entryHeaderSize {
		length, nameSize, nameOffset := int(le.Uint16(raw[4:])), 2*int(raw[6]), int(raw[7])
		if length < entryHeaderSize || length > len(raw) || nameOffset+nameSize > length {
			break
		}
		list = append(list, listEntry{
			kind: le.Uint32(raw), name: decodeName(raw[nameOffset:][:nameSize]),
			lowestVCN: int64(le.Uint64(raw[8:])), record: int64(le.Uint64(raw[0x10:]) & referenceMask),
		})
		raw = raw[length:]
	}
	if len(raw) > 0 || list == nil {
		return nil, corrupt("file record %d has a malformed attribute list", base.number)
	}
	return list, nil
}
