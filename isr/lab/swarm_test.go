package lab_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
)

func wantCopies(t *testing.T, sent int64, w workload, most float64) {
	t.Helper()
	copies := float64(sent) / float64(w.bytes())
	// Under the race detector a room on one machine is so slow that PCs give up on each other.
	if t.Logf("the server sent %.2f copies", copies); copies > most && !testenv.Race {
		t.Errorf("that is over %.1f", most)
	}
}

func TestTwelvePCsCostTheServerFewCopies(t *testing.T) {
	s, w := newStore(t), scattered(1, 64*mib)
	w.publish(t, s, "desk")
	r := newRoom(t, 13, 100, 0)
	r.serve(s)
	pcs := r.attach(s, r.pcs[:12], "desk")
	w.read(t, pcs...)
	room := r.server.sent()
	if wantCopies(t, room, w, 2.5); room < w.bytes() {
		t.Fatal("the count misses some of the server's traffic")
	}
	w.read(t, r.attach(s, r.pcs[12:], "desk")...)
	wantCopies(t, r.server.sent()-room, w, 0.5) // for a latecomer
	for _, pc := range pcs {
		pc.Stop()
	}
}

func TestSwarmNeedsNoProfile(t *testing.T) {
	s, w := newStore(t), scattered(2, 32*mib)
	s.Import("desk", w.disk)
	r := newRoom(t, 8, 100, 0)
	r.serve(s)
	w.read(t, r.attach(s, r.pcs, "desk")...)
	wantCopies(t, r.server.sent(), w, 4)
}

func TestRoomOutlivesAThirdOfItsPCsAndItsServer(t *testing.T) {
	s, w := newStore(t), scattered(3, 32*mib)
	w.publish(t, s, "desk")
	r := newRoom(t, 9, 30, 0)
	killServer := r.serve(s)
	pcs := r.attach(s, r.pcs, "desk")
	wait := w.begin(pcs[3:]...)
	eventually(t, "a quarter is sent", func() bool { return r.server.sent() > w.bytes()/4 })
	for _, pc := range pcs[:3] {
		pc.Kill()
	}
	eventually(t, "half is sent", func() bool { return r.server.sent() > w.bytes()/2 })
	killServer()
	r.serve(s)
	must(t, wait())
}

// pair returns a PC that has read everything, and how to start a second.
func pair(t *testing.T) (r room, w workload, first *testcli.Attached, second func() *testcli.Attached, killServer func()) {
	s := newStore(t)
	w = scattered(4, 16*mib)
	w.publish(t, s, "desk")
	r = newRoom(t, 2, 100, 0)
	killServer = r.serve(s)
	first = r.attach(s, r.pcs[:1], "desk")[0]
	w.read(t, first)
	return r, w, first, func() *testcli.Attached { return r.attach(s, r.pcs[1:], "--prefetch=off", "desk")[0] }, killServer
}

// rot changes a byte in every chunk that a PC keeps for its peers.
func rot(t *testing.T, pc *testcli.Attached) {
	links, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pc.Process.Pid))
	must(t, err)
	for _, link := range links {
		if target, _ := os.Readlink(link); strings.HasPrefix(filepath.Base(target), "pieces") {
			data, err := os.ReadFile(link)
			must(t, err)
			for i := 0; i < len(data); i += chunk / 2 {
				data[i]++
			}
			must(t, os.WriteFile(link, data, 0))
			return
		}
	}
	t.Fatal("the PC has no file of pieces")
}

func TestPeerWithBadDataIsRefused(t *testing.T) {
	_, w, first, start, _ := pair(t)
	rot(t, first)
	second := start()
	w.read(t, second)
	if second.Stop(); strings.Contains(second.Output(), "refused: 0") || !strings.Contains(second.Output(), "got 0 B from other PCs") {
		t.Fatalf("it should have refused a piece and kept none:\n%s", second.Output())
	}
}

func TestSlowPeersAreNotWaitedFor(t *testing.T) {
	for name, slow := range map[string]func(room, *testcli.Attached){
		"frozen":    func(_ room, pc *testcli.Attached) { must(t, pc.Process.Signal(syscall.SIGSTOP)) },
		"slow link": func(r room, _ *testcli.Attached) { r.pcs[0].limit("eth0", 1) },
	} {
		t.Run(name, func(t *testing.T) {
			r, w, first, start, _ := pair(t)
			second := start()
			w.part(0, 8).read(t, second)
			slow(r, first)
			before, began := r.server.sent(), time.Now()
			w.read(t, second)
			if sent := r.server.sent() - before; sent < w.bytes()/2 {
				t.Fatalf("the server sent only %d of %d bytes, in %v", sent, w.bytes(), time.Since(began))
			}
		})
	}
}

func TestPeersServeWhileTheServerIsDown(t *testing.T) {
	_, w, _, start, killServer := pair(t)
	second := start()
	w.part(0, 8).read(t, second)
	killServer()
	w.read(t, second)
}
