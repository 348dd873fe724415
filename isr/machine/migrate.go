package machine

import (
	"context"
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

// ErrDeparted is what Suspend returns for a guest that has moved to another PC.
var ErrDeparted = errors.New("the guest has moved to another PC")

// Running describes the started guest for PrepareArrival on another PC. It names no image.
func (g *Guest) Running() store.State {
	return store.State{
		Machine:   g.plan.settings,
		Suspended: &store.Suspended{Machine: g.plan.hardware, Accelerator: g.plan.accelerator(), QEMU: g.qemu.Version()},
	}
}

// Departure is a guest that is paused on its way to another PC. It can be
// neither suspended nor continued until Stay or Leave, of which exactly one must be called.
type Departure struct{ guest *Guest }

// Depart copies the memory of the running guest into a connected socket, at
// the pace of its reader. It returns when little is left, with the guest
// paused and its disk idle. After an error the guest runs on.
func (g *Guest) Depart(ctx context.Context, socket *os.File) (*Departure, error) {
	g.mu.Lock()
	d := &Departure{g}
	err := g.unplugAll(ctx)
	if err == nil {
		err = g.qemu.Send(ctx, socket)
	}
	if err != nil {
		return nil, errors.Join(err, d.Stay(context.WithoutCancel(ctx)))
	}
	return d, nil
}

// Finish sends the rest of the memory, and the devices. The guest stays paused.
func (d *Departure) Finish(ctx context.Context) error { return d.guest.qemu.FinishSend(ctx) }

// Stay lets the guest run on here. The other PC must never run it.
func (d *Departure) Stay(ctx context.Context) error {
	defer d.guest.mu.Unlock()
	return d.guest.thaw(ctx)
}

// Leave ends the guest here for good. The session still serves its disk.
func (d *Departure) Leave() {
	g := d.guest
	defer g.mu.Unlock()
	g.departed, g.dismissed = true, true
	g.qemu.Kill()
}

// PrepareArrival is Prepare for a guest that comes from another PC, whose
// Running gave the state. A *ResumeError says why it cannot run here.
func PrepareArrival(ctx context.Context, s *session.Session, running store.State, config Config) (*Guest, error) {
	if running.Suspended == nil {
		return nil, errors.New("the other PC described no running guest")
	}
	// Memory and UEFI's variables come with the stream, into empty files.
	hardware := running.Suspended.Machine
	config.ColdBoot = false
	return prepare(ctx, s, config, store.State{
		Machine:   running.Machine,
		Suspended: &store.Suspended{Machine: hardware, Accelerator: running.Suspended.Accelerator, Memory: store.Image{Size: hardware.Memory}},
	})
}

// Arrive is Start for such a guest. It reads what Depart and Finish send from a
// connected socket, and returns when all of it is here, with the guest paused.
// QEMU reads the disk's first sector as it starts.
func (g *Guest) Arrive(ctx context.Context, cache session.Cache, socket *os.File) error {
	if err := g.serve(ctx, cache); err != nil {
		return err
	}
	if err := g.launch(ctx, true); err != nil {
		return err
	}
	return g.qemu.Receive(ctx, socket)
}

// TakeOver lets a guest that has arrived run. From then on it is a started guest.
func (g *Guest) TakeOver(ctx context.Context) error { return g.run(ctx) }

// MemoryInUse returns how much of its memory the started guest has touched, which is about what Depart sends.
func (g *Guest) MemoryInUse() int64 {
	var info unix.Stat_t
	if unix.Fstat(int(g.ram.Fd()), &info) != nil {
		return g.plan.hardware.Memory
	}
	return info.Blocks * 512
}
