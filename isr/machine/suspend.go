package machine

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/transpart/transpart/isr/store"
)

// Suspend saves the guest as one version, and ends QEMU once that is durable.
// The version's Cause tells what was saved: Suspend has memory and devices;
// PoweredOff, and Recovered after a failure of QEMU, have the disk alone. A
// session that discards its changes saves nothing, and gives the version that it opened.
//
// After an error nothing is lost: a guest that ran goes on running, and
// Suspend may be called again. After a success it returns the same version.
func (g *Guest) Suspend(ctx context.Context) (store.Version, error) { return g.finish(ctx, true) }

// SaveDisk is Suspend without the memory, for when that does not fit. To the
// guest it is a power cut, so a shutdown is better where it is possible.
func (g *Guest) SaveDisk(ctx context.Context) (store.Version, error) { return g.finish(ctx, false) }

func (g *Guest) finish(ctx context.Context, withMemory bool) (store.Version, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.saved != nil {
		return *g.saved, nil
	}
	if g.departed {
		return store.Version{}, ErrDeparted
	}
	version, err := g.save(ctx, withMemory)
	if err != nil {
		return store.Version{}, errors.Join(err, g.thaw(context.WithoutCancel(ctx)))
	}
	g.dismissed = !g.ended()
	g.qemu.Kill()
	g.saved = &version
	return version, nil
}

func (g *Guest) save(ctx context.Context, withMemory bool) (store.Version, error) {
	if g.session.Writer() == nil {
		return g.session.Version(), nil
	}
	var devices *os.File
	if withMemory {
		var err error
		if devices, err = fileInRAM("devices", nil); err != nil {
			return store.Version{}, err
		}
		defer devices.Close()
	}

	cause := store.Suspend
	switch err := g.freeze(ctx, devices); {
	case err != nil && !g.ended():
		return store.Version{}, fmt.Errorf("stopping the guest: %w", err)
	case err != nil && !g.qemu.PoweredOff():
		cause = store.Recovered
	case err != nil || !withMemory:
		cause = store.PoweredOff
	}
	version, _, err := g.session.Save(ctx, cause, func(ctx context.Context, state *store.State) error {
		state.Suspended = nil
		if cause != store.Suspend {
			return nil
		}
		return g.addMemory(ctx, state, devices)
	})
	return version, err
}

// freeze stops the guest, so that its disk, its memory and the state that goes to devices are of one instant.
// Without devices it asks no more of QEMU than to stop: they may be why a suspend has failed.
func (g *Guest) freeze(ctx context.Context, devices *os.File) error {
	if devices == nil {
		return g.qemu.Pause(ctx)
	}
	if err := g.unplugAll(ctx); err != nil {
		return err
	}
	if err := g.qemu.Pause(ctx); err != nil {
		return err
	}
	return g.qemu.SaveDevices(ctx, devices)
}

// thaw undoes freeze. Even a paused guest runs for a moment, since QEMU saves it only once otherwise.
func (g *Guest) thaw(ctx context.Context) error {
	if g.ended() {
		return nil
	}
	if err := errors.Join(g.qemu.CancelMigration(ctx), g.qemu.Continue(ctx)); err != nil {
		return err
	}
	if g.paused {
		return g.qemu.Pause(ctx)
	}
	g.setClock()
	return nil
}

func (g *Guest) addMemory(ctx context.Context, state *store.State, devices *os.File) (err error) {
	suspended := g.Running().Suspended
	if suspended.Devices, err = saveImage(ctx, g.session.Writer(), devices, nil); err != nil {
		return fmt.Errorf("saving the guest's devices: %w", err)
	}
	if suspended.Memory, err = saveImage(ctx, g.session.Writer(), g.ram, g.config.Progress); err != nil {
		return fmt.Errorf("saving the guest's memory: %w", err)
	}
	state.Suspended = suspended
	return nil
}
