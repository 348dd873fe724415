package cache

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/testing/testenv"
)

const testChunk = 4096

// memoryBase is a disk in memory. Its reads wait for gate, if it has one.
type memoryBase struct {
	data  []byte
	gate  chan struct{}
	reads atomic.Int64
}

func (b *memoryBase) chunk(chunk int64) []byte { return b.data[chunk*testChunk:][:testChunk] }

func (b *memoryBase) Walk(_ context.Context, from int64, yield func(int64) bool) error {
	for chunk := from; chunk < int64(len(b.data)/testChunk); chunk++ {
		if !bytes.Equal(b.chunk(chunk), make([]byte, testChunk)) && !yield(chunk) {
			break
		}
	}
	return nil
}

func (b *memoryBase) Read(_ context.Context, chunks []int64, deliver func(int64, []byte) error) error {
	b.reads.Add(1)
	if b.gate != nil {
		<-b.gate
	}
	for _, chunk := range chunks {
		if err := deliver(chunk, b.chunk(chunk)); err != nil {
			return err
		}
	}
	return nil
}

func randomBytes(random *rand.Rand, length int64) []byte {
	data := make([]byte, length+7)
	for i := int64(0); i < length; i += 8 {
		binary.LittleEndian.PutUint64(data[i:], random.Uint64())
	}
	return data[:length]
}

// newBase has data in its first half, but for every fifth chunk.
func newBase(chunks int64) *memoryBase {
	base := &memoryBase{data: make([]byte, chunks*testChunk)}
	random := rand.New(rand.NewPCG(1, 2))
	for chunk := range chunks / 2 {
		if chunk%5 != 4 {
			copy(base.chunk(chunk), randomBytes(random, testChunk))
		}
	}
	return base
}

func newCache(t *testing.T, base *memoryBase, config Config) *Cache {
	t.Helper()
	config.Size, config.ChunkSize, config.Base = int64(len(base.data)), testChunk, base
	if config.Dir == "" {
		config.Dir = t.TempDir()
	}
	c, err := New(config)
	must(t, err)
	t.Cleanup(c.Close)
	return c
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// saver is write-back into memory.
type saver struct {
	cache  *Cache
	base   *memoryBase
	staged map[int64][]byte
}

func newSaver(c *Cache, base *memoryBase) *saver { return &saver{c, base, map[int64][]byte{}} }

func (s *saver) stage(ctx context.Context) error {
	return s.cache.Stage(ctx, s.cache.Unstaged(), func(chunk int64, data []byte) error {
		s.staged[chunk] = slices.Clone(data)
		return nil
	})
}

func (s *saver) finish(ctx context.Context, snapshot *Snapshot) error {
	next := &memoryBase{data: slices.Clone(s.base.data)}
	for _, chunk := range snapshot.Zeros {
		clear(next.chunk(chunk))
	}
	for _, chunk := range snapshot.Staged {
		copy(next.chunk(chunk), s.staged[chunk])
	}
	err := snapshot.Read(ctx, snapshot.Rest, func(chunk int64, data []byte) error {
		copy(next.chunk(chunk), data)
		return nil
	})
	s.cache.Rebase(next)
	snapshot.Commit()
	s.base = next
	return err
}

// onPressure saves whenever the cache asks, until the test ends.
func (s *saver) onPressure(t *testing.T, check func(saved []byte)) {
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() {
		for round := 0; ; round++ {
			select {
			case <-t.Context().Done():
				return
			case <-s.cache.Pressure():
			}
			var err error
			if round%2 == 0 {
				err = s.stage(context.Background())
			}
			if err := errors.Join(err, s.finish(context.Background(), s.cache.Freeze())); err != nil {
				t.Error(err)
			}
			check(s.base.data)
		}
	})
}

func TestAgreesWithAByteArray(t *testing.T) {
	for seed := range uint64(30) {
		agreeWithAByteArray(t, seed)
	}
}

