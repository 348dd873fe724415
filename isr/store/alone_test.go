package store

import (
	"math/rand/v2"
	"testing"
)

func heldAlone(t *testing.T, s *Store, name string) ([]Version, []int64) {
	t.Helper()
	log, err := s.Log(t.Context(), name)
	check(t, err)
	alone, err := s.HeldAlone(t.Context(), log, nil)
	check(t, err)
	return log, alone
}

// The judge is the census of a prune, taken with and without the version.
func TestWhatAVersionHoldsAloneIsWhatItsRemovalLeavesUnneeded(t *testing.T) {
	for seed := range uint64(4) {
		s, ctx, random := open(t, t.TempDir()), t.Context(), rand.New(rand.NewPCG(seed, 0))
		for _, name := range []string{"p", "q"} {
			w := lock(t, s, name)
			state := State{Disk: Image{Size: 64 * chunkSize}}
			change := func(image Image) Image { // from few contents, so that they move and come back
				image, err := overwrite(ctx, w, image, random.Int64N(s.chunks(image)), numbered(random.IntN(20)))
				check(t, err)
				return image
			}
			for step := range 8 {
				var err error
				switch state.Suspended = nil; random.IntN(5) {
				case 0: // the old root becomes a child
					state.Disk, err = w.Resize(ctx, state.Disk, state.Disk.Size*8)
				case 1:
					state.Suspended = &Suspended{Memory: change(Image{Size: 1 << 20})}
				case 2:
					state.Disk.Root = Hash{}
				}
				check(t, err)
				if state.Disk = change(state.Disk); step < 7 {
					_, err = w.Commit(ctx, state, Detached)
				} else {
					err = w.Checkpoint(ctx, state)
				}
				check(t, err)
			}
			w.Close()
		}
		log, alone := heldAlone(t, s, "p")
		lock(t, s, "p").Close() // a census covers only shared packs
		lock(t, s, "q").Close()
		live := func(without int) (bytes int64) {
			v := &view{head: s.view.Load().head.clone()}
			v.head.retire("p", 0, func(v Version) bool { return v.Number == without })
			v.head.Retained = nil
			c, err := s.markLive(ctx, v)
			check(t, err)
			for _, u := range c {
				bytes += u.bytes
				for _, needed := range u.live {
					if needed {
						bytes += int64(entrySize)
					}
				}
			}
			return bytes
		}
		for i, v := range log {
			if want := live(0) - live(v.Number); alone[i] != want {
				t.Errorf("seed %d: %v holds %d bytes alone, want %d", seed, v.Ref(), alone[i], want)
			}
		}
	}
}

func TestHeldAloneReadsASharedNodeOnceAndGetsPastDamage(t *testing.T) {
	dir := t.TempDir()
	longHistory(t, open(t, dir))
	s, work := open(t, dir), &effort{Context: t.Context()}
	log, before := heldAlone(t, s, "p")
	_, err := s.HeldAlone(work, log, nil)
	check(t, err)
	if looks := work.looks.Load(); looks < historyVersions || looks > 2*historyNodes {
		t.Errorf("%d steps for %d nodes", looks, historyNodes)
	}
	spoil(t, s, dir, log[500].Disk.Root)
	if _, after := heldAlone(t, open(t, dir), "p"); after[0] != before[0] || after[0] == 0 {
		t.Errorf("the first version held %d bytes, and %d with another one damaged", before[0], after[0])
	}
}
