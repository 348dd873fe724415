package machine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/base/wait"
	"github.com/transpart/transpart/isr/internal/qemu"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

// Guest is a session's virtual machine. Once Start has succeeded, its methods
// may be called concurrently.
type Guest struct {
	session *session.Session
	config  Config
	plan    plan

	dir       string // for sockets
	serving   bool
	ram       *os.File
	devices   *os.File // the state to resume, until it is loaded
	uefi      string   // the firmware's code
	variables *os.File
	beside    []beside
	cdrom     *os.File

	qemu          *qemu.Process
	serial, agent *os.File
	clockWrong    chan struct{}  // has a value when the guest has stood still
	helpers       sync.WaitGroup // all end with QEMU

	mu        sync.Mutex // held while the guest is paused, saved or given a drive
	paused    bool       // by Pause
	drives    []*Drive
	saved     *store.Version
	departed  bool
	dismissed bool // QEMU was ended on purpose
}

// Prepare loads what the session's version needs to run, above all its saved
// memory. It needs no cache, so it can run while one is being set up.
//
// After a *ResumeError it may be called again with Config.ColdBoot, and after
// store.ErrFull with Config.NoReserve.
func Prepare(ctx context.Context, s *session.Session, config Config) (*Guest, error) {
	return prepare(ctx, s, config, s.Version().State)
}

func prepare(ctx context.Context, s *session.Session, config Config, state store.State) (*Guest, error) {
	if _, err := (qemu.Jail{Root: config.Root}).Find(); err != nil {
		return nil, err
	}
	g := &Guest{session: s, config: config, clockWrong: make(chan struct{}, 1)}
	if err := g.load(ctx, state); err != nil {
		return nil, errors.Join(err, g.Close())
	}
	return g, nil
}

func (g *Guest) load(ctx context.Context, state store.State) (err error) {
	if g.plan, err = thisHost(g.config).plan(state, g.config); err != nil {
		return err
	}
	if err := g.reserve(); err != nil {
		return err
	}
	if err := g.loadFirmware(ctx, state); err != nil {
		return err
	}
	if !g.plan.resume {
		g.ram, err = loadImage(ctx, g.session.Store(), "memory", store.Image{Size: g.plan.hardware.Memory}, nil)
		return err
	}
	if g.devices, err = loadImage(ctx, g.session.Store(), "devices", state.Suspended.Devices, nil); err == nil {
		g.ram, err = loadImage(ctx, g.session.Store(), "memory", state.Suspended.Memory, g.config.Progress)
	}
	if errors.Is(err, store.ErrDamaged) {
		return &ResumeError{Cause: err.Error()}
	}
	return err
}

// reserve keeps room for memory that is full and does not compress.
func (g *Guest) reserve() error {
	if g.session.Writer() == nil || g.config.NoReserve {
		return nil
	}
	const devices = 40 * bytesize.MiB // mostly the graphics card's memory
	memory := g.plan.hardware.Memory
	return g.session.Reserve(memory + memory/128 + devices)
}

// InsertCD puts an ISO image, or the disc in a drive, into the guest's CD
// drive. It must come before Start. A guest that boots then starts from the
// CD once, and from its disk when it restarts.
func (g *Guest) InsertCD(path string) error {
	if g.qemu != nil || g.cdrom != nil {
		return errors.New("a CD can be inserted only once, before the guest starts")
	}
	file, err := os.Open(path)
	if err != nil {
		return fmt.Errorf("opening the CD: %w", err)
	}
	if _, err := file.ReadAt(make([]byte, 2048), 0); err != nil {
		return errors.Join(fmt.Errorf("%s is not a CD image: reading its first sector: %w", path, err), file.Close())
	}
	g.cdrom = file
	return nil
}

// Resumes reports whether the guest continues from saved memory, instead of booting.
func (g *Guest) Resumes() bool { return g.plan.resume }

// Emulated reports whether the guest's CPU is emulated, which is many times slower than KVM.
func (g *Guest) Emulated() bool { return !g.plan.kvm }

// Done is closed when the started guest no longer runs: it was suspended,
// powered itself off, or QEMU failed. In the last two cases Suspend must follow.
func (g *Guest) Done() <-chan struct{} { return g.qemu.Done() }

// Err says why QEMU failed. It is nil while the guest runs, and if it was suspended or powered itself off.
func (g *Guest) Err() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.ended() || g.qemu.PoweredOff() || g.dismissed {
		return nil
	}
	return g.qemu.Failure()
}

// Restarted reports whether Config.EndOnRestart has ended the guest.
func (g *Guest) Restarted() bool { return g.ended() && g.qemu.Restarted() }

func (g *Guest) ended() bool { return wait.Closed(g.qemu.Done()) }

// Pid returns the process number of the started guest's QEMU.
func (g *Guest) Pid() int { return g.qemu.Pid() }

// SerialInput types on the started guest's first serial port.
func (g *Guest) SerialInput() io.Writer { return g.serial }

// Close ends QEMU and frees the guest's memory. Unless Suspend has succeeded,
// the guest loses its power, and the store has its last checkpoint.
func (g *Guest) Close() error {
	g.stop()
	closeAll(g.ram, g.devices, g.cdrom)
	// What is beside the disk stays open for the checkpoints of the session, which outlives the guest.
	return os.RemoveAll(g.dir)
}

// stop ends QEMU and all that serves it.
func (g *Guest) stop() {
	if g.qemu != nil {
		g.qemu.Kill()
	}
	g.helpers.Wait()
	closeAll(g.serial, g.agent)
}

// closeAll closes files whose writes cannot fail late. Some may be nil or closed.
func closeAll(files ...*os.File) {
	for _, file := range files {
		_ = file.Close()
	}
}
