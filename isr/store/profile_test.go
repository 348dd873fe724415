package store

import (
	"path/filepath"
	"sync"
	"testing"

	"github.com/transpart/transpart/internal/testing/testenv"
)

func TestProfilesMergeOutliveVersionsAndAreInherited(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	s := open(t, dir)
	save(t, s, "p", nil)
	var group sync.WaitGroup
	for range 5 {
		other := open(t, dir)
		group.Go(func() {
			if err := other.UpdateProfile(ctx, "p", "boot", func(old []byte) []byte { return append(old, 'x') }); err != nil {
				t.Error(err)
			}
		})
	}
	testenv.Finish(t, group.Wait)
	save(t, s, "p", nil)
	pruneTo(t, s, PruneOptions{Keep: 1})
	_, err := s.Clone(ctx, Ref{Name: "p"}, "child")
	check(t, err)
	for _, c := range [][3]string{{"p", "boot", "xxxxx"}, {"child", "boot", "xxxxx"}, {"p", "resume", ""}} {
		if got, err := s.Profile(ctx, c[0], c[1]); err != nil || string(got) != c[2] {
			t.Errorf("%s, %s: %q, %v", c[0], c[1], got, err)
		}
	}
	if left := files(t, filepath.Join(dir, "profiles")); len(left) != 1 {
		t.Errorf("%d profiles are stored", len(left))
	}
}
