// Package prefetch decides which chunks to copy into the cache before the
// guest asks for them. It does no I/O of its own: a Profile orders what
// earlier runs read, and a Chooser follows what this run reads.
package prefetch

import (
	"cmp"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"time"
)

const (
	profileFormat = 1
	// maxRows keeps a profile under 512 KB: on a disk of up to 2^34 chunks the
	// rows average at most 3 bytes of distance, 3 of time and 2 of share.
	maxRows  = 60_000
	timeUnit = 10 * time.Millisecond
	maxTime  = (1<<21 - 1) * timeUnit // nearly six hours
	// remembered is the number of runs over which the means are taken. Older ones fade.
	remembered = 8
	allRuns    = 255
	// rareShare is the share below which a chunk is forgotten.
	rareShare = allRuns / 16
	// joinWithin is how many places a chunk may jump the queue to be read with its neighbour.
	joinWithin = 256
)

// Profile sums up when earlier runs first read each chunk. The zero value knows of no run.
type Profile struct {
	runs int
	rows []row // by chunk
}

type row struct {
	chunk int64
	mean  time.Duration // after the run's first read, over the runs that read it
	share int           // of the runs, out of allRuns
}

// due orders rows: a chunk that half of the runs need can wait twice as long.
func (r row) due() time.Duration { return (r.mean + timeUnit) * allRuns / time.Duration(r.share) }

func byDue(a, b row) int   { return cmp.Compare(a.due(), b.due()) }
func byChunk(a, b row) int { return cmp.Compare(a.chunk, b.chunk) }

// Merge returns the profile with one more run.
func (p Profile) Merge(run []FirstRead) Profile {
	if len(run) == 0 {
		return p
	}
	runs := min(p.runs+1, remembered)
	read := make(map[int64]time.Duration, len(run))
	var lasted time.Duration
	for _, first := range run {
		read[first.Chunk] = min(first.At, maxTime)
		lasted = max(lasted, first.At)
	}
	var rows []row
	for _, r := range p.rows {
		at, again := read[r.chunk]
		delete(read, r.chunk)
		if again {
			r.share += (allRuns - r.share + runs - 1) / runs
			r.mean += (at - r.mean) * allRuns / time.Duration(max(r.share*runs, allRuns))
		} else if r.mean <= lasted { // a run that ended earlier says nothing about it
			r.share -= (r.share + runs - 1) / runs
		}
		if r.share >= rareShare {
			rows = append(rows, r)
		}
	}
	for _, chunk := range slices.Sorted(maps.Keys(read)) {
		rows = append(rows, row{chunk, read[chunk], allRuns / runs})
	}
	slices.SortStableFunc(rows, byDue)
	rows = rows[:min(len(rows), maxRows)]
	slices.SortFunc(rows, byChunk)
	return Profile{runs, rows}
}

// Run is a row of neighbouring chunks.
type Run struct{ First, Count int64 }

func (r Run) end() int64 { return r.First + r.Count }

// Plan returns the profile's chunks, the most urgent first, with neighbours
// joined into runs of at most longest chunks.
func (p Profile) Plan(longest int64) []Run {
	queue := slices.Clone(p.rows)
	slices.SortStableFunc(queue, byDue)
	waiting := make(map[int64]int, len(queue))
	for place, r := range queue {
		waiting[r.chunk] = place
	}
	var plan []Run
	for place, r := range queue {
		take := func(chunk int64) bool {
			theirs, ok := waiting[chunk]
			if ok = ok && theirs <= place+joinWithin; ok {
				delete(waiting, chunk)
			}
			return ok
		}
		if !take(r.chunk) {
			continue
		}
		run := Run{r.chunk, 1}
		for run.Count < longest && take(run.end()) {
			run.Count++
		}
		for run.Count < longest && take(run.First-1) {
			run = Run{run.First - 1, run.Count + 1}
		}
		plan = append(plan, run)
	}
	return plan
}

// Encode returns the profile as it is stored: a format byte and the number of
// runs as a byte, then for each chunk in order three unsigned varints: the
// chunks skipped since the last, the mean time in 10 ms, and 255 less the share.
func (p Profile) Encode() []byte {
	data := []byte{profileFormat, byte(p.runs)}
	var next int64
	for _, r := range p.rows {
		data = binary.AppendUvarint(data, uint64(r.chunk-next))
		data = binary.AppendUvarint(data, uint64(r.mean/timeUnit))
		data = binary.AppendUvarint(data, uint64(allRuns-r.share))
		next = r.chunk + 1
	}
	return data
}

var errProfile = errors.New("the profile is damaged, or from a newer release")

// Decode reads what Encode wrote. No data is the empty profile.
func Decode(data []byte) (Profile, error) {
	if len(data) == 0 {
		return Profile{}, nil
	}
	if len(data) < 2 || data[0] != profileFormat || data[1] > remembered {
		return Profile{}, errProfile
	}
	p := Profile{runs: int(data[1])}
	var next int64
	for data = data[2:]; len(data) > 0; {
		var fields [3]int64
		for i, most := range [...]uint64{1 << 40, uint64(maxTime / timeUnit), allRuns - 1} {
			value, size := binary.Uvarint(data)
			if size <= 0 || value > most || len(p.rows) == maxRows {
				return Profile{}, errProfile
			}
			fields[i], data = int64(value), data[size:]
		}
		p.rows = append(p.rows, row{next + fields[0], time.Duration(fields[1]) * timeUnit, allRuns - int(fields[2])})
		next += fields[0] + 1
	}
	return p, nil
}
