package store

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/crashfs"
)

func seeded(seed int) *rand.Rand { return rand.New(rand.NewPCG(uint64(seed), 3)) }

func openOn(t *testing.T, drive *crashfs.Disk, passphrase string) (*Store, error) {
	options := testOptions(passphrase)
	options.Create, options.Via = false, drive.Mount().Via
	options.OlderKey = func(Key) ([]byte, bool, error) { return []byte(goldenReadingKey), false, nil }
	return Open(t.Context(), "drive", options)
}

// keyChange is one step in the life of a store, taken with the passphrase before.
type keyChange struct {
	name          string
	before, after string
	run           func(*Store) error
	// leaver is the passphrase that the change shuts out.
	leaver string
}

// Each change is cut off at each call: by a power cut, and by an error after which the process ends.
func TestPowerCutAtEveryCallOfAnUpgradeOrRekey(t *testing.T) {
	ctx, drive := t.Context(), crashfs.New()
	makeFormat1(t, "drive", onDrive(drive.Mount()))
	add := func(label string, writes bool) func(*Store) error {
		return func(s *Store) error { return s.AddKey(ctx, label, []byte(label), writes) }
	}
	remove := func(label string) func(*Store) error {
		return func(s *Store) error { return s.RemoveKey(ctx, label) }
	}
	for _, change := range []keyChange{
		{"adding in format 1", goldenPassphrase, goldenPassphrase, add("writer", true), ""},
		{"upgrade", goldenPassphrase, goldenPassphrase, func(s *Store) error { return s.Upgrade(ctx) }, ""},
		{"getting a pair", "writer", "writer", func(*Store) error { return nil }, ""},
		{"a new passphrase", goldenPassphrase, "changed", func(s *Store) error { return s.ChangePassphrase(ctx, []byte("changed")) }, goldenPassphrase},
		{"adding", "changed", "changed", add("reader", false), ""},
		{"removing a reader", "changed", "changed", remove("reader"), "reader"},
		{"removing a writer", "changed", "changed", remove("writer"), "writer"},
	} {
		run := func(drive *crashfs.Disk) error {
			s, err := openOn(t, drive, change.before)
			if err != nil {
				return err
			}
			defer s.Close()
			return change.run(s)
		}
		for failing, failed := 1, true; failed; failing++ {
			copied, calls := drive.Crash(seeded(0)), 0
			var cuts []*crashfs.Disk
			failed = false
			copied.Before(func(call, _ string) error {
				if slices.Contains([]string{"ReadAt", "ReadFile", "Holder", "List"}, call) { // a cut there equals one at the next call
					return nil
				}
				if calls++; calls != failing {
					return nil
				}
				failed, cuts = true, append(cuts, copied.Crash(seeded(failing)))
				return syscall.ETIMEDOUT
			})
			err := run(copied)
			copied.Before(nil)
			if !failed {
				check(t, err)
				drive = copied.Crash(seeded(failing))
			}
			if _, stays := openOn(t, copied.Crash(seeded(0)), change.leaver); change.leaver != "" && (stays == nil) != (err != nil) && !errors.Is(err, errKeysInDoubt) {
				t.Fatalf("%s gives %v at call %d, but the old passphrase gives %v", change.name, err, failing, stays)
			}
			for _, cut := range append(cuts, copied) {
				if err := change.inspect(t, cut); err != nil {
					t.Fatalf("%s, cut at call %d: %v", change.name, failing, err)
				}
			}
		}
	}
}

// inspect checks that the remaining keys read all, and that what is saved next hangs on no single file.
func (c keyChange) inspect(t *testing.T, drive *crashfs.Disk) error {
	kiosk, err := openOn(t, drive, goldenReadingKey)
	if err != nil {
		return err
	}
	wantSound(t, kiosk)
	if v, err := kiosk.findVersion(t.Context(), Ref{Name: "work"}); err != nil || v.Number != 2 {
		return fmt.Errorf("work is at version %d: %w", v.Number, err)
	}
	passphrase := c.after
	s, err := openOn(t, drive, passphrase)
	if errors.Is(err, ErrWrongPassphrase) {
		passphrase = c.before
		s, err = openOn(t, drive, passphrase)
	}
	if err != nil {
		return err
	}
	data := noise(1, 100)
	w := lock(t, s, "next")
	disk, err := overwrite(t.Context(), w, Image{Size: int64(len(data))}, 0, data)
	check(t, err)
	check(t, w.Checkpoint(t.Context(), State{Disk: disk}))
	w.Close()
	wantHandedOver(t, s)
	wantSaved(t, kiosk, "next", data)
	for _, lost := range []string{backend.Keys, backend.Head} {
		copied := drive.Crash(seeded(0))
		check(t, copied.Mount().Remove(lost))
		spare, err := openOn(t, copied, goldenReadingKey)
		if err != nil {
			return err
		}
		wantSaved(t, spare, "next", data)
	}
	// An older program takes the spare of a key file that is too new for it.
	if spare, _ := s.read(t.Context(), backend.Keys+backend.CopySuffix); !bytes.Equal(spare[:8], s.keys.Load().File.Object[:8]) {
		return errors.New("a head is in a format that the spare key file is not")
	}
	return nil
}
