package store

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/transpart/transpart/isr/internal/crashfs"
)

// storeUntilShared writes data, and waits until steps have shared all its full packs.
func storeUntilShared(t *testing.T, w *Writer, data []byte) {
	t.Helper()
	_, err := w.WriteImage(t.Context(), bytes.NewReader(data), int64(len(data)))
	check(t, err)
	for deadline := time.Now().Add(time.Minute); len(w.packer.packs()) > 1; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("no step came")
		}
	}
}

var errSource = errors.New("the source is cut off")

func TestInterruptedWorkIsNotWrittenAgainAndAPruneFreesIt(t *testing.T) {
	data := noise(1, 9<<20)
	for _, how := range []string{"power cut", "Ctrl-C"} {
		drive := crashfs.New()
		w := lock(t, openWith(t, "drive", onDrive(drive.Mount())), "p")
		ctx, interrupt := context.WithCancel(t.Context())
		crash := func(d *crashfs.Disk) *crashfs.Disk { return d.Crash(rand.New(rand.NewPCG(1, 1))) }
		var left *crashfs.Disk
		err := w.Resumable(ctx, func() error {
			if how == "power cut" {
				storeUntilShared(t, w, data)
				left = crash(drive)
			} else {
				interrupt() // so only the last step can share
				_, err := w.WriteImage(t.Context(), bytes.NewReader(data), int64(len(data)))
				check(t, errors.Join(err, w.packer.drain(t.Context(), 0)))
			}
			interrupt()
			return ctx.Err()
		})
		wantError(t, err, context.Canceled, "another try", "transpart prune")
		if w.Close(); left == nil {
			left = crash(drive)
		}

		abandoned := crash(left)
		pruneTo(t, openWith(t, "drive", onDrive(abandoned.Mount())), PruneOptions{})
		if abandoned.Used() > 8<<10 {
			t.Errorf("%s: a prune leaves %d bytes", how, abandoned.Used())
		}
		s := openWith(t, "drive", onDrive(left.Mount()))
		wantSound(t, s)
		_, err = s.Log(t.Context(), "p")
		wantError(t, err, ErrNotFound, "empty")
		save(t, s, "another", numbered(1)) // which sweeps
		save(t, s, "p", data)
		if _, written := s.Traffic(); written > 2<<20 {
			t.Errorf("%s: the second try wrote %d bytes", how, written)
		}
		wantDisk(t, s, "p", data)
	}
}

func TestFailedWorkGivesBackWhatNobodyElseNeeds(t *testing.T) {
	data := noise(1, 9<<20)
	for _, other := range []string{"none", "saved", "died", "still writing"} {
		drive, ctx := crashfs.New(), t.Context()
		w := lock(t, openWith(t, "drive", onDrive(drive.Mount())), "p")
		var theirs *Writer
		var state State
		err := w.Resumable(ctx, func() (err error) {
			if storeUntilShared(t, w, data); other == "none" {
				return errSource
			}
			theirs = lock(t, openWith(t, "drive", onDrive(drive.Mount())), "q")
			state.Disk, err = theirs.WriteImage(ctx, bytes.NewReader(data), 1<<20)
			check(t, err)
			switch other {
			case "saved":
				_, err = theirs.Commit(ctx, state, Imported)
			case "died":
				err = theirs.Checkpoint(ctx, state)
			default:
				return errSource
			}
			check(t, errors.Join(err, theirs.Close()))
			return errSource
		})
		wantError(t, err, errSource)
		w.Close()
		limit := map[string]int64{"none": 8 << 10, "saved": 5 << 20, "died": 5 << 20, "still writing": 9 << 20}[other]
		if drive.Used() > limit {
			t.Errorf("%s: %d bytes are left", other, drive.Used())
		}
		if other == "still writing" {
			wantError(t, err, errSource, "transpart prune")
			_, err = theirs.Commit(ctx, state, Imported)
			check(t, err)
		}
		s := openWith(t, "drive", onDrive(drive.Mount()))
		if wantSound(t, s); other != "none" {
			wantDisk(t, s, "q", data[:1<<20])
		}
	}
}

func TestAStepNamesNoPackThatWasSweptWhileTheStickWasAway(t *testing.T) {
	p, ctx := newPullable(t, 1), t.Context()
	w := lock(t, p.Store, "p")
	_, err := w.Put(ctx, numbered(1))
	check(t, err)
	_, err = w.packer.flush(ctx)
	check(t, err)
	p.meanwhile = func() { save(t, openWith(t, "drive", onDrive(p.drive.Mount())), "other", nil) }
	p.away.Store(true)
	_, err = w.packer.shareWritten(ctx, w.sweeps)
	wantError(t, err, ErrConflict)
	wantSound(t, p.Store)
}
