package lab_test

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"sort"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/testing/testserver"
	"github.com/transpart/transpart/isr/internal/prefetch"
	"github.com/transpart/transpart/isr/lab"
	"github.com/transpart/transpart/isr/server"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

// A catalogue has the skew that the Emulab paper found. The facility's images
// get 55.6% of the requests, and fall off exponentially, so that their top
// quarter gets 95% of those. The users' images have a heavy tail, here Zipf's.
// Their sizes and their overlap are this benchmark's own choice.
const (
	facilityImages, userImages = 40, 160
	facilityShare              = 0.556
	imageChunks, startChunks   = 48, 16
	// A user's image is one of the facility's with every fourth chunk changed.
	changedEvery = 4
	// filled is how much of a chunk does not compress.
	filled = 16 << 10

	warmUpStarts, countedStarts = 200, 1000
	startsPerPreload            = 200
)

type catalogue struct {
	location string
	versions []store.Version
	upTo     []float64 // the chance of a request for this image or an earlier one
}

func (c *catalogue) draw(random *rand.Rand, among int) int {
	return sort.SearchFloat64s(c.upTo[:among], random.Float64()*c.upTo[among-1])
}

func (c *catalogue) addChances(count int, share float64, weight func(rank float64) float64) {
	var total, before float64
	for rank := range count {
		total += weight(float64(rank))
	}
	if len(c.upTo) > 0 {
		before = c.upTo[len(c.upTo)-1]
	}
	for rank := range count {
		before += share * weight(float64(rank)) / total
		c.upTo = append(c.upTo, before)
	}
}

func newCatalogue(b *testing.B) *catalogue {
	c, random, content := &catalogue{location: newStore(b).Path}, rand.New(rand.NewPCG(1, 1)), rand.NewChaCha8([32]byte{})
	c.addChances(facilityImages, facilityShare, func(rank float64) float64 { return math.Pow(0.05, rank/(facilityImages/4)) })
	c.addChances(userImages, 1-facilityShare, func(rank float64) float64 { return 1 / (rank + 1) })
	var run []prefetch.FirstRead
	for i := range int64(startChunks) {
		run = append(run, prefetch.FirstRead{Chunk: i, At: time.Duration(i) * time.Second})
	}
	st := open(b, c.location)
	var bases [][]byte
	for i := range c.upTo {
		disk, step := make([]byte, imageChunks*chunk), 1
		if i < facilityImages {
			bases = append(bases, disk)
		} else {
			copy(disk, bases[c.draw(random, facilityImages)])
			step = changedEvery
		}
		for n := 0; n < imageChunks; n += step {
			_, _ = content.Read(disk[n*chunk:][:filled])
		}
		w, err := st.Lock(b.Context(), fmt.Sprint("image", i))
		must(b, err)
		image, err := w.WriteImage(b.Context(), bytes.NewReader(disk), int64(len(disk)))
		must(b, err)
		version, err := w.Commit(b.Context(), store.State{Disk: image}, store.Imported)
		must(b, cmp.Or(err, w.Close()))
		must(b, st.UpdateProfile(b.Context(), version.Name, string(session.Boot), func([]byte) []byte { return prefetch.Profile{}.Merge(run).Encode() }))
		c.versions = append(c.versions, version)
	}
	return c
}

// request is a start, which reads its profile and one more chunk at random.
type request struct {
	version store.Version
	hashes  []store.Hash
}

func (c *catalogue) requests(b *testing.B) []request {
	st, random := open(b, c.location), rand.New(rand.NewPCG(2, 2))
	stream := make([]request, warmUpStarts+countedStarts)
	for i := range stream {
		r := &stream[i]
		r.version = c.versions[c.draw(random, len(c.versions))]
		for n := range int64(startChunks + 1) {
			if n == startChunks {
				n += random.Int64N(imageChunks - startChunks)
			}
			hash, err := st.Map(r.version.Disk).Hash(b.Context(), n)
			must(b, err)
			r.hashes = append(r.hashes, hash)
		}
	}
	return stream
}

// withPreload returns the bytes that the counted starts wait for, and those that are preloaded between them.
func withPreload(b *testing.B, c *catalogue, stream []request, budget int64) (waited, preloaded int64) {
	st, cache := open(b, testserver.Serve(b, c.location, server.Options{}).URL), b.TempDir()
	for i, r := range stream {
		if budget > 0 && i >= warmUpStarts && i%startsPerPreload == 0 {
			result, err := lab.Preload(b.Context(), st, cache, budget, nil)
			must(b, err)
			preloaded += result.Fetched
		}
		member, err := lab.Join(b.Context(), st, r.version, lab.Options{Cache: cache})
		must(b, err)
		if i >= warmUpStarts {
			before, _ := st.Traffic()
			must(b, st.ReadChunks(b.Context(), r.hashes, func(int, []byte) error { return nil }))
			after, _ := st.Traffic()
			waited += after - before
		}
		member.Close()
	}
	return waited, preloaded
}

// withLRU simulates a cache of chunks that wastes none of its budget, and returns the share of the counted reads that miss.
func withLRU(stream []request, chunks int) float64 {
	used, clock, missed := map[store.Hash]int{}, 0, 0
	for i, r := range stream {
		for _, hash := range r.hashes {
			if _, hit := used[hash]; !hit && i >= warmUpStarts {
				missed++
			}
			if clock++; used[hash] == 0 && len(used) == chunks {
				delete(used, slices.MinFunc(slices.Collect(maps.Keys(used)), func(a, b store.Hash) int { return used[a] - used[b] }))
			}
			used[hash] = clock
		}
	}
	return float64(missed) / (countedStarts * (startChunks + 1))
}

// BenchmarkPreload sends a stream of starts through one PC's cache.
func BenchmarkPreload(b *testing.B) {
	c := newCatalogue(b)
	stream := c.requests(b)
	none, _ := withPreload(b, c, stream, 0)
	const stored = (facilityImages + userImages/changedEvery) * imageChunks * filled
	for _, percent := range []int64{5, 10, 25, 50} {
		b.Run(fmt.Sprintf("budget=%d%%", percent), func(b *testing.B) {
			budget := stored * percent / 100
			waited, preloaded := withPreload(b, c, stream, budget)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(none)/1e6, "none-MB")
			b.ReportMetric(float64(none)/1e6*withLRU(stream, int(budget/filled)), "lru-MB")
			b.ReportMetric(float64(waited)/1e6, "preload-MB")
			b.ReportMetric(float64(preloaded)/1e6, "ahead-MB")
		})
	}
}
