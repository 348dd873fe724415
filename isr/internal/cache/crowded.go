package cache

import (
	"cmp"
	"context"
	"errors"
	"syscall"

	"github.com/transpart/transpart/internal/base/bytesize"
)

// Other programs use the cache's filesystem too. When they fill it, the cache
// gives room back as fast as snapshots allow. Once it is down to its floor, it
// moves into RAM until they have left, so a write waits but always gets through.

const floorBytes = 16 * bytesize.MiB

func isFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// floor is the least limit, in chunks.
func (c *Cache) floor() int64 {
	floor := int64(floorBytes)
	if c.config.Limit > 0 {
		floor = min(floor, c.config.Limit)
	}
	return max(floor/c.config.ChunkSize, minChunks)
}

// refit follows the free space of the filesystem.
func (c *Cache) refit() {
	limit, err := c.fittingLimit()
	if err != nil {
		return
	}
	if c.space.inRAM.Load() {
		if free, _ := freeBytes(c.config.Dir); free < 4*floorBytes || c.relocate(false) != nil {
			return
		}
	}
	c.lockAll() // or a move into RAM could come in between
	defer c.unlockAll()
	if !c.space.inRAM.Load() {
		c.space.limit.Store(max(limit, c.floor()))
	}
}

// shrink answers a filesystem that is full before the limit.
func (c *Cache) shrink() {
	c.space.limit.Store(max(min(c.space.limit.Load(), c.space.used.Load())/8*7, c.floor()))
}

// answerFullFilesystem returns when a write may be tried again.
func (c *Cache) answerFullFilesystem(ctx context.Context) error {
	freed := c.space.freed.next()
	if c.space.used.Load() <= c.floor() {
		return cmp.Or(c.relocate(true), ctx.Err())
	}
	c.shrink()
	if c.evict(0) {
		return ctx.Err()
	}
	if c.config.NoSaving {
		return ErrFull
	}
	return c.awaitSnapshot(ctx, freed)
}

// relocate moves both files into RAM, or back to their folder.
func (c *Cache) relocate(toRAM bool) error {
	c.lockAll()
	defer c.unlockAll()
	if c.space.inRAM.Load() == toRAM || toRAM && c.space.used.Load() > c.floor() {
		return nil
	}
	size := c.chunks() * c.config.ChunkSize
	create := func() (sparseFile, error) { return newSparseFile(c.config.Dir, size) }
	if toRAM {
		create = func() (sparseFile, error) { return newFileInRAM(size) }
	}
	var copies []sparseFile
	for _, from := range []sparseFile{c.live, c.shadow} {
		to, err := create()
		if err != nil {
			return err
		}
		defer to.Close()
		if err := from.copyTo(to); err != nil {
			return err
		}
		copies = append(copies, to)
	}
	if toRAM {
		c.space.limit.Store(c.floor())
	}
	c.space.inRAM.Store(toRAM)
	return errors.Join(c.live.become(copies[0]), c.shadow.become(copies[1]))
}