func agreeWithAByteArray(t *testing.T, seed uint64) {
	random := rand.New(rand.NewPCG(seed, 0))
	base := newBase(300)
	model := slices.Clone(base.data)
	c := newCache(t, base, Config{Limit: (40 + random.Int64N(400)) * testChunk})
	s := newSaver(c, base)
	var open *Snapshot
	var frozen []byte
	finish := func() {
		if open == nil {
			open, frozen = c.Freeze(), slices.Clone(model)
		}
		must(t, s.finish(t.Context(), open))
		if open = nil; !bytes.Equal(s.base.data, frozen) {
			t.Fatalf("seed %d: the snapshot is not the disk at its instant", seed)
		}
	}
	for range 600 {
		unit := []int64{1, 512, 512, testChunk}[random.IntN(4)]
		length := (1 + random.Int64N(3*testChunk/unit)) * unit
		offset := random.Int64N((int64(len(model))-length)/unit+1) * unit
		// With one goroutine, nobody else would make room.
		for stats := c.Stats(); stats.Unsaved > stats.Limit-10*testChunk; stats = c.Stats() {
			finish()
		}
		switch action := random.IntN(40); {
		case action < 14:
			data := randomBytes(random, length)
			if !c.TryWrite(data, offset) {
				must(t, c.Write(t.Context(), data, offset))
			}
			copy(model[offset:], data)
		case action < 19:
			must(t, c.Zero(t.Context(), offset, length))
			clear(model[offset:][:length])
		case action < 32:
			got := make([]byte, length)
			if !c.TryRead(got, offset) {
				must(t, c.Read(t.Context(), got, offset))
			}
			if !bytes.Equal(got, model[offset:][:length]) {
				t.Fatalf("seed %d: wrong data at %d+%d", seed, offset, length)
			}
		case action < 34:
			must(t, c.Extents(t.Context(), offset, length, func(length int64, zero bool) bool {
				if zero && !bytes.Equal(model[offset:][:length], make([]byte, length)) {
					t.Fatalf("seed %d: data at %d is called zeros", seed, offset)
				}
				offset += length
				return true
			}))
		case action < 36:
			_, err := c.Prefetch(t.Context(), offset/testChunk, 9)
			must(t, err)
		case action == 36 && open == nil:
			must(t, s.stage(t.Context()))
		case action == 37 && open != nil:
			open.Abort()
			open = nil
		case open == nil:
			open, frozen = c.Freeze(), slices.Clone(model)
		default:
			finish()
		}
		if stats := c.Stats(); stats.Used > stats.Limit {
			t.Fatalf("seed %d: %+v", seed, stats)
		}
	}
	finish()
	finish()
	var charged int64
	for _, r := range c.regionsInUse() {
		charged += r.charged.count() * testChunk
	}
	if stats := c.Stats(); stats.Unsaved != 0 || stats.Used != charged {
		t.Fatalf("seed %d: %+v with all saved and %d bytes held", seed, stats, charged)
	}
}

// Each writer stamps its places in turn with a rising number, so in a true
// state they fall by at most one, once. One write spans two regions.
func TestSnapshotsUnderLoadAreTrueStates(t *testing.T) {
	const writers, places, rounds, length = 3, 20, 40, 2 * testChunk
	place := func(writer, i int) int64 { return int64((i*writers+writer)*regionChunks+regionChunks-1) * testChunk }
	base := &memoryBase{data: make([]byte, (writers*places+1)*regionChunks*testChunk)}
	c := newCache(t, base, Config{Limit: 32 * testChunk})
	var snapshots atomic.Int64
	newSaver(c, base).onPressure(t, func(saved []byte) {
		snapshots.Add(1)
		for writer := range writers {
			first, previous := saved[place(writer, 0)], saved[place(writer, 0)]
			for i := range places {
				stamps := saved[place(writer, i):][:length]
				if stamps[0] > previous || first-stamps[0] > 1 || bytes.Count(stamps, stamps[:1]) != length {
					t.Errorf("writer %d has %d to %d after %d", writer, stamps[0], stamps[length-1], previous)
				}
				previous = stamps[0]
			}
		}
	})
	var group errgroup.Group
	for writer := range writers {
		group.Go(func() error {
			got := make([]byte, length)
			for step := places; step < (rounds+1)*places; step++ {
				stamp, at := byte(step/places), place(writer, step%places)
				if err := c.Read(t.Context(), got, at); err != nil || bytes.Count(got, []byte{stamp - 1}) != length {
					return errors.Join(err, errors.New("read something else than the last write"))
				}
				if err := c.Write(t.Context(), bytes.Repeat([]byte{stamp}, length), at); err != nil {
					return err
				}
			}
			return nil
		})
	}
	must(t, testenv.Await(t, group.Wait))
	if snapshots.Load() < 10 {
		t.Errorf("only %d snapshots", snapshots.Load())
	}
}

