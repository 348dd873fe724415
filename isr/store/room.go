package store

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/isr/internal/backend"
)

// Freeing room takes room: for a head, some index, and the live part of a pack.
// Writers leave the headroom for that, but other programs do not. So a store
// also holds ballast, and one without any lends the room of files that it can make again.

const (
	ballastFile = "ballast"
	ballastSize = packTarget + 2<<20
)

// Free returns the room that is left for chunks, if the medium tells.
func (s *Store) Free() (bytes int64, known bool) {
	bytes, known = s.backend.Free()
	return max(0, bytes-s.headroom(bytes)), known
}

// headroom is kept free so that a full store can still be pruned: room for the
// head and some index, and on all but a tiny medium for one pack.
func (s *Store) headroom(free int64) int64 {
	return s.headSpace() + 512<<10 + min(packTarget, (free+s.index.listedBytes.Load())/8)
}

// headSpace is what one update of the head and the index may need.
func (s *Store) headSpace() int64 { return 2*segmentTarget + 3*int64(len(s.view.Load().stored)) }

// keepBallast holds blocks beyond the end of an empty file, which takes no
// write and adds nothing to a copy. Not every filesystem can.
func (s *Store) keepBallast() {
	if s.dir == "" {
		return
	}
	free, _ := s.backend.Free()
	file, err := os.OpenFile(filepath.Join(s.dir, ballastFile), os.O_WRONLY|os.O_CREATE|unix.O_NOFOLLOW, 0o666)
	if err != nil {
		return
	}
	defer file.Close()
	var held unix.Stat_t
	if size := min(ballastSize, free/16); unix.Fstat(int(file.Fd()), &held) == nil && held.Blocks*512 < size {
		_ = unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_KEEP_SIZE, 0, size)
		backend.NewDir(s.dir).Share(ballastFile)
	}
}

// beginFreeing gives up the ballast of a medium that is short of room.
func (s *Store) beginFreeing() (end func()) {
	if free, _ := s.backend.Free(); s.dir != "" && free < ballastSize && s.Writable() {
		_ = os.Remove(filepath.Join(s.dir, ballastFile)) // there may be none
	}
	s.freeing.Add(1)
	return func() { s.freeing.Add(-1) }
}

// cornered reports that an error is a full medium, in the way of freeing it.
func (s *Store) cornered(err error) bool {
	return errors.Is(err, ErrFull) && s.freeing.Load() > 0 && !s.traits.Remote
}

// swapHead borrows the room of the spare if it must, which the old head then gives back.
func (s *Store) swapHead(ctx context.Context, old, data []byte) error {
	err := s.swap(ctx, backend.Head, old, data)
	if !s.cornered(err) {
		return err
	}
	const name = backend.Head + backend.CopySuffix
	if spare, _ := s.read(ctx, name); old == nil || !bytes.Equal(spare, old) || s.backend.Remove(ctx, name) != nil {
		return err
	}
	if err = s.swap(ctx, backend.Head, old, data); err != nil {
		_ = s.swap(context.WithoutCancel(ctx), name, nil, old) // or else the next head brings its own
	}
	return err
}

// dropDead is replacePacks for packs of one segment that nothing needs. If the
// new segment does not fit, the old one and the packs go first. A crash then
// leaves a lost segment, which the tables of the remaining packs stand in for.
func (s *Store) dropDead(ctx context.Context, seen *head, p *packer, segment Hash, dead []*pack) error {
	drop := map[*pack]bool{}
	for _, gone := range dead {
		drop[gone] = true
	}
	err := s.replacePacks(ctx, seen, p, drop)
	if !s.cornered(err) || !slices.Contains(s.view.Load().head.Index, segment) {
		return err
	}
	if err := s.backend.Remove(ctx, objectName(backend.Index, segment)); err != nil {
		return err
	}
	s.tidy(packNames(dead))
	return s.replacePacks(context.WithoutCancel(ctx), seen, p, drop)
}
