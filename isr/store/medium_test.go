package store

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/crashfs"
)

func TestAFullStoreChangesNothingAndCanBePruned(t *testing.T) {
	ctx, disk := t.Context(), crashfs.New()
	disk.SetCapacity(20 << 20)
	s := openWith(t, "drive", onDrive(disk.Mount()))
	first := noise(1, 6<<20)
	second := halfChanged(first, 2)
	save(t, s, "p", first)
	save(t, s, "p", second)
	used := disk.Used()

	w := lock(t, s, "large")
	_, err := w.WriteImage(ctx, bytes.NewReader(noise(3, 9<<20)), 9<<20)
	wantError(t, err, syscall.ENOSPC, "full", "prune")
	w.Close()
	if disk.Used() != used {
		t.Errorf("a failed import changed the store from %d to %d bytes", used, disk.Used())
	}
	for seed := uint64(10); ; seed++ { // to the brim
		w := lock(t, s, fmt.Sprint("filler", seed))
		image, err := w.WriteImage(ctx, bytes.NewReader(noise(seed, 256<<10)), 256<<10)
		if err == nil {
			_, err = w.Commit(ctx, State{Disk: image}, Imported)
		}
		if w.Close(); err != nil {
			wantError(t, err, ErrFull)
			break
		}
	}
	if result := pruneTo(t, s, PruneOptions{Keep: 1}); result.Freed < 2900<<10 {
		t.Errorf("got %+v", result)
	}
	wantDisk(t, s, "p", second)
}

func TestReservedRoomIsLeftForTheSuspend(t *testing.T) {
	ctx, drive := t.Context(), crashfs.New()
	drive.SetCapacity(16 << 20)
	s := openWith(t, "drive", onDrive(drive.Mount()))
	w := lock(t, s, "p")
	ram := noise(1, 6<<20)
	w.Reserve(int64(len(ram)) + 64<<10)
	var changes []Change
	for chunk := int64(0); ; chunk++ {
		h, err := w.Put(ctx, noise(uint64(chunk+2), chunkSize))
		if err != nil {
			wantError(t, err, ErrFull)
			break
		}
		changes = append(changes, Change{chunk, h})
	}
	if len(changes) < 6<<20/chunkSize {
		t.Errorf("the store was full after %d chunks", len(changes))
	}
	disk, err := w.Update(ctx, Image{Size: 1 << 30}, changes)
	check(t, err)
	saved, err := w.WriteImage(ctx, bytes.NewReader(ram), int64(len(ram)))
	check(t, err)
	_, err = w.Commit(ctx, State{Disk: disk, Suspended: &Suspended{Memory: saved}}, Suspend)
	check(t, err)
	wantSound(t, s)
}

func TestASessionOnATightStickGoesOn(t *testing.T) {
	ctx, drive := t.Context(), crashfs.New()
	drive.SetCapacity(10 << 20)
	s := openWith(t, "drive", onDrive(drive.Mount()))
	w := lock(t, s, "p")
	model, random := make([]byte, 5<<20), rand.New(rand.NewPCG(1, 1))
	disk := Image{Size: int64(len(model))}
	for range 80 {
		for range 8 {
			chunk, data := random.IntN(len(model)/chunkSize), noise(random.Uint64(), chunkSize)
			copy(model[chunk*chunkSize:], data)
			var err error
			disk, err = overwrite(ctx, w, disk, int64(chunk), data)
			check(t, err)
		}
		check(t, w.Checkpoint(ctx, State{Disk: disk}))
	}
	wantImage(t, s, disk, model)
}

// pullable is a store on a drive that is pulled at a chosen call, and put back when asked for.
type pullable struct {
	*Store
	drive     *crashfs.Disk
	countdown atomic.Int64
	away      atomic.Bool
	meanwhile func()
}

func newPullable(t *testing.T, seed uint64) *pullable {
	p := &pullable{drive: crashfs.New(), meanwhile: func() {}}
	p.drive.Before(func(string, string) error {
		if p.countdown.Add(-1) == 0 {
			p.away.Store(true)
		}
		if p.away.Load() {
			return syscall.EIO
		}
		return nil
	})
	options := onDrive(p.drive.Mount())
	options.Unavailable = func(context.Context, error) error {
		p.drive.Replug(rand.New(rand.NewPCG(seed, 0)))
		p.away.Store(false)
		p.meanwhile()
		return nil
	}
	p.Store = openWith(t, "drive", options)
	return p
}

