package speed

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testguest"
	"github.com/transpart/transpart/isr/internal/paced"
)

// workloads are those of the TransPart paper, as commands in an empty folder of the Debian guest.
var workloads = []struct{ name, command, undo string }{
	{name: "launch", command: testguest.Applications[0].Launch + "; " + testguest.Applications[1].Launch + "; " + testguest.Applications[2].Launch},
	{name: "postmark", command: `printf 'set number 5000\nset subdirectories 50\nset size 512 10240\nset transactions 20000\n` +
		`set read 4096\nset write 4096\nset buffering false\nrun\nquit\n' | postmark | grep 'Mixed with transactions'`},
	{name: "bonnie", command: "bonnie++ -d . -s 64 -r 32 -n 0 -f -q -u root"},
	{name: "install", command: "dpkg --install " + testguest.DebianPackages + "/manpages_*.deb", undo: "dpkg --purge manpages"},
	{name: "build", command: "cp -r /usr/include /usr/share/doc/zlib1g-dev/examples .; ls -lR . | wc; grep -r nowhere . | wc; " +
		`make CFLAGS='-I include' LDLIBS=-lz examples/fitblk examples/gzjoin`},
	{name: "document", command: `for licence in BSD Artistic; do cat /usr/share/common-licenses/$licence >>text; ` +
		`groff -Tps text >text.ps; sync text text.ps; done; ps2pdf text.ps`},
}

// place is a running Debian guest, with a way to find the host's files that hold its disk.
type place struct {
	name    string
	console *testguest.Console
	files   string // a pattern
}

// shell runs commands that must all succeed, and returns how long they took.
func (p place) shell(b *testing.B, commands string) float64 {
	b.Helper()
	began := time.Now()
	_, err := p.console.Run(testenv.Context(b), "(set -e; "+commands+") 2>&1")
	must(b, err)
	return time.Since(began).Seconds()
}

// cool gives a workload an empty folder, and empties the guest's and the host's caches of the disk.
func (p place) cool(b *testing.B) {
	p.shell(b, "rm -rf /root/job; mkdir /root/job; sync; echo 3 >/proc/sys/vm/drop_caches")
	paths, err := filepath.Glob(p.files)
	must(b, err)
	for _, path := range paths {
		if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
			continue
		}
		if file, err := os.Open(path); err == nil { // the command may have closed it
			if file.Sync() == nil { // which the kernel's own kinds of file refuse
				must(b, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
			}
			must(b, file.Close())
		}
	}
}

// plainGuest starts to boot a copy of the Debian guest that lies in dir. plug is called once it lies there.
func plainGuest(b *testing.B, name, dir string, plug func()) place {
	disk := filepath.Join(dir, "disk.img")
	testenv.Run(b, "cp", "--sparse=always", debianDisk(b), disk)
	plug()
	guest, err := testguest.Boot(b.Context(), disk, testguest.DebianMemory)
	must(b, err)
	b.Cleanup(guest.Close)
	return place{name, guest.Console, disk}
}

func debianDisk(b *testing.B) string {
	layers, err := testguest.DebianLayers(b.Context())
	must(b, err)
	return layers[len(layers)-1]
}

// debianOnStick returns a store with the Debian guest, on the slowest-writing stick of the paper.
func debianOnStick(b *testing.B) (testcli.Store, *paced.Stick) {
	stick := paced.New(b, 4*gib)
	st := testcli.New(b, filepath.Join(stick.Dir, "store"))
	st.Run("import", "--memory", testguest.DebianMemory, "debian", debianDisk(b))
	stick.Replug(paced.Rates[0])
	return st, stick
}

func runGuest(b *testing.B, st testcli.Store) (place, *testcli.Attached) {
	run := st.For(b).Start("run", false, "--emulate", "debian")
	return place{"run", run.Console, fmt.Sprintf("/proc/%d/fd/*", run.Process.Pid)}, run
}

// The guests are up together and take turns, so that a change in the machine's
// speed falls on all of them alike. The stick is too far behind to need more than one turn.
func BenchmarkWorkloadsInAGuest(b *testing.B) {
	st, _ := debianOnStick(b)
	bare := paced.New(b, 4*gib)
	stick := plainGuest(b, "stick", bare.Dir, func() { bare.Replug(paced.Rates[0]) })
	host := plainGuest(b, "host", b.TempDir(), func() {})
	ours, _ := runGuest(b, st)
	for _, p := range []place{stick, host, ours} {
		must(b, p.console.Login(testenv.Context(b)))
		p.shell(b, "systemctl is-system-running --wait")
	}
	for _, work := range workloads {
		row(b, work.name, func(b *testing.B) {
			seconds := map[string][]float64{}
			for _, p := range append(slices.Repeat([]place{host, ours, ours, host}, 4), stick) {
				p.cool(b)
				seconds[p.name] = append(seconds[p.name], p.shell(b, "cd /root/job; "+work.command+"; sync"))
				if work.undo != "" {
					p.shell(b, work.undo)
				}
			}
			// Other work on the machine can only add time.
			for name, turns := range seconds {
				b.ReportMetric(slices.Min(turns), name+"-s")
			}
			b.ReportMetric(slices.Min(seconds["run"])/slices.Min(seconds["host"]), "run/host")
			b.Logf("host %.2f, run %.2f", seconds["host"], seconds["run"])
		})
	}
}

// Each row starts the guest where the row before left it, has it do something, and suspends it.
func BenchmarkMemoryOfAGuest(b *testing.B) {
	// Free pages are reported in steps, two seconds apart.
	const useAndFree = `python3 -c 'import random; random.randbytes(100<<20)'; sleep 30`
	st, stick := debianOnStick(b)
	for i, step := range []struct{ name, commands string }{
		{"booted", "systemctl is-system-running --wait"},
		{"idle", "true"},
		{"100MiB-freed", useAndFree},
		{"100MiB-freed-reporting-off", "rmmod virtio_balloon; " + useAndFree},
	} {
		row(b, step.name, func(b *testing.B) {
			stick.Replug(paced.Rates[0])
			began := time.Now()
			guest, run := runGuest(b, st)
			if i == 0 {
				must(b, guest.console.Login(testenv.Context(b)))
			}
			must(b, guest.console.Ready(testenv.Context(b)))
			b.ReportMetric(time.Since(began).Seconds(), "start-s")
			guest.shell(b, step.commands)
			_, before := stick.Traffic()
			stats := run.Stop()
			_, after := stick.Traffic()
			b.ReportMetric(stats.SaveDiskSeconds, "disk-s")
			b.ReportMetric(stats.SaveMemorySeconds, "memory-s")
			b.ReportMetric(float64(after-before)/float64(mib), "written-MiB")
		})
	}
}
