package speed

import (
	"context"
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/disk/nbdclient"
	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/isr/internal/live"
	"github.com/transpart/transpart/isr/internal/paced"
	"github.com/transpart/transpart/isr/internal/prefetch"
	"github.com/transpart/transpart/isr/internal/testtrace"
	"github.com/transpart/transpart/isr/store"
)

// The guest's own work, as a PC with hardware virtualisation would do it.
const (
	bootTime   = 6 * time.Second
	launchTime = 6 * time.Second // for all three applications
)

// importLayers makes a chain of derived parcels, and returns the last one's name.
func importLayers(s testcli.Store, layers []string) (name string) {
	for i, layer := range layers {
		args := []string{fmt.Sprint("layer", i), layer}
		if i > 0 {
			args = append(args, "--parent", name)
		}
		s.Run("import", args...)
		name = args[0]
	}
	return name
}

func replay(b *testing.B, disk testtrace.Disk, requests []testtrace.Request, busy time.Duration) time.Duration {
	stalled, err := testtrace.Replay(disk, requests, busy)
	must(b, err)
	return stalled
}

func play(b *testing.B, disk testtrace.Disk, t testtrace.Trace) time.Duration {
	return replay(b, disk, t.Boot, bootTime) + replay(b, disk, t.Launches, launchTime)
}

// BenchmarkStart replays a boot and three launches with an empty cache.
func BenchmarkStart(b *testing.B) {
	layers, runs := testtrace.Runs(b)
	stick := paced.New(b, 8*gib)
	image := filepath.Join(stick.Dir, "disk.raw")
	testenv.Run(b, "cp", "--sparse=always", layers[len(layers)-1], image)
	learned := testcli.New(b, filepath.Join(stick.Dir, "learned"))
	learned.Run("import", "guest", image)
	testenv.Run(b, "cp", "-a", learned.Path, learned.Path+".new")
	fresh := testcli.New(b, learned.Path+".new")
	for _, run := range runs[1:] {
		attached := learned.Attach("--discard", "guest")
		play(b, attached.Dial(), run)
		attached.Stop()
	}

	// A killed session adds nothing to the profile.
	ours := func(rate paced.Rate, name string, s testcli.Store, flags ...string) {
		row(b, rate.String()+"/"+name, func(b *testing.B) {
			stick.Replug(rate)
			began := time.Now()
			attached := s.For(b).Attach(append(flags, "guest@1")...)
			defer attached.Kill()
			if name == "copy-first" {
				testenv.Run(b, "nbdcopy", attached.URI(), "null:")
			}
			b.ReportMetric(time.Since(began).Seconds(), "ready-s")
			before := attached.Status()
			b.ReportMetric(play(b, attached.Dial(), runs[0]).Seconds(), "stall-s")
			after := attached.Status()
			hits, misses := after.Hits-before.Hits, after.Misses-before.Misses
			b.ReportMetric(100*float64(hits)/float64(hits+misses), "hit-%")
		})
	}
	for _, rate := range paced.Rates {
		ours(rate, "transpart", learned)
		row(b, rate.String()+"/qemu-nbd", func(b *testing.B) {
			stick.Replug(rate)
			socket, stop := peer(b, "qemu-nbd", image)
			defer stop()
			client, err := nbdclient.Dial("unix", socket)
			must(b, err)
			defer client.Close()
			b.ReportMetric(play(b, client, runs[0]).Seconds(), "stall-s")
		})
		if rate == paced.Rates[0] {
			ours(rate, "profile-only", learned, "--prefetch=profile")
			ours(rate, "no-profile", fresh)
			ours(rate, "demand-only", fresh, "--prefetch=off")
			ours(rate, "copy-first", fresh, "--prefetch=off")
		}
	}
}

// lastLayer is the paper's baseline, which remembers only the latest read.
type lastLayer struct {
	*prefetch.Chooser
	layers *prefetch.Layers
}

func (l *lastLayer) Read(chunk int64) {
	l.Chooser = prefetch.NewChooser(l.layers)
	l.Chooser.Read(chunk)
}

// inProcess replays on a disk of this process.
type inProcess struct{ *live.Disk }

func (d inProcess) Read(p []byte, offset int64) error {
	return d.Disk.Read(context.Background(), p, offset)
}

func (d inProcess) Write(p []byte, offset int64) error {
	return d.Disk.Write(context.Background(), p, offset)
}

// BenchmarkSwitch replays the launches alone, with no profile. It runs in this
// process, since the command does not offer the baseline.
func BenchmarkSwitch(b *testing.B) {
	layers, runs := testtrace.Runs(b)
	stick := paced.New(b, 4*gib)
	s := testcli.New(b, filepath.Join(stick.Dir, "store"))
	name := importLayers(s, layers)
	for _, policy := range []struct {
		name     string
		fetching live.Fetching
	}{
		{"transpart", live.Fetching{Adaptive: true, Rest: true}},
		{"layers-only", live.Fetching{Adaptive: true, Rest: true, Targets: func(layers *prefetch.Layers) live.Chooser {
			return prefetch.NewChooser(layers)
		}}},
		{"last-layer", live.Fetching{Adaptive: true, Rest: true, Targets: func(layers *prefetch.Layers) live.Chooser {
			return &lastLayer{prefetch.NewChooser(layers), layers}
		}}},
		{"demand-only", live.Fetching{}},
	} {
		row(b, policy.name, func(b *testing.B) {
			var hits, misses int64
			var stalled time.Duration
			for _, run := range runs {
				stick.Replug(paced.Rates[0])
				disk, closeDisk := openDisk(b, s, name, policy.fetching)
				stalled += replay(b, inProcess{disk}, run.Launches, launchTime)
				hits, misses = hits+disk.Stats().Hits, misses+disk.Stats().Misses
				closeDisk()
			}
			b.ReportMetric(stalled.Seconds()/float64(len(runs)), "stall-s")
			b.ReportMetric(100*float64(hits)/float64(hits+misses), "hit-%")
		})
	}
}

func openDisk(b *testing.B, s testcli.Store, name string, fetching live.Fetching) (*live.Disk, func()) {
	st, err := store.Open(b.Context(), s.Path, store.Options{
		Passphrase: func(bool) ([]byte, error) { return []byte(testcli.Passphrase), nil },
	})
	must(b, err)
	version, err := st.Version(b.Context(), store.Ref{Name: name})
	must(b, err)
	disk, err := live.Open(live.Config{Store: st, Version: version, CacheDir: b.TempDir(), Fetching: fetching})
	must(b, err)
	return disk, func() {
		disk.Close()
		must(b, st.Close())
	}
}
