package session

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/isr/internal/crashfs"
	"github.com/transpart/transpart/isr/store"
)

const (
	chunk    = 64 << 10
	diskSize = 80*chunk + 512
)

var parcel = store.Ref{Name: "disk"}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func storeOptions(mount *crashfs.Mount) store.Options {
	return store.Options{Create: true, CheapKey: true, Via: mount.Via, Passphrase: func(bool) ([]byte, error) { return []byte("x"), nil }}
}

func openStore(t *testing.T, options store.Options) *store.Store {
	t.Helper()
	st, err := store.Open(t.Context(), "drive", options)
	must(t, err)
	return st
}

func noise(seed uint64, length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(data)
	return data
}

// newDrive holds a parcel whose first half has data.
func newDrive(t *testing.T) (*crashfs.Disk, []byte) {
	drive, disk := crashfs.New(), make([]byte, diskSize)
	for offset := 0; offset < diskSize/2; offset += chunk {
		copy(disk[offset:], noise(uint64(offset/chunk), 3000))
	}
	st := openStore(t, storeOptions(drive.Mount()))
	writer, err := st.Lock(t.Context(), parcel.Name)
	must(t, err)
	image, err := writer.WriteImage(t.Context(), bytes.NewReader(disk), diskSize)
	must(t, err)
	_, err = writer.Commit(t.Context(), store.State{Disk: image}, store.Imported)
	must(t, errors.Join(err, writer.Close(), st.Close()))
	return drive, disk
}

type diskImage []byte

func (d diskImage) WriteAt(p []byte, offset int64) (int, error) { return copy(d[offset:], p), nil }

// latest opens a drive anew, and returns the newest disk of a store without damage.
func latest(t *testing.T, drive *crashfs.Disk) []byte {
	t.Helper()
	st := openStore(t, storeOptions(drive.Mount()))
	defer st.Close()
	if report, err := st.Verify(t.Context(), nil); err != nil || !report.OK() {
		t.Fatalf("verify: %+v, %v", report, err)
	}
	version, err := st.Version(t.Context(), parcel)
	must(t, err)
	disk := make(diskImage, diskSize)
	must(t, st.ReadImage(t.Context(), version.Disk, disk))
	return disk
}

func serve(t *testing.T, st *store.Store, options Options, limit int64) *Session {
	t.Helper()
	s, err := Open(t.Context(), st, parcel, options)
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	dir := t.TempDir()
	must(t, s.Serve(t.Context(), Cache{dir, limit}, filepath.Join(dir, "s"), Boot))
	return s
}

// trial uses a session at random beside a byte array. At every call that
// changes the drive, it keeps what a power cut would leave.
type trial struct {
	t       *testing.T
	random  *rand.Rand
	drive   *crashfs.Disk
	mount   *crashfs.Mount
	session *Session
	model   []byte

	mutex  sync.Mutex
	chance *rand.Rand
	states [][]byte // each that the disk has had since the last one reported saved
	cuts   []cut
	fuse   int // calls until one fails
}

type cut struct {
	drive  *crashfs.Disk
	states [][]byte
}

var errInjected = syscall.ETIMEDOUT

func (x *trial) beforeCall(call, _ string) error {
	if slices.Contains([]string{"ReadAt", "ReadFile", "Holder", "List"}, call) {
		return nil
	}
	x.mutex.Lock()
	defer x.mutex.Unlock()
	x.cuts = append(x.cuts, cut{x.drive.Crash(x.chance), x.states})
	if x.fuse--; x.fuse == 0 {
		return errInjected
	}
	return nil
}

func (x *trial) locked(do func()) {
	x.mutex.Lock()
	defer x.mutex.Unlock()
	do()
}

// restart cuts the power, and starts again with an empty cache.
func (x *trial) restart(prune bool) {
	if x.session != nil {
		x.mount.Kill()
		_ = x.session.Close()
	}
	x.locked(func() {
		x.fuse = 0
		x.drive.Replug(x.chance)
	})
	x.mount = x.drive.Mount()
	x.model = latest(x.t, x.drive.Crash(x.random))
	x.expect(cut{states: x.states}, x.model)
	st := openStore(x.t, storeOptions(x.mount))
	if prune {
		_, err := st.Prune(x.t.Context(), store.PruneOptions{Keep: 1})
		must(x.t, err)
	}
	// A small cache makes checkpoints of its own, in the middle of the writes.
	x.session = serve(x.t, st, Options{FlushDurable: true}, (16+x.random.Int64N(40))*chunk)
}

func (x *trial) expect(c cut, disk []byte) {
	if !slices.ContainsFunc(c.states, func(state []byte) bool { return bytes.Equal(state, disk) }) {
		x.t.Fatal("a power cut left a state that the disk never had, or one from before the last save")
	}
}

func (x *trial) change(offset int, data []byte, apply func() error) {
	x.model = slices.Clone(x.model)
	copy(x.model[offset:], data)
	x.locked(func() { x.states = append(slices.Clip(x.states), x.model) })
	must(x.t, apply())
}

func (x *trial) saved(err error) {
	if !errors.Is(err, errInjected) {
		must(x.t, err)
		x.locked(func() { x.states = [][]byte{x.model} })
	}
}

