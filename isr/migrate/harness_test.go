package migrate

import (
	"bytes"
	"context"
	"encoding/json"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/isr/internal/link"
	"github.com/transpart/transpart/isr/store"
)

const (
	mib    = 1 << 20
	parcel = "work"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantIn(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

func wantSame(t testing.TB, what string, got, want []byte) {
	t.Helper()
	if len(got) != len(want) {
		t.Fatalf("%s has %d bytes, want %d", what, len(got), len(want))
	}
	for i := 0; !bytes.Equal(got, want); i++ {
		if at := i * pageSize; !bytes.Equal(got[at:min(at+pageSize, len(got))], want[at:min(at+pageSize, len(got))]) {
			t.Fatalf("%s differs in the page at %d", what, at)
		}
	}
}

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // never fails
	return data
}

// newStore makes an empty store that opens quickly.
func newStore(t testing.TB) testcli.Store {
	t.Helper()
	path := filepath.Join(t.TempDir(), "store")
	st, err := store.Open(t.Context(), path, store.Options{
		Create: true, CheapKey: true, Passphrase: func(bool) ([]byte, error) { return []byte(testcli.Passphrase), nil },
	})
	must(t, err)
	must(t, st.Close())
	return testcli.New(t, path)
}

var waitingOn = regexp.MustCompile(`Waiting for \S+ on (\S+)\.\n`)

// receive starts the command, and returns the address that it chose.
func receive(st testcli.Store, disk bool, args ...string) (*testcli.Attached, string) {
	r := st.Start("receive", disk, append(args, "--listen", "127.0.0.1:0", parcel)...)
	r.Until("it listens", func() bool { return waitingOn.MatchString(r.Output()) })
	return r, waitingOn.FindStringSubmatch(r.Output())[1]
}

func awaitOutput(a *testcli.Attached, text string) {
	a.Until("it says "+text, func() bool { return strings.Contains(a.Output(), text) })
}

// migration is a running `transpart migrate`.
type migration struct {
	t              testing.TB
	cmd            *exec.Cmd
	stdout, stderr bytes.Buffer
}

func startMigrate(t testing.TB, from *testcli.Attached, to string, args ...string) *migration {
	t.Helper()
	m := &migration{t: t}
	m.cmd = testenv.Command(t, testenv.Binary(t), append([]string{"migrate", "--control", from.Control, "--to", to}, args...)...)
	m.cmd.Stdout, m.cmd.Stderr = &m.stdout, &m.stderr
	must(t, m.cmd.Start())
	return m
}

// exits returns all that was printed.
func (m *migration) exits(code int) string {
	m.t.Helper()
	if err := m.cmd.Wait(); m.cmd.ProcessState.ExitCode() != code {
		m.t.Fatalf("migrate: %v, want exit status %d\n%s%s", err, code, &m.stderr, &m.stdout)
	}
	return m.stderr.String() + m.stdout.String()
}

// summary is for a migration with --json.
func (m *migration) summary() (s Summary) {
	m.t.Helper()
	m.exits(0)
	must(m.t, json.Unmarshal(m.stdout.Bytes(), &s))
	return s
}

// served returns what a socket serves, as nbdcopy reads it.
func served(t testing.TB, a *testcli.Attached) []byte {
	t.Helper()
	path := filepath.Join(t.TempDir(), "copy")
	testenv.Run(t, "nbdcopy", a.URI(), path)
	disk, err := os.ReadFile(path)
	must(t, err)
	return disk
}

// relay passes messages between the two ends. At the first message that is the
// moment it stops passing any, calls the fault and cuts the connection. It lets
// later connections through.
type relay struct {
	address string
	struck  chan struct{}
	sent    atomic.Int64 // bytes of messages from the source
}

// moment is the nth message of a kind.
type moment struct {
	kind link.Kind
	nth  int64
}

func newRelay(t testing.TB, to string, at moment, fault func()) *relay {
	t.Helper()
	listener, err := link.Listen("127.0.0.1:0", []byte(testcli.Passphrase), func(net.Addr) {})
	must(t, err)
	r := &relay{address: listener.Addr().String(), struck: make(chan struct{})}
	var seen atomic.Int64
	var workers sync.WaitGroup
	pass := func(from, to *link.Conn, frozen *atomic.Bool, count *atomic.Int64) {
		defer context.AfterFunc(t.Context(), from.Close)()
		defer from.Close()
		defer to.Close()
		for {
			kind, payload, err := from.Receive()
			if err == nil && kind == at.kind && seen.Add(1) == at.nth {
				frozen.Store(true)
				fault()
				close(r.struck)
				return
			}
			if count.Add(int64(len(payload))); err != nil || !frozen.Load() && to.Send(kind, payload) != nil {
				return
			}
		}
	}
	workers.Go(func() {
		dialer := link.Dialer{Address: to, Passphrase: []byte(testcli.Passphrase)}
		for {
			select {
			case <-t.Context().Done():
				return
			case near := <-listener.Accepted():
				far, err := dialer.Dial(t.Context())
				if err != nil {
					near.Close()
					continue
				}
				frozen := new(atomic.Bool)
				workers.Go(func() { pass(near, far, frozen, &r.sent) })
				workers.Go(func() { pass(far, near, frozen, new(atomic.Int64)) })
			}
		}
	})
	t.Cleanup(func() {
		testenv.Finish(t, workers.Wait)
		listener.Close()
	})
	return r
}
