package cache

import (
	"context"
	"slices"
	"time"
)

// maxPieceRegions bounds the locks of one change. It exceeds the largest NBD write.
const maxPieceRegions = 16

// change is a write of data, or of zeros if data is nil.
type change struct {
	span
	data []byte
}

func (w change) part(s span) change {
	if w.data == nil {
		return change{span: s}
	}
	return change{s, s.of(w.data, w.start)}
}

// obstacle is why a change has to wait. Nothing was changed, and the zero value is none.
type obstacle struct {
	room      int64 // chunks that the cache's files lack room for
	unsaved   int64 // chunks that may not be added to the unsaved ones
	promised  int64 // those of them that have a promise
	subsector span  // a part of a sector that the cache lacks the rest of
}

// TryWrite writes if that needs no waiting, or reports false.
func (c *Cache) TryWrite(p []byte, offset int64) bool {
	w := change{span{offset, offset + int64(len(p))}, p}
	if w.start/c.regionSize() != (w.end-1)/c.regionSize() {
		return false
	}
	r, _ := c.locate(w.span)
	if !r.TryLock() {
		return false
	}
	defer r.Unlock()
	blocked, err := c.applyLocked(w)
	return err == nil && blocked == obstacle{}
}

// Write stores p. It waits for the Base only to complete a sector, and for a
// snapshot only when there is no room.
func (c *Cache) Write(ctx context.Context, p []byte, offset int64) error {
	return c.applyInPieces(ctx, change{span{offset, offset + int64(len(p))}, p})
}

