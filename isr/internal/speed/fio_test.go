package speed

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/isr/internal/paced"
)

// fio returns the MiB/s of a job on an NBD socket.
func fio(b *testing.B, socket string, job ...string) float64 {
	report := filepath.Join(b.TempDir(), "report")
	testenv.Run(b, "fio", append([]string{
		"--name=job", "--ioengine=nbd", "--uri=nbd+unix:///?socket=" + socket, "--time_based", "--randrepeat=0",
		"--output-format=json", "--output=" + report,
	}, job...)...)
	type direction struct {
		BytesPerSecond float64 `json:"bw_bytes"`
	}
	var result struct {
		Jobs []struct{ Read, Write direction }
	}
	data, err := os.ReadFile(report)
	must(b, err)
	must(b, json.Unmarshal(data, &result))
	return (result.Jobs[0].Read.BytesPerSecond + result.Jobs[0].Write.BytesPerSecond) / float64(mib)
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// BenchmarkWarmCache has the servers take turns, so that they meet the same noise.
func BenchmarkWarmCache(b *testing.B) {
	const rounds = 3
	disk := programs(b, gib/2)
	store := testcli.New(b, filepath.Join(b.TempDir(), "store"))
	store.Import("disk", disk)
	for _, job := range [][]string{
		{"--rw=randread", "--bs=4k", "--iodepth=16"},
		{"--rw=randwrite", "--bs=4k", "--iodepth=16"},
		{"--rw=read", "--bs=1m", "--iodepth=4"},
		{"--rw=write", "--bs=1m", "--iodepth=4"},
	} {
		row(b, job[0][len("--rw="):], func(b *testing.B) {
			names, sockets := []string{"transpart", "nbdkit", "qemu-nbd"}, []string{store.For(b).Attach("disk@1").Socket}
			for _, server := range names[1:] {
				// They fill their files the same way as we do, for the page cache's sake.
				image := filepath.Join(b.TempDir(), "disk.raw")
				must(b, os.WriteFile(image, nil, 0o600))
				must(b, os.Truncate(image, int64(len(disk))))
				socket, _ := peer(b, server, image)
				sockets = append(sockets, socket)
				testenv.Run(b, "nbdcopy", "nbd+unix:///?socket="+sockets[0], "nbd+unix:///?socket="+socket)
			}
			testenv.Run(b, "sync", "--file-system", b.TempDir())
			speeds := make([][]float64, len(names))
			for range rounds {
				for i, socket := range sockets {
					// A virtual machine's kernel may drop pages that have lain idle for a turn.
					testenv.Run(b, "nbdcopy", "nbd+unix:///?socket="+socket, "null:")
					speeds[i] = append(speeds[i], fio(b, socket, append(job, "--runtime=1500ms")...))
				}
			}
			for i, name := range names {
				b.ReportMetric(median(speeds[i]), name+"-MiB/s")
			}
			b.ReportMetric(median(speeds[0])/max(median(speeds[1]), median(speeds[2])), "ratio")
		})
	}
}

// BenchmarkFlushes writes 4 KiB at random, with a flush after every fourth write.
func BenchmarkFlushes(b *testing.B) {
	job := []string{"--rw=randwrite", "--bs=4k", "--fsync=4", "--runtime=4s"}
	stick, disk := paced.New(b, 4*gib), programs(b, 256*mib)
	store, image := testcli.New(b, filepath.Join(stick.Dir, "store")), filepath.Join(stick.Dir, "disk.raw")
	store.Import("disk", disk)
	must(b, os.WriteFile(image, disk, 0o600))
	for _, rate := range paced.Rates {
		row(b, rate.String(), func(b *testing.B) {
			ours := func(flags ...string) float64 {
				stick.Replug(rate)
				attached := store.For(b).Attach(append(flags, "disk@1")...)
				defer attached.Kill()
				return fio(b, attached.Socket, job...)
			}
			usual, durable := ours(), ours("--durability=flush")
			stick.Replug(rate)
			socket, stop := peer(b, "qemu-nbd", image)
			defer stop()
			straight := fio(b, socket, job...)
			b.ReportMetric(usual, "transpart-MiB/s")
			b.ReportMetric(durable, "durable-MiB/s")
			b.ReportMetric(straight, "stick-MiB/s")
			b.ReportMetric(usual/straight, "ratio")
		})
	}
}
