package store

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"testing"

	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/isr/internal/crashfs"
)

func onDrive(mount *crashfs.Mount) Options {
	options := testOptions("secret")
	options.Via = mount.Via
	return options
}

const modelChunks = 70 // more than one node holds

// simulation runs random work on a store beside a plain byte array. Before
// every filesystem call it keeps what a power cut would leave, to be opened later.
type simulation struct {
	t      *testing.T
	random *rand.Rand
	disk   *crashfs.Disk
	mount  *crashfs.Mount
	store  *Store
	writer *Writer
	image  Image
	model  []byte

	mu       sync.Mutex
	chance   *rand.Rand
	possible [][]byte // the state last reported saved, then those whose saving has begun since
	cuts     []powerCut
	fuse     int // calls until one fails, or 0
	kill     bool
	faulted  bool
}

type powerCut struct {
	where    string
	disk     *crashfs.Disk
	possible [][]byte
}

func (m *simulation) before(call, name string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if call != "ReadAt" && call != "ReadFile" && call != "Holder" && call != "List" { // a cut there equals one at the next call
		m.cuts = append(m.cuts, powerCut{call + " " + name, m.disk.Crash(m.chance), m.possible})
	}
	if m.fuse--; m.fuse != 0 {
		return nil
	}
	if m.faulted = true; m.kill {
		m.mount.Kill()
	}
	return syscall.ETIMEDOUT
}

// tolerate fails the test on an error that no injected fault explains.
func (m *simulation) tolerate(err error) bool {
	m.t.Helper()
	m.mu.Lock()
	defer m.mu.Unlock()
	if err != nil && !m.faulted {
		m.t.Fatal(err)
	}
	return err == nil
}

// inspect opens what a cut has left, and checks the whole store and the newest disk.
func (m *simulation) inspect(cut powerCut) {
	t, ctx := m.t, m.t.Context()
	s, err := Open(ctx, "drive", onDrive(cut.disk.Mount()))
	if err != nil {
		t.Fatalf("cut before %s: %v", cut.where, err)
	}
	defer s.Close()
	if report, err := s.Verify(ctx, nil); err != nil || !report.OK() {
		t.Fatalf("cut before %s: %+v, %v", cut.where, report, err)
	}
	var got []byte
	if parcels, err := s.Parcels(ctx); err != nil {
		t.Fatalf("cut before %s: %v", cut.where, err)
	} else if len(parcels) > 0 {
		got, err = load(ctx, s, parcels[0].Disk)
		check(t, err)
	}
	if !slices.ContainsFunc(cut.possible, func(state []byte) bool { return bytes.Equal(state, got) }) {
		t.Fatalf("cut before %s: the disk is neither the one reported saved nor a later one", cut.where)
	}
}

// restart begins a new process, after a power cut or just the death of the old one.
func (m *simulation) restart(powerCutToo bool) {
	if m.mount != nil {
		m.mount.Kill()
	}
	if m.writer != nil {
		m.writer.Close()
	}
	m.mu.Lock()
	if m.fuse, m.faulted = 0, false; powerCutToo {
		m.disk.Replug(m.chance)
	}
	m.mount = m.disk.Mount()
	m.mu.Unlock()
	m.store = openWith(m.t, "drive", onDrive(m.mount))
	m.writer = lock(m.t, m.store, "p")
	m.image, m.model = Image{Size: modelChunks * chunkSize}, make([]byte, modelChunks*chunkSize)
	if v, err := m.store.findVersion(m.t.Context(), Ref{Name: "p"}); err == nil {
		m.image = v.Disk
		m.model, err = load(m.t.Context(), m.store, v.Disk)
		check(m.t, err)
	}
}

func (m *simulation) write(trim bool) {
	first := m.random.IntN(modelChunks)
	data := make([]byte, min(1+m.random.IntN(3), modelChunks-first)*chunkSize)
	for chunk := range slices.Chunk(data, chunkSize) {
		if seed := m.random.Uint64N(40); !trim {
			copy(chunk, noise(seed, 1000<<(seed%7))) // few contents, so that garbage comes back to life
		}
	}
	if image, err := overwrite(m.t.Context(), m.writer, m.image, int64(first), data); m.tolerate(err) {
		m.image = image
		copy(m.model[first*chunkSize:], data)
	}
}

func (m *simulation) save(commit bool) {
	var err error
	state := slices.Clone(m.model)
	m.mu.Lock()
	m.possible = append(slices.Clip(m.possible), state)
	m.mu.Unlock()
	if commit {
		_, err = m.writer.Commit(m.t.Context(), State{Disk: m.image}, Detached)
	} else {
		err = m.writer.Checkpoint(m.t.Context(), State{Disk: m.image})
	}
	if m.tolerate(err) {
		m.mu.Lock()
		m.possible = [][]byte{state}
		m.mu.Unlock()
	}
}

// rekey has another process remove a key under the writer, which may be in the middle of a pack.
func (m *simulation) rekey() {
	ctx, label := m.t.Context(), fmt.Sprint("key", m.random.Uint64())
	admin, err := Open(ctx, "drive", onDrive(m.disk.Mount()))
	if !m.tolerate(err) {
		return
	}
	defer admin.Close()
	if m.tolerate(admin.AddKey(ctx, label, []byte(label), m.random.IntN(2) == 0)) {
		m.tolerate(admin.RemoveKey(ctx, label))
	}
}

func (m *simulation) step() {
	switch choice := m.random.IntN(20); {
	case choice < 7:
		m.write(choice == 0)
	case choice < 9:
		if got, err := load(m.t.Context(), m.store, m.image); m.tolerate(err) && !bytes.Equal(got, m.model) {
			m.t.Fatal("the image differs from the model")
		}
	case choice < 14:
		m.save(choice == 13)
	case choice < 15:
		m.writer.Close()
		_, err := m.store.Prune(m.t.Context(), PruneOptions{Keep: 1 + m.random.IntN(2)})
		m.tolerate(err)
		m.restart(false)
	case choice < 16:
		m.restart(m.random.IntN(2) == 0)
	case choice < 17:
		m.rekey()
	default:
		m.mu.Lock()
		m.fuse, m.kill = 1+m.random.IntN(40), m.random.IntN(3) == 0
		m.mu.Unlock()
	}
	m.mu.Lock()
	cuts, killed := m.cuts, m.faulted && m.kill
	m.cuts = nil
	m.mu.Unlock()
	for _, cut := range cuts {
		m.inspect(cut)
	}
	if killed {
		m.restart(m.random.IntN(2) == 0)
	}
}

func simulate(t *testing.T, seed uint64, steps int) {
	m := &simulation{t: t, random: rand.New(rand.NewPCG(seed, 1)), chance: rand.New(rand.NewPCG(seed, 2)), disk: crashfs.New(), possible: [][]byte{nil}}
	m.disk.Before(m.before)
	m.restart(false)
	for range steps {
		if seed%2 == 1 {
			// Collect and compact at every checkpoint, as a long session does now and then.
			m.writer.garbage = garbagePolicy{atCensus: -1 << 30}
		}
		m.step()
	}
}

func TestPowerCutAtEveryCallLeavesASavedState(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { simulate(t, seed, 70) })
	}
}

func TestLongPowerCutAtEveryCall(t *testing.T) {
	testenv.Long(t)
	for seed := uint64(100); seed < 130; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { simulate(t, seed, 120) })
	}
}