func TestAStickPulledAtAnyCallLosesNothing(t *testing.T) {
	data := noise(1, 3*chunkSize)
	for call := int64(1); ; call++ {
		p := newPullable(t, uint64(call))
		base := save(t, p.Store, "p", make([]byte, len(data)))
		w := lock(t, p.Store, "p")
		p.countdown.Store(call)
		disk, err := overwrite(t.Context(), w, base.Disk, 0, data)
		check(t, err)
		check(t, w.Checkpoint(t.Context(), State{Disk: disk}))
		if v, err := w.Commit(t.Context(), State{Disk: disk}, Detached); err != nil || v.Number != 2 {
			t.Fatalf("pulled at call %d: version %d, %v", call, v.Number, err)
		}
		after := openWith(t, "drive", onDrive(p.drive.Crash(rand.New(rand.NewPCG(1, 1))).Mount()))
		wantSound(t, after)
		if v := wantDisk(t, after, "p", data); v.Number != 2 {
			t.Fatalf("pulled at call %d: the latest version is %d", call, v.Number)
		}
		if p.countdown.Load() > 0 {
			return
		}
	}
}

func TestAStickUsedElsewhereIsNotOverwritten(t *testing.T) {
	p := newPullable(t, 1)
	base := save(t, p.Store, "p", noise(1, chunkSize))
	w := lock(t, p.Store, "p")
	theirs := noise(2, chunkSize)
	p.meanwhile = func() { save(t, openWith(t, "drive", onDrive(p.drive.Mount())), "p", theirs) }
	p.away.Store(true)
	disk, err := overwrite(t.Context(), w, base.Disk, 0, noise(3, chunkSize))
	check(t, err)
	wantError(t, w.Checkpoint(t.Context(), State{Disk: disk}), ErrConflict)
	wantDisk(t, p.Store, "p", theirs)
}

func TestPacksSweptWhileTheStickWasAwayAreNotNamed(t *testing.T) {
	p, ctx := newPullable(t, 1), t.Context()
	w := lock(t, p.Store, "p")
	data := noise(1, 2*chunkSize)
	disk, err := overwrite(ctx, w, Image{Size: int64(len(data))}, 0, data)
	check(t, err)
	_, err = w.packer.flush(ctx)
	check(t, err)
	p.meanwhile = func() { save(t, openWith(t, "drive", onDrive(p.drive.Mount())), "other", nil) }
	p.away.Store(true)
	wantError(t, w.Checkpoint(ctx, State{Disk: disk}), nil, "try again")

	disk, err = overwrite(ctx, w, Image{Size: int64(len(data))}, 0, data)
	check(t, err)
	check(t, w.Checkpoint(ctx, State{Disk: disk}))
	w.Close()
	wantDisk(t, openWith(t, "drive", onDrive(p.drive.Mount())), "p", data)
}

func TestOnlyTheSameStoreIsWrittenAfterAReturn(t *testing.T) {
	parent, ctx := t.TempDir(), t.Context()
	place, ours, theirs := filepath.Join(parent, "mount"), filepath.Join(parent, "ours"), filepath.Join(parent, "theirs")
	save(t, open(t, theirs), "q", nil)
	untouched := folderSize(t, theirs)
	steps := []func(){
		func() { check(t, os.Remove(place)); check(t, syscall.Rename(theirs, place)) },
		func() { check(t, syscall.Rename(place, theirs)); check(t, syscall.Rename(ours, place)) },
	}
	options := testOptions("secret")
	options.Unavailable = func(context.Context, error) error {
		steps[0]()
		steps = steps[1:]
		return nil
	}
	s := openWith(t, place, options)
	w := lock(t, s, "p")
	check(t, os.Rename(place, ours))
	check(t, os.Mkdir(place, 0o755)) // the bare mount point
	data := noise(1, chunkSize)
	disk, err := overwrite(ctx, w, Image{Size: chunkSize}, 0, data)
	check(t, err)
	_, err = w.Commit(ctx, State{Disk: disk}, Detached)
	check(t, err)
	wantDisk(t, open(t, place), "p", data)
	if len(steps) > 0 || folderSize(t, theirs) != untouched {
		t.Errorf("%d steps are left, or the other store was written", len(steps))
	}
	_, err = open(t, place).Lock(ctx, "p")
	wantError(t, err, ErrLocked)
}

