package ntfs

import "math"

const (
	typeAttributeList     = 0x20
	typeFileName          = 0x30
	typeVolumeName        = 0x60
	typeVolumeInformation = 0x70
	typeData              = 0x80
	typeIndexRoot         = 0x90
	typeIndexAllocation   = 0xA0
	typeBitmap            = 0xB0
	typeEnd               = 0xFFFFFFFF

	// fixupStride is 512 whatever the sector size.
	fixupStride = 512
	// referenceMask takes the record's number from a reference, without its sequence number.
	referenceMask = 1<<48 - 1
)

// applyFixups restores the last two bytes of each sector of a structure. It
// reports false if the sectors are not all from the same write.
func applyFixups(raw []byte) bool {
	offset, count := int(le.Uint16(raw[4:])), int(le.Uint16(raw[6:]))
	if count != len(raw)/fixupStride+1 || offset < 8 || offset%2 != 0 || offset+2*count > fixupStride-2 {
		return false
	}
	for i := 1; i < count; i++ {
		end := raw[i*fixupStride-2:][:2]
		if le.Uint16(end) != le.Uint16(raw[offset:]) {
			return false
		}
		copy(end, raw[offset+2*i:])
	}
	return true
}

// record reads the fields of an MFT record in place, since there are millions.
type record struct {
	number int64
	raw    []byte
}

func (r record) isFile() bool      { return string(r.raw[:4]) == "FILE" }
func (r record) attrsOffset() int  { return int(le.Uint16(r.raw[0x14:])) }
func (r record) inUse() bool       { return r.isFile() && le.Uint16(r.raw[0x16:])&0x1 != 0 }
func (r record) isDirectory() bool { return le.Uint16(r.raw[0x16:])&0x2 != 0 }
func (r record) bytesInUse() int64 { return int64(le.Uint32(r.raw[0x18:])) }
func (r record) isExtension() bool { return le.Uint64(r.raw[0x20:]) != 0 }
func (r record) base() int64       { return int64(le.Uint64(r.raw[0x20:]) & referenceMask) }

// repair applies the fixups of a record that must be in use, and checks its header.
func (r record) repair() error {
	if !r.inUse() || !applyFixups(r.raw) || r.bytesInUse() > int64(len(r.raw)) || int64(r.attrsOffset()) > r.bytesInUse() {
		return corrupt("file record %d is missing or torn", r.number)
	}
	return nil
}

func (v *Volume) readRecord(number int64) (record, error) {
	if number >= v.mft.initialized/v.recordSize {
		return record{}, corrupt("there is no file record %d", number)
	}
	r := record{number, make([]byte, v.recordSize)}
	if _, err := v.mft.ReadAt(r.raw, number*v.recordSize); err != nil {
		return record{}, err
	}
	return r, r.repair()
}

// eachAttribute visits the attributes that are stored in this very record.
func (r record) eachAttribute(visit func(attribute) error) error {
	for rest := r.raw[r.attrsOffset():r.bytesInUse()]; len(rest) >= 4; {
		if le.Uint32(rest) == typeEnd {
			return nil
		}
		if len(rest) < residentHeaderSize || int64(le.Uint32(rest[4:])) > int64(len(rest)) {
			break
		}
		a := attribute(rest[:le.Uint32(rest[4:])])
		if !a.wellFormed() {
			break
		}
		if err := visit(a); err != nil {
			return err
		}
		rest = rest[len(a):]
	}
	return corrupt("file record %d has a malformed attribute", r.number)
}

// attribute is an attribute record. Its methods are safe once it is wellFormed.
type attribute []byte

const (
	residentHeaderSize    = 0x18
	nonResidentHeaderSize = 0x40
)

func (a attribute) kind() uint32   { return le.Uint32(a) }
func (a attribute) resident() bool { return a[8] == 0 }
func (a attribute) name() string   { return decodeName(a[a.nameOffset():][:2*int(a[9])]) }
func (a attribute) nameOffset() int {
	if a[9] == 0 {
		return 0
	}
	return int(le.Uint16(a[0xA:]))
}

// transformed reports whether the clusters hold the data compressed or encrypted.
func (a attribute) transformed() bool { return le.Uint16(a[0xC:])&0x40FF != 0 }

func (a attribute) valueLength() int64 { return int64(le.Uint32(a[0x10:])) }
func (a attribute) valueOffset() int64 { return int64(le.Uint16(a[0x14:])) }
func (a attribute) value() []byte      { return a[a.valueOffset():][:a.valueLength()] }

func (a attribute) lowestVCN() int64       { return int64(le.Uint64(a[0x10:])) }
func (a attribute) highestVCN() int64      { return int64(le.Uint64(a[0x18:])) }
func (a attribute) pairsOffset() int       { return int(le.Uint16(a[0x20:])) }
func (a attribute) allocatedSize() int64   { return int64(le.Uint64(a[0x28:])) }
func (a attribute) dataSize() int64        { return int64(le.Uint64(a[0x30:])) }
func (a attribute) initializedSize() int64 { return int64(le.Uint64(a[0x38:])) }

func (a attribute) wellFormed() bool {
	switch {
	case len(a) < residentHeaderSize || len(a)%8 != 0 || a[8] > 1 || a.nameOffset()+2*int(a[9]) > len(a):
		return false
	case a.resident():
		return a.valueOffset()+a.valueLength() <= int64(len(a))
	}
	return len(a) >= nonResidentHeaderSize && a.pairsOffset() >= nonResidentHeaderSize && a.pairsOffset() <= len(a)
}

// Run is a range of clusters.
type Run struct{ Cluster, Count int64 }

// hole is the Cluster of a sparse run.
const hole = -1

// eachRun decodes the mapping pairs of a non-resident attribute, and returns
// the VCN that follows them.
func (v *Volume) eachRun(a attribute, visit func(Run) error) (int64, error) {
	vcn, cluster, maxVCN := a.lowestVCN(), int64(0), math.MaxInt64/v.clusterSize
	for pairs := a[a.pairsOffset():]; len(pairs) > 0 && pairs[0] != 0; {
		countSize, deltaSize := int(pairs[0]&0xF), int(pairs[0]>>4)
		if countSize == 0 || countSize > 8 || deltaSize > 8 || 1+countSize+deltaSize > len(pairs) {
			return 0, corrupt("a file's list of clusters is malformed")
		}
		run := Run{hole, signed(pairs[1:][:countSize])}
		if deltaSize > 0 {
			cluster += signed(pairs[1+countSize:][:deltaSize])
			run.Cluster = cluster
		}
		if vcn < 0 || run.Count <= 0 || run.Count > maxVCN-vcn || deltaSize > 0 && (cluster < 0 || cluster > v.clusters-run.Count) {
			return 0, corrupt("a file's clusters lie outside the volume")
		}
		if err := visit(run); err != nil {
			return 0, err
		}
		vcn, pairs = vcn+run.Count, pairs[1+countSize+deltaSize:]
	}
	if empty := vcn == 0 && a.allocatedSize() == 0; vcn != a.highestVCN()+1 && !empty {
		return 0, corrupt("a file's list of clusters is incomplete")
	}
	return vcn, nil
}

// signed decodes a little-endian number of one to eight bytes.
func signed(raw []byte) int64 {
	n := int64(int8(raw[len(raw)-1]))
	for i := len(raw) - 2; i >= 0; i-- {
		n = n<<8 | int64(raw[i])
	}
	return n
}
