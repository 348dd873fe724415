package lab_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/transpart/transpart/internal/testing/testserver"
	"github.com/transpart/transpart/isr/server"
)

func TestPreloadTakesWhatPopularStartsRead(t *testing.T) {
	s, cache := newStore(t), t.TempDir()
	popular, rare := scattered(10, 8*mib), scattered(11, 8*mib)
	popular.publish(t, s, "popular")
	rare.publish(t, s, "rare")
	served := testserver.Serve(t, s.Path, server.Options{State: t.TempDir()})
	pc := at(s, served.URL)
	// fetched is the share of a start that comes from the server.
	fetched := func(name string, w workload) float64 {
		attached := pc.Attach("--discard", "--prefetch=profile", "--cache", cache, name)
		w.read(t, attached)
		return float64(attached.Stop().BytesRead) / float64(w.bytes())
	}
	preload := func(budget string, most int64) string {
		said := pc.Run("preload", "--cache", cache, "--budget", budget)
		files, err := filepath.Glob(filepath.Join(cache, "*"))
		must(t, err)
		info, err := os.Stat(files[0])
		if must(t, err); len(files) != 1 || info.Size() > most {
			t.Fatalf("%q, of %d bytes", files, info.Size())
		}
		return said
	}
	for range 3 {
		fetched("popular", popular)
	}
	served.Stop()
	served.Start() // the counts outlast this

	expect(t, preload("4M", 4*mib), "popular  3.0       100%")
	if first, second := fetched("popular", popular), fetched("rare", rare); first > 0.02 || second < 0.5 {
		t.Errorf("with room for one start, they fetch %.2f and %.2f", first, second)
	}
	preload("8M", 8*mib)
	if first, second := fetched("popular", popular), fetched("rare", rare); first > 0.02 || second > 0.02 {
		t.Errorf("with room for both starts, they fetch %.2f and %.2f", first, second)
	}
	expect(t, preload("8M", 8*mib), "of which 0 B were fetched now")
	preload("2M", 2*mib)
	if first := fetched("popular", popular); first > 0.6 {
		t.Errorf("after the budget has shrunk, it fetches %.2f", first)
	}
	expect(t, pc.Fail(2, "preload", "--cache", cache, "--budget", "20"), "with a unit")
}