func TestACopyOfTheStickNeverGetsHalfASession(t *testing.T) {
	parent, ctx := t.TempDir(), t.Context()
	place, aside := filepath.Join(parent, "mount"), filepath.Join(parent, "aside")
	exchange := func() { check(t, unix.Renameat2(unix.AT_FDCWD, place, unix.AT_FDCWD, aside, unix.RENAME_EXCHANGE)) }
	options := testOptions("secret")
	options.Unavailable = func(context.Context, error) error { return nil }
	s := openWith(t, place, options)
	data := noise(1, 2*chunkSize)
	disk := save(t, s, "p", make([]byte, len(data))).Disk
	check(t, os.CopyFS(aside, os.DirFS(place)))
	w := lock(t, s, "p")
	disk, err := overwrite(ctx, w, disk, 0, data[:chunkSize])
	check(t, err)
	check(t, w.Checkpoint(ctx, State{Disk: disk}))
	saveRest := func() error {
		disk, err := overwrite(ctx, w, disk, 1, data[chunkSize:])
		check(t, err)
		return w.Checkpoint(ctx, State{Disk: disk})
	}

	exchange()
	wantError(t, saveRest(), nil, "another copy")
	exchange()
	wantError(t, saveRest(), nil, "try again") // its last pack went to the copy
	check(t, saveRest())
	w.Close()
	wantDisk(t, open(t, place), "p", data)
	wantSound(t, open(t, aside))
}

// forgetful acknowledges writes that it does not keep, as a counterfeit drive does.
type forgetful struct {
	backend.FS
	forgets *atomic.Bool
}

func (f forgetful) ReadMedium(name string, p []byte, offset int64) error {
	if f.forgets.Load() {
		clear(p)
		return nil
	}
	return f.FS.ReadMedium(name, p, offset)
}

func TestADriveThatDropsWritesIsNeverReportedSaved(t *testing.T) {
	dir, forgets := t.TempDir(), new(atomic.Bool)
	options := testOptions("secret")
	options.Via = func(backend.Backend) backend.Backend {
		return backend.NewFolder(forgetful{backend.NewDir(dir), forgets})
	}
	s := openWith(t, dir, options)
	data := noise(1, chunkSize)
	base := save(t, s, "p", data)
	w := lock(t, s, "p")
	forgets.Store(true)
	_, err := w.Commit(t.Context(), base.State, Detached) // writes nothing but a head
	wantError(t, err, backend.ErrNotKept, "another drive")
	if v := wantDisk(t, open(t, dir), "p", data); v.Number != 1 {
		t.Errorf("the head was replaced")
	}
}

func TestLeftoversOfAKilledWriterGoAtTheNextStart(t *testing.T) {
	drive := crashfs.New()
	mount := drive.Mount()
	w := lock(t, openWith(t, "drive", onDrive(mount)), "p")
	_, err := w.WriteImage(t.Context(), bytes.NewReader(noise(1, 1<<20)), 1<<20)
	check(t, err)
	_, err = w.packer.flush(t.Context())
	check(t, err)
	mount.Kill()
	lock(t, openWith(t, "drive", onDrive(drive.Mount())), "p")
	if drive.Used() > 8<<10 {
		t.Errorf("%d bytes are left", drive.Used())
	}
}

func TestASnapshotIsAWholeStore(t *testing.T) {
	dir, copied, ctx := t.TempDir(), t.TempDir(), t.Context()
	s := open(t, dir)
	data := noise(1, 1<<20)
	save(t, s, "p", data)
	check(t, os.WriteFile(filepath.Join(dir, "head.tmp"), nil, 0o644))
	copyAll := func(dir string, names []string) error {
		if slices.Contains(names, "head.tmp") {
			t.Error("a leftover is listed")
		}
		for _, name := range names {
			check(t, os.MkdirAll(filepath.Dir(filepath.Join(copied, name)), 0o755))
			check(t, os.Link(filepath.Join(dir, name), filepath.Join(copied, name)))
		}
		return nil
	}
	w := lock(t, s, "p")
	wantError(t, Snapshot(ctx, dir, copyAll), ErrLocked)
	wantError(t, Snapshot(ctx, copied, copyAll), ErrNoStore)
	w.Close()
	check(t, Snapshot(ctx, dir, copyAll))
	wantSound(t, open(t, copied))
	wantDisk(t, open(t, copied), "p", data)
}