func TestHitsAllocateNothing(t *testing.T) {
	c := newCache(t, newBase(256), Config{})
	p := make([]byte, 70*testChunk)
	must(t, c.Write(t.Context(), p, 0))
	ctx := t.Context()
	allocations := testing.AllocsPerRun(50, func() {
		if !c.TryRead(p[:512], 512) || !c.TryWrite(p[:512], 512) || c.Read(ctx, p, 0) != nil || c.Write(ctx, p, 0) != nil {
			t.Error("not a hit")
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func TestPartialWriteDoesNotReadTheBase(t *testing.T) {
	base := newBase(64)
	c := newCache(t, base, Config{})
	must(t, c.Write(t.Context(), make([]byte, 1024), 512))
	if base.reads.Load() != 0 {
		t.Error("the write read the base")
	}
}

func TestPrefetchYieldsToAMiss(t *testing.T) {
	base := newBase(256)
	base.gate = make(chan struct{})
	c := newCache(t, base, Config{})
	var miss errgroup.Group
	miss.Go(func() error { return c.Read(t.Context(), make([]byte, 512), 0) })
	testenv.Until(t, "the miss reaches the base", func() bool { return base.reads.Load() > 0 })
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	time.AfterFunc(100*time.Millisecond, func() { close(base.gate) })
	if _, err := c.Prefetch(ctx, 70, 4); err == nil || base.reads.Load() != 1 {
		t.Errorf("prefetch ended with %v, and the base had %d reads", err, base.reads.Load())
	}
	must(t, testenv.Await(t, miss.Wait))
}

func TestWritersWaitForMaxUnsaved(t *testing.T) {
	base := newBase(256)
	c := newCache(t, base, Config{MaxUnsaved: 8 * testChunk})
	newSaver(c, base).onPressure(t, func([]byte) {})
	for chunk := range int64(200) {
		must(t, c.Write(t.Context(), make([]byte, testChunk), chunk*testChunk))
		if unsaved := c.Stats().Unsaved; unsaved > 8*testChunk {
			t.Fatalf("%d bytes are unsaved", unsaved)
		}
	}
}

func TestWritesFailWhenWaitingCannotHelp(t *testing.T) {
	data := make([]byte, 100*testChunk)
	discarding := newCache(t, newBase(256), Config{Limit: 32 * testChunk, NoSaving: true})
	if err := discarding.Write(t.Context(), data, 0); !errors.Is(err, ErrFull) {
		t.Errorf("without saving: %v", err)
	}
	saving := newCache(t, newBase(256), Config{})
	saving.SetRoomToSave(10 * testChunk)
	if err := saving.Write(t.Context(), data, 0); !errors.Is(err, ErrNoRoomToSave) || !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("without room to save: %v", err)
	}
	must(t, saving.Zero(t.Context(), 0, int64(len(data))))
}

func TestSurvivesAFilesystemThatOthersFill(t *testing.T) {
	dir, base := testenv.SmallFilesystem(t, 2<<20), newBase(1024)
	c := newCache(t, base, Config{Dir: dir})
	must(t, unix.Mount("tmpfs", dir, "tmpfs", unix.MS_REMOUNT, "size=512k"))
	newSaver(c, base).onPressure(t, func([]byte) {})
	want := randomBytes(rand.New(rand.NewPCG(3, 4)), c.Size())
	for offset := int64(0); offset < c.Size(); offset += 2048 {
		must(t, c.Write(t.Context(), want[offset:][:2048], offset))
	}
	got := make([]byte, c.Size())
	must(t, c.Read(t.Context(), got, 0))
	if !bytes.Equal(got, want) {
		t.Error("wrong data")
	}
}
