package ntfs

import "errors"

// File is a name in a folder.
type File struct {
	Name      string
	Directory bool
	record    int64
}

// Root returns the root folder.
func (v *Volume) Root() File { return File{Directory: true, record: rootRecord} }

// The fields of a $FILE_NAME value.
const (
	nameAttributesOffset = 0x38
	nameLengthOffset     = 0x40
	nameOffset           = 0x42
	nameIsDirectory      = 0x10000000
)

func decodeFileName(value []byte, number int64) (file File, parent int64, ok bool) {
	if len(value) < nameOffset || len(value) < nameOffset+2*int(value[nameLengthOffset]) {
		return File{}, 0, false
	}
	return File{
		Name:      decodeName(value[nameOffset:][:2*int(value[nameLengthOffset])]),
		Directory: le.Uint32(value[nameAttributesOffset:])&nameIsDirectory != 0,
		record:    number,
	}, int64(le.Uint64(value) & referenceMask), true
}

// WalkFolder visits the names in a folder. If the folder's index is damaged, it
// searches the MFT for them as well, and then returns the index's error.
func (v *Volume) WalkFolder(folder File, visit func(File)) error {
	indexErr := v.walkIndex(folder.record, visit)
	if indexErr == nil {
		return nil
	}
	return errors.Join(indexErr, v.eachRecord(func(r record) error {
		if r.repair() == nil {
			r.eachNameIn(folder.record, visit)
		}
		return nil
	}))
}

func (r record) eachNameIn(folder int64, visit func(File)) {
	owner := r.number
	if r.isExtension() {
		owner = r.base()
	}
	// The names before any damage are all that can be had.
	_ = r.eachAttribute(func(a attribute) error {
		if a.kind() == typeFileName && a.resident() {
			if file, parent, ok := decodeFileName(a.value(), owner); ok && parent == folder {
				visit(file)
			}
		}
		return nil
	})
}

// walkIndex reads every node that is in use, in the order of storage, so that
// it depends on no collation and follows no pointers.
func (v *Volume) walkIndex(number int64, visit func(File)) error {
	const indexName, rootHeaderSize, blockHeaderSize, nodeHeaderSize, largeIndex = "$I30", 0x10, 0x18, 0x10, 0x1
	malformed := corrupt("the index of folder %d is malformed", number)
	root, err := v.openStream(number, typeIndexRoot, indexName)
	if err != nil {
		return err
	}
	if len(root.resident) < rootHeaderSize+nodeHeaderSize || !walkIndexNode(root.resident[rootHeaderSize:], visit) {
		return malformed
	}
	if root.resident[rootHeaderSize+0xC]&largeIndex == 0 {
		return nil
	}
	blocks, err := v.openStream(number, typeIndexAllocation, indexName)
	if err != nil {
		return err
	}
	bitmap, err := v.openStream(number, typeBitmap, indexName)
	if err != nil {
		return err
	}
	blockSize := int64(le.Uint32(root.resident[8:]))
	if !powerOfTwo(blockSize, fixupStride, maxPageSize) || blocks.size > v.size {
		return malformed
	}
	used, err := bitmap.readAll(blocks.size/blockSize/8 + 1<<20)
	if err != nil {
		return err
	}
	block := make([]byte, blockSize)
	for n := range min(blocks.size/blockSize, 8*int64(len(used))) {
		if !isSet(used, n) {
			continue
		}
		if _, err := blocks.ReadAt(block, n*blockSize); err != nil {
			return err
		}
		if string(block[:4]) != "INDX" || !applyFixups(block) || !walkIndexNode(block[blockHeaderSize:], visit) {
			return malformed
		}
	}
	return nil
}

func walkIndexNode(node []byte, visit func(File)) bool {
	const entryHeaderSize, lastEntry = 0x10, 0x2
	start, end := int64(le.Uint32(node)), int64(le.Uint32(node[4:]))
	if start > end || end > int64(len(node)) {
		return false
	}
	for rest := node[start:end]; len(rest) >= entryHeaderSize; {
		if le.Uint16(rest[0xC:])&lastEntry != 0 {
			return true
		}
		length := int(le.Uint16(rest[8:]))
		if length < entryHeaderSize || length > len(rest) {
			return false
		}
		file, _, ok := decodeFileName(rest[entryHeaderSize:length], int64(le.Uint64(rest)&referenceMask))
		if !ok {
			return false
		}
		visit(file)
		rest = rest[length:]
	}
	return false
}

// ReadHead returns up to length bytes from the start of a file's clusters. They
// are as stored, even past the initialised size, because hibernation and swap
// write to them past the filesystem. A compressed or encrypted file gives none.
func (v *Volume) ReadHead(file File, length int) ([]byte, error) {
	base, err := v.readRecord(file.record)
	if err != nil {
		return nil, err
	}
	s := &stream{volume: v}
	if err := v.loadStream(s, base, typeData, ""); err != nil || s.transformed || base.isDirectory() {
		return nil, err
	}
	head := make([]byte, min(s.size, int64(length)))
	if _, err := s.ReadAt(head, 0); err != nil {
		return nil, err
	}
	return head, nil
}