func (x *trial) step() {
	ctx, disk := x.t.Context(), x.session.Disk()
	length := 512 * (1 + x.random.IntN(300))
	offset := 512 * x.random.IntN((diskSize-length)/512+1)
	data := make([]byte, length)
	switch choice := x.random.IntN(40); {
	case choice < 20:
		copy(data, noise(x.random.Uint64N(50), 2000))
		x.change(offset, data, func() error { return disk.Write(ctx, data, int64(offset)) })
	case choice < 24:
		x.change(offset, data, func() error { return disk.Zero(ctx, int64(offset), int64(length)) })
	case choice < 32:
		if must(x.t, disk.Read(ctx, data, int64(offset))); !bytes.Equal(data, x.model[offset:][:length]) {
			x.t.Fatal("read wrong data")
		}
	case choice < 35:
		x.saved(disk.Flush(ctx))
	case choice < 36:
		_, _, err := x.session.Save(ctx, store.Detached, nil)
		x.saved(err)
	case choice < 38:
		x.restart(choice == 37)
	default:
		x.locked(func() { x.fuse = 1 + x.random.IntN(20) })
	}
}

func TestAPowerCutAtAnyCallLeavesATrueSavedState(t *testing.T) {
	for seed := range uint64(3) {
		x := &trial{t: t, random: rand.New(rand.NewPCG(seed, 1)), chance: rand.New(rand.NewPCG(seed, 2))}
		x.drive, x.model = newDrive(t)
		x.states = [][]byte{x.model}
		x.drive.Before(x.beforeCall)
		x.restart(false)
		inspected := 0
		for range 120 {
			x.step()
			var cuts []cut
			x.locked(func() { cuts, x.cuts = x.cuts, nil })
			for _, c := range cuts {
				x.expect(c, latest(t, c.drive))
			}
			inspected += len(cuts)
		}
		if inspected < 100 {
			t.Errorf("seed %d had only %d power cuts", seed, inspected)
		}
	}
}

func TestTheGuestOutlastsAPulledStick(t *testing.T) {
	drive, want := newDrive(t)
	var away atomic.Bool
	drive.Before(func(string, string) error {
		if away.Load() {
			return syscall.EIO
		}
		return nil
	})
	missed, back := make(chan struct{}), make(chan struct{})
	tell := sync.OnceFunc(func() { close(missed) })
	options := storeOptions(drive.Mount())
	options.Unavailable = func(context.Context, error) error {
		tell()
		<-back
		return nil
	}
	s := serve(t, openStore(t, options), Options{Checkpoint: time.Millisecond, Prefetch: PrefetchOff}, 0)
	write := func(offset int) {
		data := noise(uint64(offset/512), 4096)
		must(t, s.Disk().Write(t.Context(), data, int64(offset)))
		copy(want[offset:], data)
	}
	cached, absent := make([]byte, chunk), make([]byte, chunk)
	must(t, s.Disk().Read(t.Context(), cached, 0))

	away.Store(true)
	write(3 * chunk)
	testenv.Receive(t, missed)
	waited := make(chan error)
	go func() { waited <- s.Disk().Read(t.Context(), absent, 9*chunk) }()
	write(512)
	write(3*chunk + 8192)
	must(t, s.Disk().Read(t.Context(), cached, 0))
	select {
	case err := <-waited:
		t.Fatalf("a read of the missing stick ended with %v", err)
	case <-time.After(50 * time.Millisecond):
	}

	drive.Replug(rand.New(rand.NewPCG(1, 1)))
	away.Store(false)
	close(back)
	must(t, testenv.Receive(t, waited))
	_, added, err := s.Save(t.Context(), store.Detached, nil)
	must(t, err)
	if !added || !bytes.Equal(cached, want[:chunk]) || !bytes.Equal(absent, want[9*chunk:][:chunk]) || !bytes.Equal(latest(t, drive), want) {
		t.Error("the guest read or saved wrong data")
	}
}

func TestCheckpointGarbageDoesNotFillTheStick(t *testing.T) {
	drive, want := newDrive(t)
	drive.SetCapacity(12 << 20)
	s := serve(t, openStore(t, storeOptions(drive.Mount())), Options{FlushDurable: true}, 0)
	must(t, s.Reserve(3<<20))
	// Each round leaves one chunk for good, so that no pack is all garbage.
	for round := range 60 {
		for _, offset := range []int{0, (16 + round) * chunk} {
			data := noise(uint64(2*round+min(offset, 1)), max(16*chunk-16*offset, 4096))
			must(t, s.Disk().Write(t.Context(), data, int64(offset)))
			copy(want[offset:], data)
		}
		must(t, s.Disk().Flush(t.Context()))
	}
	version, _, err := s.Save(t.Context(), store.Suspend, func(ctx context.Context, state *store.State) (err error) {
		state.Suspended = new(store.Suspended)
		state.Suspended.Memory, err = s.Writer().WriteImage(ctx, bytes.NewReader(noise(999, 3<<20)), 3<<20)
		return err
	})
	must(t, err)
	if version.Number != 2 || version.Suspended == nil || !bytes.Equal(latest(t, drive), want) {
		t.Errorf("saved %+v, or a wrong disk", version)
	}
}

func TestColdChunksAreWrittenEarlyAndHotOnesOnce(t *testing.T) {
	drive, _ := newDrive(t)
	st := openStore(t, storeOptions(drive.Mount()))
	s := serve(t, st, Options{}, 0)
	cold := noise(500, chunk)
	must(t, s.Disk().Write(t.Context(), cold, 5*chunk))
	var hot [][]byte
	for deadline := time.Now().Add(time.Minute); !st.Has(st.Sum(cold)) || len(hot) < 100; time.Sleep(10 * time.Millisecond) {
		hot = append(hot, noise(uint64(1000+len(hot)), chunk))
		must(t, s.Disk().Write(t.Context(), hot[len(hot)-1], 0))
		if time.Now().After(deadline) {
			t.Fatal("the cold chunk was not written ahead of a checkpoint")
		}
	}
	// A loaded machine may stall the writer long enough to look cold.
	if early := slices.DeleteFunc(hot, func(data []byte) bool { return !st.Has(st.Sum(data)) }); len(early) > 2 {
		t.Errorf("the hot chunk was written %d times", len(early))
	}
}