// Zero turns a range into zeros, which take no room here or in the Base.
func (c *Cache) Zero(ctx context.Context, offset, length int64) error {
	blank := blankFinder{cache: c}
	for part := range (span{offset, offset + length}).cut(c.regionSize()) {
		empty, err := blank.isBlank(ctx, part)
		if err == nil && !empty {
			c.dropPromises(part)
			err = c.applyInPieces(ctx, change{span: part})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// applyInPieces splits only what is too large for the cache to take at once. A
// snapshot has all of a piece or none of it.
func (c *Cache) applyInPieces(ctx context.Context, w change) error {
	var freed <-chan struct{}
	for rest := w.span; rest.length() > 0; {
		chunks := min(c.space.limit.Load()/4, maxPieceRegions*regionChunks)
		piece := rest.within(span{0, (rest.start/c.config.ChunkSize + chunks) * c.config.ChunkSize})
		blocked, err := c.apply(w.part(piece))
		switch {
		case isFull(err):
			err = c.answerFullFilesystem(ctx)
		case err != nil:
		case blocked == obstacle{}:
			rest.start = piece.end
		default:
			// The first try does without the signal, whose lock all writers share.
			if freed != nil {
				began := time.Now()
				err = c.clear(ctx, blocked, freed)
				c.throttled.Add(int64(time.Since(began)))
			}
			freed = c.space.freed.next()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// clear returns when another try may get past the obstacle.
func (c *Cache) clear(ctx context.Context, blocked obstacle, freed <-chan struct{}) error {
	switch {
	case blocked.unsaved > 0 && c.space.unsaved.Load() > 0:
		return c.awaitSnapshot(ctx, freed)
	case !c.mayAddUnsaved(blocked.unsaved, blocked.promised) && c.space.unsaved.Load() == 0:
		return ErrNoRoomToSave
	case !c.evict(blocked.room):
		return c.awaitSnapshot(ctx, freed)
	case blocked.subsector != span{}:
		defer c.demand.begin()()
		r, wanted := c.locate(blocked.subsector)
		if err := c.mapRegion(ctx, r); err != nil {
			return err
		}
		var unkept bool
		err := c.obtain(ctx, r, wanted, func(chunk int64, _ []byte) error {
			unkept = r.present&bitOf(chunk) == 0
			return nil
		}, new(bool))
		if err == nil && unkept && c.space.used.Load() <= c.floor() {
			return c.relocate(true)
		}
		return err
	}
	return ctx.Err()
}

// apply takes the locks of all the change's regions, in the order of the stripes.
func (c *Cache) apply(w change) (obstacle, error) {
	first, last := w.start/c.regionSize(), (w.end-1)/c.regionSize()
	var room [maxPieceRegions + 1]int64
	stripes := room[:0]
	for index := first; index <= last; index++ {
		stripes = append(stripes, index%stripeCount)
	}
	slices.Sort(stripes)
	for _, index := range stripes {
		c.stripes[index].Lock()
	}
	blocked, err := c.applyLocked(w)
	for _, index := range stripes {
		c.stripes[index].Unlock()
	}
	return blocked, err
}

// effect is what a change does to the chunks of one region.
type effect struct {
	touched chunkSet // their content may change
	whole   chunkSet // touched, and replaced entirely
	holding chunkSet // touched, and taking room afterwards
}

func (c *Cache) effectOf(w change) (*region, effect) {
	r, touched := c.locate(w.span)
	whole := touched
	if w.start%c.config.ChunkSize != 0 {
		whole &^= bitOf(w.start / c.config.ChunkSize)
	}
	if w.end%c.config.ChunkSize != 0 {
		whole &^= bitOf(w.end / c.config.ChunkSize)
	}
	if w.data != nil {
		return r, effect{touched, whole, touched}
	}
	touched &^= r.zeros()
	return r, effect{touched, whole & touched, touched &^ whole}
}

func (c *Cache) applyLocked(w change) (obstacle, error) {
	for _, edge := range [...]int64{w.start, w.end} {
		if chunk := edge / c.config.ChunkSize; edge%sectorSize != 0 && c.regionOf(chunk).present&bitOf(chunk) == 0 {
			return obstacle{room: 2, subsector: c.spanOf(chunk)}, nil
		}
	}
	var room, unsaved, promised int64
	for part := range w.cut(c.regionSize()) {
		r, e := c.effectOf(w.part(part))
		room += (e.holding &^ r.charged).count() + (e.touched & r.frozen).count()
		unsaved += (e.holding &^ r.heavy()).count()
		promised += (e.holding &^ r.heavy() & r.promised).count()
	}
	if !c.mayAddUnsaved(unsaved, promised) {
		return obstacle{unsaved: unsaved, promised: promised}, nil
	}
	if !c.space.take(room) {
		return obstacle{room: room}, nil
	}
	var err error
	for part := range w.cut(c.regionSize()) {
		if err == nil {
			var used int64
			used, err = c.applyToRegion(w.part(part))
			room -= used
		}
	}
	if room != 0 {
		c.space.used.Add(-room)
		c.space.freed.fire()
	}
	return obstacle{}, err
}

// applyToRegion returns by how many chunks the cache's files have grown.
func (c *Cache) applyToRegion(w change) (grown int64, err error) {
	r, e := c.effectOf(w)
	if e.touched == 0 {
		return 0, nil
	}
	for chunk := range r.each(e.touched & r.frozen) {
		if err := c.keepForSnapshot(r, chunk); err != nil {
			return grown, err
		}
		grown++
	}
	if w.data == nil {
		err = c.live.punch(w.span)
	} else {
		err = c.live.write(w.data, w.start)
	}
	if err != nil {
		e = c.afterFailedWrite(r, e)
	}

	charged, heavy := r.charged.count(), r.heavy().count()
	r.complete(e.whole)
	if err == nil {
		for chunk := range r.each(e.touched &^ r.present) {
			c.addSectors(r, chunk, w.within(c.spanOf(chunk)))
		}
	}
	r.charged = r.charged&^e.touched | e.holding
	r.dirty |= e.touched
	c.settlePromises(r, e.holding)
	if again := r.staged & e.touched; again != 0 {
		r.staged &^= again
		c.rewritten.Add(again.count())
	}
	include(&r.recent, e.touched)
	c.addUnsaved(r.heavy().count() - heavy)
	return grown + r.charged.count() - charged, err
}

// afterFailedWrite allows for any part of the write having reached the file.
// What readers can see of it counts as written, and the rest is wiped.
func (c *Cache) afterFailedWrite(r *region, e effect) effect {
	for chunk := range r.each(e.touched &^ r.present) {
		whole := c.spanOf(chunk)
		if r.partial&bitOf(chunk) == 0 {
			_ = c.live.punch(whole)
			continue
		}
		for gap := range r.written[chunk].runs(c.config.ChunkSize, false) {
			_ = c.live.punch(span{whole.start + gap.start, whole.start + gap.end})
		}
	}
	visible := e.touched & (r.present | r.partial)
	return effect{touched: visible, holding: visible}
}

// addSectors notes a write to a part of a chunk that is not present.
func (c *Cache) addSectors(r *region, chunk int64, written span) {
	sectors := c.config.ChunkSize / sectorSize
	if r.partial&bitOf(chunk) == 0 {
		if r.written == nil {
			r.written = map[int64]sectorSet{}
		}
		r.written[chunk] = make(sectorSet, (sectors+63)/64)
		r.partial |= bitOf(chunk)
	}
	set := r.written[chunk]
	for sector := written.start / sectorSize; sector < written.end/sectorSize; sector++ {
		set.add(sector % sectors)
	}
	if set.count() == sectors {
		r.complete(bitOf(chunk))
	}
}
