package live

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/store"
)

const chunk = 64 << 10

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func noise(seed byte, length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// medium lets a test step in when a pack has been deleted, and fail the head.
type medium struct {
	backend.Backend
	packRemoved func()
	broken      atomic.Bool
}

func (m *medium) Remove(ctx context.Context, name string) error {
	err := m.Backend.Remove(ctx, name)
	if strings.HasPrefix(name, backend.Packs) && m.packRemoved != nil {
		m.packRemoved()
	}
	return err
}

func (m *medium) Swap(ctx context.Context, name string, old, data []byte) error {
	if m.broken.Load() {
		return syscall.ETIMEDOUT
	}
	return m.Backend.Swap(ctx, name, old, data)
}

type fixture struct {
	*Disk
	t      *testing.T
	store  *store.Store
	writer *store.Writer
	medium *medium
}

// newDisk opens a parcel of 1 GiB whose first chunks hold noise(1).
func newDisk(t *testing.T, saving Saving, limit int64) fixture {
	ctx, f := t.Context(), fixture{t: t, medium: &medium{}}
	var err error
	f.store, err = store.Open(ctx, t.TempDir(), store.Options{
		Create: true, CheapKey: true, Passphrase: func(bool) ([]byte, error) { return []byte("x"), nil },
		Via: func(inner backend.Backend) backend.Backend {
			f.medium.Backend = inner
			return f.medium
		},
	})
	must(t, err)
	f.writer, err = f.store.Lock(ctx, "p")
	must(t, err)
	image, err := f.writer.WriteImage(ctx, bytes.NewReader(noise(1, 4*chunk)), 4*chunk)
	must(t, err)
	image, err = f.writer.Resize(ctx, image, 1<<30)
	must(t, err)
	version, err := f.writer.Commit(ctx, store.State{Disk: image}, store.Imported)
	must(t, err)
	failed := func(err error) { t.Error(err) }
	saving.Late = true
	f.Disk, err = Open(Config{
		Store: f.store, Writer: f.writer, Version: version, CacheDir: t.TempDir(), CacheLimit: limit, Saving: saving,
		Observer: Observer{Checkpointed: func(time.Duration) {}, SaveFailed: failed, ReadFailed: failed, NearlyFull: func(int64) {}},
	})
	must(t, err)
	t.Cleanup(func() {
		f.Close()
		must(t, f.writer.Close(), f.store.Close())
	})
	return f
}

func (f fixture) expect(offset int64, want []byte) {
	f.t.Helper()
	got := make([]byte, len(want))
	if err := f.Read(f.t.Context(), got, offset); err != nil || !bytes.Equal(got, want) {
		f.t.Errorf("reading at %d gave other data, or %v", offset, err)
	}
}

// forgetNodes pushes every node out of the store's memory, as the map of a large disk does.
func (f fixture) forgetNodes() {
	ctx := f.t.Context()
	other, err := f.store.Lock(ctx, "other")
	must(f.t, err)
	defer other.Close()
	changes := make([]store.Change, 17000)
	for i := range changes {
		changes[i] = store.Change{Chunk: int64(i) * 64, Hash: store.Hash{1, byte(i), byte(i >> 8)}}
	}
	_, err = other.Update(ctx, store.Image{Size: 1 << 40}, changes)
	must(f.t, err)
}

func TestReadsOutlastTheDeletionOfTheOldMap(t *testing.T) {
	ctx, f := t.Context(), newDisk(t, Saving{}, 0)
	must(t, f.Write(ctx, noise(2, 8*chunk), 8*chunk), f.Checkpoint(ctx))
	read := false
	f.medium.packRemoved = func() {
		f.medium.packRemoved, read = nil, true
		f.forgetNodes()
		f.expect(0, noise(1, chunk))
	}
	must(t, f.Write(ctx, noise(3, 8*chunk), 8*chunk), f.Checkpoint(ctx))
	if !read {
		t.Error("the second checkpoint deleted no pack of the first")
	}
}

func TestAFailedSaveLosesNothingOfADiskThatHasJustArrived(t *testing.T) {
	ctx, f := t.Context(), newDisk(t, Saving{Partial: true}, 16*chunk)
	data := noise(2, 64*chunk) // most of it leaves the cache before any checkpoint
	must(t, f.Write(ctx, data, 0))
	if _, err := f.Save(ctx, store.Detached, false, nil); !errors.Is(err, ErrPartial) || !errors.Is(f.Checkpoint(ctx), ErrPartial) {
		t.Fatalf("saving a part of the disk gave %v", err)
	}
	f.stop() // or the background could save first
	f.background.Wait()
	f.Whole()
	f.medium.broken.Store(true)
	if err := f.Checkpoint(ctx); !errors.Is(err, syscall.ETIMEDOUT) {
		t.Fatalf("a checkpoint on a broken medium gave %v", err)
	}
	f.medium.broken.Store(false)
	if saved, err := f.Save(ctx, store.Detached, false, nil); err != nil || !saved.Added {
		t.Fatalf("got %+v, %v", saved, err)
	}
	f.expect(0, data)
	if report, err := f.store.Verify(ctx, nil); err != nil || !report.OK() {
		t.Errorf("verify: %+v, %v", report, err)
	}
}

func TestOnlyADurableFlushMakesACheckpoint(t *testing.T) {
	for durable, want := range map[bool]int64{false: 0, true: 1} {
		f := newDisk(t, Saving{FlushDurable: durable}, 0)
		must(t, f.Write(t.Context(), noise(2, 512), 0), f.Flush(t.Context()), f.Flush(t.Context()))
		if stats := f.Stats(); stats.Checkpoints != want || stats.Unsaved != (1-want)*chunk {
			t.Errorf("durable %v: %+v", durable, stats)
		}
	}
}

func TestMemoryLastsOnlyWhileTheDiskIsUnchanged(t *testing.T) {
	ctx, f := t.Context(), newDisk(t, Saving{}, 0)
	_, err := f.Save(ctx, store.Suspend, false, func(_ context.Context, state *store.State) error {
		state.Suspended = &store.Suspended{QEMU: "7.2"}
		return nil
	})
	must(t, err, f.Write(ctx, noise(1, 512), 0))
	if saved, err := f.Save(ctx, store.Detached, true, nil); err != nil || saved.Added {
		t.Errorf("after writing the same bytes again: %+v, %v", saved, err)
	}
	must(t, f.Write(ctx, noise(2, 512), 0))
	if saved, err := f.Save(ctx, store.Detached, true, nil); err != nil || !saved.Added || saved.Version.Suspended != nil {
		t.Errorf("after a change: %+v, %v", saved, err)
	}
}
