package migrate

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/disk/nbdclient"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testvm"
	"github.com/transpart/transpart/isr/internal/history"
)

const (
	benchDisk = 128 * mib
	// A load makes this many requests before the migration, as fast as it can.
	warmUp     = 20_000
	traceSpare = 30_000
)

// workload is a trace, the requests a second at which it is replayed, and the link's rates.
type workload struct {
	name   string
	pace   int
	rates  []int64
	record func(testing.TB) []history.Access
}

var bothRates = []int64{16 * mib, 32 * mib}

// A server's files are a part of its disk. That part is in the middle, where it
// neither favours nor harms the sequential order. The last two loads have no such part.
var workloads = []workload{
	{"file-server", 400, bothRates, fioTrace("--offset=48m", "--size=32m", "--rwmixread=50", "--bssplit=4k/30:16k/40:64k/30",
		"--blockalign=4k", "--random_distribution=zoned:10/40:80/20:10/40")},
	{"mail-server", 400, bothRates, postmarkTrace},
	{"database", 1000, bothRates, fioTrace("--offset=56m", "--size=16m", "--rwmixread=70", "--bs=16k", "--random_distribution=zipf:1.2")},
	{"scattered", 1000, bothRates[1:], fioTrace("--size=128m", "--rwmixread=70", "--bs=16k", "--random_distribution=zipf:1.2")},
	{"uniform", 800, bothRates[1:], fioTrace("--size=128m", "--rwmixread=50", "--bs=8k")},
}

func parseTrace(t testing.TB, path string, line *regexp.Regexp, unit int64) (trace []history.Access) {
	text, err := os.ReadFile(path)
	must(t, err)
	for _, match := range line.FindAllStringSubmatch(string(text), -1) {
		offset, _ := strconv.ParseInt(match[2], 10, 64)
		length, _ := strconv.ParseInt(match[3], 10, 64)
		trace = append(trace, history.Access{Write: match[1] == "write" || match[1] == "W", Offset: offset * unit, Length: length * unit})
	}
	if len(trace) < warmUp+traceSpare/3 {
		t.Fatalf("the trace has only %d requests", len(trace))
	}
	return trace
}

// fioTrace has fio choose the requests. It cannot make them, since it would not follow the disk at the switch.
func fioTrace(options ...string) func(testing.TB) []history.Access {
	return func(t testing.TB) []history.Access {
		log := filepath.Join(t.TempDir(), "log")
		testenv.Run(t, "fio", append([]string{
			"--name=load", "--ioengine=null", "--rw=randrw", "--norandommap", "--randseed=1", "--write_iolog=" + log,
			"--io_size=1T", fmt.Sprint("--number_ios=", warmUp+traceSpare),
		}, options...)...)
		return parseTrace(t, log, regexp.MustCompile(` (read|write) (\d+) (\d+)\n`), 1)
	}
}

// postmarkTrace records what reaches the disk of a Linux in which Postmark
// works on ext4. As on a mail server, writes are synchronous. The page cache
// is emptied often, to stand for mail that far exceeds the memory.
func postmarkTrace(t testing.TB) []history.Access {
	testenv.Tool(t, "postmark")
	image := filepath.Join(t.TempDir(), "mail.img")
	testenv.Run(t, "mke2fs", "-q", "-t", "ext4", "-b", "4096", image, fmt.Sprint(benchDisk/1024, "k"))
	vm := testvm.Boot(t, testvm.Config{Disks: testvm.Disks(image)})
	vm.Run(t, "mount -t ext4 -o sync,noatime /dev/vda /mnt", "mount -t tracefs none /sys/kernel/tracing; cd /sys/kernel/tracing",
		"echo 30000 >buffer_size_kb; echo 1 >events/block/block_rq_issue/enable",
		"(while sleep 1; do echo 1 >/proc/sys/vm/drop_caches; done) & true",
		`printf 'set location /mnt\nset number 1000\nset size 500 30000\nset transactions 5000\nset read 32768\nset write 32768\nset buffering false\nrun\nquit\n' | postmark`,
		"echo 0 >tracing_on; /busybox/cat trace >/tmp/trace; /usr/bin/cp /tmp/trace /share/trace")
	vm.PowerOff(t)
	return parseTrace(t, filepath.Join(vm.Share, "trace"), regexp.MustCompile(`block_rq_issue: \S+ F?([RW])\w* [1-9]\d* \(\) (\d+) \+ (\d+) `), 512)
}

// replay makes a trace's requests on four connections. It returns after the
// warm-up, and then goes on at the workload's pace until stop is called.
func replay(t testing.TB, trace []history.Access, pace int, sockets ...string) (stop func()) {
	var next atomic.Int64
	var stopping atomic.Bool
	var warming, workers sync.WaitGroup
	began := sync.OnceValue(time.Now)
	content := noise(9, 8*mib)
	for range 4 {
		warming.Add(1)
		workers.Go(func() {
			f, buffer, warm := &follower{t: t, sockets: sockets}, make([]byte, 4*mib), sync.OnceFunc(warming.Done)
			defer f.close()
			defer warm()
			for !stopping.Load() {
				i := int(next.Add(1) - 1)
				if i >= warmUp {
					warm()
					time.Sleep(time.Until(began().Add(time.Duration(i-warmUp) * time.Second / time.Duration(pace))))
					i = warmUp + (i-warmUp)%(len(trace)-warmUp)
				}
				access := trace[i]
				if !f.do(func(c *nbdclient.Client) error {
					if access.Write {
						return c.Write(content[i*37%(4*mib):][:access.Length], access.Offset)
					}
					return c.Read(buffer[:access.Length], access.Offset)
				}) {
					return
				}
			}
		})
	}
	warming.Wait()
	return func() {
		stopping.Store(true)
		workers.Wait()
	}
}
