package lab_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/disk/nbdclient"
	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/isr/internal/testtrace"
)

const (
	// linkRate is that of every link, in Mbit/s, as in the VMTorrent paper.
	linkRate = 100
	// bootWork is the guest's own work, as a PC with hardware virtualisation would do it.
	bootWork = 6 * time.Second
	// largestRoom is what fits into 12 GiB of RAM.
	largestRoom = 64
)

// outcome is one room's start.
type outcome struct {
	pcs     int
	seconds float64 // from the start of all to the end of a boot, on average
	sent    float64 // by the server, in bytes
}

// boot replays on each of the disks at once. connect may wait until its disk is ready.
func (r room) boot(b *testing.B, began time.Time, before int64, requests []testtrace.Request, connect func(pc int) *nbdclient.Client) outcome {
	var group errgroup.Group
	var total atomic.Int64
	for pc := range r.pcs {
		group.Go(func() error {
			_, err := testtrace.Replay(connect(pc), requests, bootWork)
			total.Add(int64(time.Since(began)))
			return err
		})
	}
	must(b, group.Wait())
	o := outcome{len(r.pcs), time.Duration(total.Load()).Seconds() / float64(len(r.pcs)), float64(r.server.sent() - before)}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(o.seconds, "boot-s")
	b.ReportMetric(time.Since(began).Seconds(), "last-s")
	b.ReportMetric(o.sent/1e6, "server-MB")
	return o
}

// bootCentral spares the server the guests' writes, which the swarm keeps on each PC too.
func bootCentral(b *testing.B, pcs int, image string, requests []testtrace.Request) outcome {
	r := newRoom(b, pcs, linkRate, linkRate)
	start(b, r.server.command("nbdkit", "--foreground", "--readonly", "--port", "10809", "file", image), 0)
	r.awaitListener(10809)
	clients, began := make([]*nbdclient.Client, pcs), time.Now()
	for i, pc := range r.pcs {
		var err error
		pc.inside(func() { clients[i], err = nbdclient.Dial("tcp", r.server.address+":10809") })
		must(b, err)
		defer clients[i].Close()
	}
	reads := slices.DeleteFunc(slices.Clone(requests), func(r testtrace.Request) bool { return r.Write })
	return r.boot(b, began, 0, reads, func(pc int) *nbdclient.Client { return clients[pc] })
}

func childSeconds() float64 {
	var usage unix.Rusage
	_ = unix.Getrusage(unix.RUSAGE_CHILDREN, &usage)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano()).Seconds()
}

func peakMemory(b *testing.B, pid int) (bytes int64) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	must(b, err)
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(rest, &bytes)
	must(b, err)
	return bytes << 10
}

func bootSwarm(b *testing.B, pcs int, s testcli.Store, requests []testtrace.Request) outcome {
	r, s := newRoom(b, pcs, linkRate, linkRate), s.For(b)
	r.serve(s)
	used, began := childSeconds(), time.Now()
	attached := r.attach(s, r.pcs, "guest")
	o := r.boot(b, began, 0, requests, func(pc int) *nbdclient.Client {
		attached[pc].Until("its socket exists", attached[pc].Serves)
		return attached[pc].Dial()
	})
	var peers, memory int64
	for i, pc := range attached {
		peers, memory = peers+r.pcs[i].sent(), memory+peakMemory(b, pc.Process.Pid)
		if pc.Stop(); testing.Verbose() && i < 3 {
			fmt.Println(strings.TrimSpace(pc.Output()))
		}
	}
	b.ReportMetric(float64(peers)/1e6/float64(pcs), "peer-MB/pc")
	b.ReportMetric(float64(memory)/1e6/float64(pcs), "rss-MB/pc")
	b.ReportMetric((childSeconds()-used)/float64(pcs), "cpu-s/pc")
	return o
}

// publishGuest returns two stores with the image, of which one has learned a profile from the runs.
func publishGuest(b *testing.B, image string, runs []testtrace.Trace) (learned, fresh testcli.Store) {
	learned = newStore(b)
	learned.Run("import", "guest", image)
	fresh = at(learned, filepath.Join(b.TempDir(), "store"))
	must(b, os.CopyFS(fresh.Path, os.DirFS(learned.Path)))
	for _, run := range runs {
		attached := learned.Attach("--discard", "--prefetch=off", "guest")
		_, err := testtrace.Replay(attached.Dial(), run.Boot, bootWork)
		must(b, err)
		attached.Stop()
	}
	return learned, fresh
}

// BenchmarkRoom replays a real boot on a room of PCs at once.
func BenchmarkRoom(b *testing.B) {
	layers, runs := testtrace.Runs(b)
	image, requests := layers[len(layers)-1], runs[0].Boot
	rooms := func(b *testing.B, name string, sizes []int, boot func(b *testing.B, pcs int) outcome) (measured []outcome) {
		for _, pcs := range sizes {
			b.Run(fmt.Sprint(name, pcs), func(b *testing.B) { measured = append(measured, boot(b, pcs)) })
		}
		return measured
	}
	sizes := []int{1, 8, 32}
	b.Run("swarm", func(b *testing.B) {
		learned, fresh := publishGuest(b, image, runs[1:])
		profiled := func(b *testing.B, pcs int) outcome { return bootSwarm(b, pcs, learned, requests) }
		measured := rooms(b, "pcs=", sizes, profiled)
		b.Run("projection", func(b *testing.B) { project(b, model{swarm: true, piece: 196 << 10}, requests, measured) })
		rooms(b, "no-profile,pcs=", sizes, func(b *testing.B, pcs int) outcome { return bootSwarm(b, pcs, fresh, requests) })
		rooms(b, "pcs=", []int{largestRoom}, profiled)
	})
	b.Run("nbdkit", func(b *testing.B) {
		measured := rooms(b, "pcs=", sizes, func(b *testing.B, pcs int) outcome { return bootCentral(b, pcs, image, requests) })
		b.Run("projection", func(b *testing.B) { project(b, model{}, requests, measured) })
	})
}
