package speed

import (
	"math/rand/v2"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/isr/internal/paced"
	"github.com/transpart/transpart/isr/session"
)

const (
	changes   = 500 * mib
	chunkSize = 64 << 10
	// hotSize is the part at the disk's start that is written over and over, as
	// a journal and a filesystem's tables are.
	hotSize = 4 * mib
)

// write is one request of a made-up session.
type write struct {
	at     time.Duration
	offset int64
	data   []byte
}

// workday spreads files over a session, in pieces of 256 KiB, with two small
// writes to the hot part after each.
func workday(files []byte, length time.Duration) []write {
	const piece = 256 << 10
	random := rand.New(rand.NewPCG(5, 6))
	var writes []write
	for offset := int64(0); offset < changes; offset += piece {
		at := length * time.Duration(offset/piece) / time.Duration(changes/piece)
		writes = append(writes, write{at, hotSize + offset, files[offset:][:piece]})
		for range 2 {
			writes = append(writes, write{at, random.Int64N(hotSize/4096) * 4096, files[random.Int64N(changes-4096):][:4096]})
		}
	}
	return writes
}

// mustCarry adds up, for each checkpoint and the last save, the compressed
// size of the distinct chunks that changed since the one before.
func mustCarry(b *testing.B, writes []write, interval time.Duration) (bytes int64) {
	encoder, err := zstd.NewWriter(nil)
	must(b, err)
	disk, dirty := make([]byte, hotSize+changes), map[int64]bool{}
	for i, w := range writes {
		copy(disk[w.offset:], w.data)
		for offset := w.offset; offset < w.offset+int64(len(w.data)); offset += chunkSize {
			dirty[offset/chunkSize] = true
		}
		if i+1 == len(writes) || writes[i+1].at/interval != w.at/interval {
			distinct := map[string]bool{}
			for chunk := range dirty {
				distinct[string(encoder.EncodeAll(disk[chunk*chunkSize:][:chunkSize], nil))] = true
			}
			for compressed := range distinct {
				bytes += int64(len(compressed))
			}
			clear(dirty)
		}
	}
	return bytes
}

// BenchmarkSuspend ends a session straight after its last write.
func BenchmarkSuspend(b *testing.B) {
	writes := workday(programs(b, changes), 50*time.Second)
	needed := mustCarry(b, writes, session.DefaultCheckpoint)
	measure := func(rate paced.Rate, name, flags string) {
		row(b, rate.String()+"/"+name, func(b *testing.B) {
			stick := paced.New(b, 4*gib)
			store := testcli.New(b, filepath.Join(stick.Dir, "store"))
			store.Import("disk", make([]byte, hotSize+changes))
			stick.Replug(rate)
			attached := store.Attach(append(strings.Fields(flags), "disk")...)
			client, began := attached.Dial(), time.Now()
			for _, w := range writes {
				time.Sleep(time.Until(began.Add(w.at)))
				must(b, client.Write(w.data, w.offset))
			}
			b.ReportMetric(peakMemory(b, attached), "memory-MiB")
			began = time.Now()
			attached.Stop()
			b.ReportMetric(time.Since(began).Seconds(), "suspend-s")
			_, written := stick.Traffic()
			b.ReportMetric(float64(written)/float64(mib), "written-MiB")
			b.ReportMetric(float64(written)/float64(needed), "written/needed")
		})
	}
	for _, rate := range paced.Rates {
		measure(rate, "transpart", "")
		if rate == paced.Rates[0] || rate == paced.Rates[len(paced.Rates)-1] {
			measure(rate, "checkpoints-only", "--write-back=late")
			measure(rate, "all-at-suspend", "--write-back=late --checkpoint=0")
		}
	}
}
