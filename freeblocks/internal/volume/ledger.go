package volume

// Ledger checks a volume's record of free space against what owns space. A
// reader first claims every owned block, then offers the blocks that the
// volume calls free.
//
// A block can be claimed once only. That also bounds every walk of a tree or
// a chain, however its pointers loop.
type Ledger struct {
	origin, blockSize, blocks int64
	owned                     Set
	found                     *Findings
}

// NewLedger returns the ledger of blocks that start origin bytes into the device.
func NewLedger(d *Device, found *Findings, origin, blockSize, blocks int64) (*Ledger, error) {
	if blocks < 0 || blocks > d.Size/blockSize || !d.Holds(origin, blocks*blockSize) {
		return nil, ErrTruncated
	}
	return &Ledger{origin: origin, blockSize: blockSize, blocks: blocks, found: found}, nil
}

func (l *Ledger) inside(start, count int64) error {
	if start < 0 || count < 0 || count > l.blocks || start > l.blocks-count {
		return Damaged("block %d lies outside the volume", start)
	}
	return nil
}

// Claim records blocks that have exactly one owner.
func (l *Ledger) Claim(start, count int64) error {
	if err := l.inside(start, count); err != nil {
		return err
	}
	if !l.owned.Add(start, count) {
		return Damaged("a block near %d has two owners", start)
	}
	return nil
}

// Share records blocks that the format allows to have other owners too.
func (l *Ledger) Share(start, count int64) error {
	if err := l.inside(start, count); err != nil {
		return err
	}
	l.owned.Add(start, count)
	return nil
}

// Offer passes on blocks that the volume calls free, unless one of them is owned.
func (l *Ledger) Offer(start, count int64) error {
	if err := l.inside(start, count); err != nil {
		return err
	}
	for owned := range l.owned.Within(start, count) {
		return Damaged("block %d is in use but marked free", owned)
	}
	l.found.Free(l.origin+start*l.blockSize, count*l.blockSize)
	return nil
}

// OfferBitmap offers the blocks from start whose bits are clear.
func (l *Ledger) OfferBitmap(start int64, bitmap []byte, count int64) error {
	for at, length := range ClearRuns(bitmap, count) {
		if err := l.Offer(start+at, length); err != nil {
			return err
		}
	}
	return nil
}

// OfferSet offers every block of a set.
func (l *Ledger) OfferSet(free *Set) error {
	for start, count := range free.Within(0, l.blocks) {
		if err := l.Offer(start, count); err != nil {
			return err
		}
	}
	return nil
}
