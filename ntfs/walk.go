package ntfs

import "bytes"

// readSize is a multiple of every record size.
const readSize = 256 << 10

// eachRecord visits every slot of the MFT, before its fixups.
func (v *Volume) eachRecord(visit func(record) error) error {
	size := v.mft.initialized / v.recordSize * v.recordSize
	buffer := make([]byte, readSize)
	for at := int64(0); at < size; at += readSize {
		batch := buffer[:min(readSize, size-at)]
		if _, err := v.mft.ReadAt(batch, at); err != nil {
			return err
		}
		for number := at / v.recordSize; len(batch) > 0; number, batch = number+1, batch[v.recordSize:] {
			if err := visit(record{number, batch[:v.recordSize]}); err != nil {
				return err
			}
		}
	}
	return nil
}

// WalkRuns visits every run of clusters that a file owns, system files and
// alternate streams included, and stops at the visitor's first error. It fails
// unless the MFT agrees with its mirror, its bitmap and every attribute list,
// so that no owner can be missed.
func (v *Volume) WalkRuns(visit func(Run) error) error {
	if !v.mft.solid(v.mft.initialized) {
		return corrupt("part of the MFT is not stored")
	}
	if err := v.checkMirror(); err != nil {
		return err
	}
	records := v.mft.initialized / v.recordSize
	s, err := v.openStream(mftRecord, typeBitmap, "")
	if err != nil {
		return err
	}
	w := walker{Volume: v, visit: visit}
	if w.used, err = s.readAll(records/8 + 1<<20); err != nil {
		return err
	}
	for number := records; number < 8*int64(len(w.used)); number++ {
		if isSet(w.used, number) {
			return corrupt("file record %d is marked in use, past the end of the MFT", number)
		}
	}
	return v.eachRecord(w.record)
}

func isSet(bitmap []byte, n int64) bool {
	return n/8 < int64(len(bitmap)) && bitmap[n/8]>>(n%8)&1 != 0
}

type walker struct {
	*Volume
	used  []byte // the MFT's own bitmap
	visit func(Run) error
}

func (w *walker) record(r record) error {
	reserved := systemRecords <= r.number && r.number < firstUserRecord
	if r.inUse() != isSet(w.used, r.number) && !reserved {
		return corrupt("file record %d and the MFT's bitmap disagree", r.number)
	}
	if !r.inUse() && r.number >= systemRecords {
		return nil
	}
	if err := r.repair(); err != nil {
		return err
	}
	var listed, partial bool
	err := r.eachAttribute(func(a attribute) error {
		listed = listed || a.kind() == typeAttributeList
		if a.resident() {
			return nil
		}
		end, err := w.eachRun(a, w.run)
		partial = partial || a.lowestVCN() != 0 || end*w.clusterSize < a.allocatedSize()
		return err
	})
	switch {
	case err != nil:
		return err
	case listed:
		return w.checkList(r)
	case partial && !r.isExtension():
		return corrupt("file record %d lists only some of its clusters", r.number)
	}
	return nil
}

func (w *walker) run(run Run) error {
	if run.Cluster == hole {
		return nil
	}
	return w.visit(run)
}

// checkList makes sure that every record which continues a file gets its turn in the walk.
func (w *walker) checkList(base record) error {
	list, err := w.attributeList(base)
	for _, entry := range list {
		if !isSet(w.used, entry.record) {
			return corrupt("file record %d continues in record %d, which is marked free", base.number, entry.record)
		}
	}
	return err
}

// checkMirror compares the first records with their copies in $MFTMirr.
func (v *Volume) checkMirror() error {
	const mirrored = 4
	for number := range int64(mirrored) {
		original, err := v.readRecord(number)
		if err != nil {
			return err
		}
		twin := record{number, make([]byte, v.recordSize)}
		if err := v.read(twin.raw, v.mirror*v.clusterSize+number*v.recordSize); err != nil {
			return err
		}
		if twin.repair() != nil ||
			!bytes.Equal(original.raw[original.attrsOffset():original.bytesInUse()], twin.raw[twin.attrsOffset():twin.bytesInUse()]) {
			return corrupt("the MFT differs from its mirror")
		}
	}
	return nil
}
