package machine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/klauspost/cpuid/v2"

	"github.com/transpart/transpart/isr/internal/qemu"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

// Start has the session serve its disk from cache, and boots or resumes the
// guest on it. ctx bounds only the start.
//
// If QEMU turns the saved state down, the error is a *ResumeError, and StartCold may follow.
func (g *Guest) Start(ctx context.Context, cache session.Cache) error {
	if err := g.serve(ctx, cache); err != nil {
		return err
	}
	if err := g.launch(ctx, g.plan.resume); err != nil {
		return err
	}
	if g.plan.resume {
		err := g.qemu.LoadDevices(ctx, g.devices)
		closeAll(g.devices)
		if err != nil {
			g.stop()
			if ctx.Err() != nil {
				return ctx.Err()
			}
			return &ResumeError{Cause: fmt.Sprintf("QEMU %s turned down the state that QEMU %s saved. %v",
				g.qemu.Version(), g.session.Version().Suspended.QEMU, err)}
		}
	}
	return g.run(ctx)
}

// StartCold is Start for a guest that turned out not to resume: it boots from the disk.
func (g *Guest) StartCold(ctx context.Context, cache session.Cache) error {
	if g.qemu != nil && !g.ended() {
		return errors.New("the guest has started already")
	}
	closeAll(g.ram, g.devices)
	for _, b := range g.beside {
		closeAll(b.file)
	}
	g.beside, g.config.ColdBoot = nil, true
	if err := g.load(ctx, g.session.Version().State); err != nil {
		return err
	}
	return g.Start(ctx, cache)
}

func (g *Guest) diskSocket() string { return filepath.Join(g.dir, "disk") }

func (g *Guest) serve(ctx context.Context, cache session.Cache) (err error) {
	if g.serving {
		return nil
	}
	if g.dir == "" {
		if g.dir, err = os.MkdirTemp("", "transpart"); err != nil {
			return err
		}
	}
	start := session.Boot
	if g.plan.resume {
		start = session.Resume
	}
	err = g.session.Serve(ctx, cache, g.diskSocket(), start)
	if g.serving = err == nil; g.serving {
		g.session.Disk().PromiseNothing()
	}
	return err
}

// launch starts QEMU, with the guest paused.
func (g *Guest) launch(ctx context.Context, incoming bool) (err error) {
	hardware := g.plan.hardware
	spec := qemu.Spec{
		Name: g.session.Version().Name, Type: hardware.Type, CPU: qemuCPU(hardware.CPU), CPUs: hardware.CPUs,
		Memory: hardware.Memory, SATA: hardware.SATA, KVM: g.plan.kvm, Incoming: incoming,
		RAM: g.ram, Variables: g.variables, CDROM: g.cdrom,
		Window: g.config.Display != NoDisplay, FullScreen: g.config.Display == FullScreen,
		Width: g.config.Width, Height: g.config.Height, Audio: string(g.config.Sound), NAT: g.config.NAT,
		EndOnRestart: g.config.EndOnRestart,
	}
	if hardware.Firmware == store.UEFI {
		spec.UEFI = g.uefi
		// A PC that QEMU emulates aborts when its own guest writes CR8 with an interrupt
		// pending, as UEFI does. Without its interrupt controllers, KVM traps those writes.
		spec.OwnInterrupts = cpuid.CPU.HypervisorVendorID == cpuid.QEMU
	}
	jail, err := g.config.jail()
	if err != nil {
		return err
	}
	// Once QEMU has the only copies, its end is the end of these connections.
	defer func() { closeAll(spec.Disk, spec.Serial, spec.Agent, jail.XAuthority) }()
	var errDisk, errSerial, errAgent error
	spec.Disk, errDisk = dial(g.diskSocket())
	g.serial, spec.Serial, errSerial = qemu.SocketPair()
	g.agent, spec.Agent, errAgent = qemu.SocketPair()
	if err := errors.Join(errDisk, errSerial, errAgent); err != nil {
		return err
	}
	if g.qemu, err = qemu.Start(ctx, spec, jail, g.dir); err != nil {
		return fmt.Errorf("starting the guest: %w", err)
	}
	return nil
}

func dial(socket string) (*os.File, error) {
	connection, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: socket})
	if err != nil {
		return nil, err
	}
	defer connection.Close()
	return connection.File()
}

// run lets the paused guest go.
func (g *Guest) run(ctx context.Context) error {
	// The cable's state comes with a saved guest, and is that of the last PC.
	err := g.qemu.SetLink(ctx, g.config.NAT)
	if err == nil && g.cdrom != nil {
		err = g.qemu.PreferDisk(ctx)
	}
	if err == nil {
		// From here on the guest may change its disk, and must be saved.
		err = g.qemu.Continue(context.WithoutCancel(ctx))
	}
	if err != nil {
		g.stop()
		return fmt.Errorf("starting the guest: %w", err)
	}
	g.session.Amend(g.amend)
	for _, text := range g.plan.notices {
		g.config.notice(text)
	}
	g.helpers.Go(g.copySerial)
	g.helpers.Go(g.retryWrites)
	g.helpers.Go(g.keepClock)
	if g.plan.resume {
		g.setClock()
	}
	return nil
}

// setClock has the guest's agent told the time. A guest without one finds it in the hardware clock.
func (g *Guest) setClock() {
	select {
	case g.clockWrong <- struct{}{}:
	default:
	}
}

func (g *Guest) keepClock() {
	for {
		select {
		case <-g.qemu.Done():
			return
		case <-g.clockWrong:
			_ = qemu.SetClock(g.agent) // fails only if QEMU has ended
		}
	}
}

// copySerial passes the guest's output on. A reader who has left must not stall the guest.
func (g *Guest) copySerial() {
	if g.config.Serial != nil {
		_, _ = io.Copy(g.config.Serial, g.serial)
	}
	_, _ = io.Copy(io.Discard, g.serial)
}

// retryWrites wakes a guest that QEMU paused so that it would not see a write fail for lack of space.
func (g *Guest) retryWrites() {
	var told time.Time
	for {
		select {
		case <-g.qemu.Done():
			return
		case <-g.qemu.DiskFull():
		}
		if time.Since(told) > time.Minute {
			told = time.Now()
			g.config.notice("The guest waits, since there is no room for what it writes. Free some space, and it goes on.")
		}
		select {
		case <-g.qemu.Done():
			return
		case <-time.After(time.Second):
		}
		g.mu.Lock()
		if !g.paused {
			_ = g.qemu.Continue(context.Background()) // fails only if QEMU has ended
		}
		g.mu.Unlock()
	}
}
