package migrate

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/digitalocean/go-qemu/qmp"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/isr/internal/history"
)

// BenchmarkOrders moves a disk that is full and does not compress, under each
// load, with the real commands. Each line has the order by history beside the sequential one.
func BenchmarkOrders(b *testing.B) {
	disk := noise(8, benchDisk)
	template := newStore(b)
	template.Import(parcel, disk)
	for _, load := range workloads {
		b.Run(load.name, func(b *testing.B) {
			trace := load.record(b)
			for _, rate := range load.rates {
				for _, mode := range []Mode{Pre, Hybrid, Post} {
					b.Run(fmt.Sprintf("%dM/%s", rate/mib, mode), func(b *testing.B) {
						ours := moveUnderLoad(b, template, trace, load.pace, Request{Mode: mode, Order: History, Rate: rate})
						plain := moveUnderLoad(b, template, trace, load.pace, Request{Mode: mode, Order: Sequential, Rate: rate})
						reportBeside(b, mode, ours, plain)
					})
				}
				b.Run(fmt.Sprintf("%dM/qemu-mirror", rate/mib), func(b *testing.B) { mirrorUnderLoad(b, disk, trace, load.pace, rate) })
			}
		})
	}
}

func reportBeside(b *testing.B, mode Mode, ours, plain Summary) {
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(1000*ours.PauseSeconds, "pause-ms")
	for prefix, s := range map[string]Summary{"": ours, "sequential-": plain} {
		b.ReportMetric(s.Seconds, prefix+"s")
		if mode != Post {
			b.ReportMetric(float64(s.ExtraBytes)/mib, prefix+"extra-MiB")
		}
		if mode == Pre {
			b.ReportMetric(float64(s.ThrottledWrites), prefix+"throttled")
		} else {
			b.ReportMetric(float64(s.RemoteReads), prefix+"remote-reads")
		}
	}
}

func moveUnderLoad(b *testing.B, template testcli.Store, trace []history.Access, pace int, how Request) Summary {
	here, there := testcli.New(b, filepath.Join(b.TempDir(), "store")), newStore(b)
	defer os.RemoveAll(here.Path)
	defer os.RemoveAll(there.Path)
	testenv.Run(b, "cp", "-r", template.Path, here.Path)
	source := here.Attach(parcel)
	receiver, address := receive(there, true)
	defer receiver.Kill()
	defer source.Kill()
	defer replay(b, trace, pace, source.Socket, receiver.Socket)()
	return startMigrate(b, source, address, "--json", "--mode", string(how.Mode), "--order", string(how.Order), "--rate", fmt.Sprint(how.Rate)).summary()
}

// mirrorUnderLoad runs QEMU's mirror with its defaults until it has caught up,
// or for three times the time of one pass.
func mirrorUnderLoad(b *testing.B, disk []byte, trace []history.Access, pace int, rate int64) {
	dir := b.TempDir()
	must(b, os.WriteFile(filepath.Join(dir, "from"), disk, 0o600))
	testenv.Run(b, "truncate", "--size", fmt.Sprint(len(disk)), filepath.Join(dir, "to"))
	daemon := testenv.Command(b, "qemu-storage-daemon",
		"--blockdev", "file,node-name=from,filename=from", "--blockdev", "file,node-name=to,filename=to",
		"--chardev", "socket,id=qmp,path=qmp,server=on,wait=off", "--monitor", "qmp",
		"--nbd-server", "addr.type=unix,addr.path=nbd", "--export", "nbd,id=disk,node-name=from,name=,writable=on")
	daemon.Dir, daemon.Stderr = dir, os.Stderr
	must(b, daemon.Start())
	defer func() {
		_ = daemon.Process.Kill()
		_ = daemon.Wait()
	}()
	defer replay(b, trace, pace, filepath.Join(dir, "nbd"))()
	monitor, err := qmp.NewSocketMonitor("unix", filepath.Join(dir, "qmp"), time.Minute)
	must(b, err)
	must(b, monitor.Connect())
	_, err = monitor.Run(fmt.Appendf(nil,
		`{"execute": "blockdev-mirror", "arguments": {"job-id": "m", "device": "from", "target": "to", "sync": "full", "speed": %d}}`, rate))
	must(b, err)
	for began := time.Now(); ; time.Sleep(20 * time.Millisecond) {
		var jobs struct {
			Return []struct {
				Ready  bool
				Offset int64
			}
		}
		answer, err := monitor.Run([]byte(`{"execute": "query-block-jobs"}`))
		must(b, err)
		must(b, json.Unmarshal(answer, &jobs))
		job, took := jobs.Return[0], time.Since(began).Seconds()
		if job.Ready || took > 3*benchDisk/float64(rate) {
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(took, map[bool]string{true: "s", false: "s-and-not-converged"}[job.Ready])
			b.ReportMetric(float64(job.Offset-benchDisk)/mib, "extra-MiB")
			return
		}
	}
}

// BenchmarkHistoryCost sets the time to record a request beside the time per
// request of the fastest load, which is small reads from a warm cache.
func BenchmarkHistoryCost(b *testing.B) {
	const records = 5_000_000
	log, began := history.New(1<<16), time.Now()
	for i := range int64(records) {
		log.Record(false, i*pageSize, pageSize)
	}
	each := time.Since(began).Seconds() / records
	_, source := attachNew(b, noise(8, benchDisk))
	terse := testenv.Run(b, "fio", "--name=reads", "--ioengine=nbd", "--uri="+source.URI(), "--rw=randread", "--bs=4k", "--iodepth=16",
		"--time_based", "--ramp_time=1", "--runtime=3", "--minimal")
	const readIOPS = 7
	perSecond, err := strconv.ParseFloat(strings.Split(terse, ";")[readIOPS], 64)
	must(b, err)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(1e9*each, "ns/record")
	b.ReportMetric(perSecond, "requests/s")
	b.ReportMetric(100*each*perSecond, "%")
}

// BenchmarkGuestPause moves an emulated guest that writes files. Beside the
// pause that migrate reports, it times the silence of the guest's console.
func BenchmarkGuestPause(b *testing.B) {
	_, current := bootGuest(b)
	shell(b, current, strings.ReplaceAll(startJob, "\n", " "))
	shell(b, current, moreRounds)
	must(b, current.Console.Type("while :; do echo -n .; usleep 5000; done\n"))
	b.ReportMetric(0, "ns/op")
	for _, mode := range []string{"pre", "hybrid", "post"} {
		next, address := receive(newStore(b), false)
		var silence time.Duration
		var watching sync.WaitGroup
		watching.Go(func() {
			last, length := time.Now(), 0
			for next.Console.Transcript() == "" && b.Context().Err() == nil {
				if now := len(current.Console.Transcript()); now > length {
					last, length = time.Now(), now
				}
				time.Sleep(2 * time.Millisecond)
			}
			silence = time.Since(last)
		})
		summary := startMigrate(b, current, address, "--json", "--mode", mode, "--rate", "32M").summary()
		watching.Wait()
		current.Wait()
		b.ReportMetric(1000*summary.PauseSeconds, mode+"-pause-ms")
		b.ReportMetric(1000*silence.Seconds(), mode+"-silence-ms")
		b.ReportMetric(summary.Seconds, mode+"-s")
		current = next
	}
}
