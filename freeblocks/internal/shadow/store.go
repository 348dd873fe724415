package shadow

import (
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// walk reads one store.
type walk struct {
	*reader
	// own gets the ranges that the store occupies.
	own func(offset, length int64) error
	// spare loses the bits of the blocks that the store needs in place. It may be nil.
	spare []byte
	// newest is set on the one store that still grows. The others' lists of
	// ranges name room that they have given back.
	newest bool
}

func (w walk) store(s store) error {
	if err := w.list(typeStore, s.Header, func(blockHeader, []byte) error { return nil }); err != nil {
		return err
	}
	if err := w.list(typeDescriptors, s.Descriptors, w.descriptors); err != nil {
		return err
	}
	if err := w.list(typeRanges, s.Ranges, w.ranges); err != nil {
		return err
	}
	if err := w.bitmap(s.CurrentBitmap); err != nil || s.PreviousBitmap == 0 {
		return err
	}
	return w.bitmap(s.PreviousBitmap)
}

func (w walk) list(recordType uint32, offset int64, visit func(blockHeader, []byte) error) error {
	return w.chain(recordType, offset, func(h blockHeader, payload []byte) error {
		if err := w.own(h.CurrentOffset, BlockSize); err != nil {
			return err
		}
		return visit(h, payload)
	})
}

// descriptors reads its fields in place, since there can be millions.
func (w walk) descriptors(_ blockHeader, payload []byte) error {
	const size, forwarder, overlay, ignored, known = 32, 0x1, 0x2, 0x4, 0xFF
	for raw := range slices.Chunk(payload, size) {
		original, relative, data, flags := le.Uint64(raw), le.Uint64(raw[8:]), le.Uint64(raw[16:]), le.Uint32(raw[24:])
		switch {
		case flags&^known != 0 || flags&(forwarder|overlay) == forwarder|overlay:
			return unclear("a copied block has the flags %#x", flags)
		case flags&ignored != 0 || volume.IsZero(raw):
		case original%BlockSize != 0 || data%BlockSize != 0 || flags&forwarder != 0 && relative%BlockSize != 0:
			return unclear("a copied block is out of line")
		case flags&forwarder != 0:
			// The data was moved to another block of the volume, and is read there whatever the bitmaps say.
			if block := relative / BlockSize; block/8 < uint64(len(w.spare)) {
				w.spare[block/8] &^= 1 << (block % 8)
			}
		default:
			if err := w.own(int64(data), BlockSize); err != nil {
				return err
			}
		}
	}
	return nil
}

func (w walk) ranges(_ blockHeader, payload []byte) error {
	const size = 24
	for ; w.newest && len(payload) >= size; payload = payload[size:] {
		if offset, length := int64(le.Uint64(payload)), int64(le.Uint64(payload[16:])); offset != 0 || length != 0 {
			if err := w.own(offset, length); err != nil {
				return err
			}
		}
	}
	return nil
}

// bitmap keeps the blocks whose bit is 0.
func (w walk) bitmap(offset int64) error {
	rest := w.spare
	err := w.list(typeBitmap, offset, func(_ blockHeader, bits []byte) error {
		bits = bits[:min(len(bits), len(rest))]
		for i, b := range bits {
			rest[i] &= b
		}
		rest = rest[len(bits):]
		return nil
	})
	if err == nil && len(rest) > 0 {
		// Nothing says that the missing part is the last. If not, the bits after it stand for other blocks.
		return unclear("part of a bitmap is missing")
	}
	return err
}
