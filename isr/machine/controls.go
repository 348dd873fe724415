package machine

import (
	"context"
	"fmt"
	"os"
	"slices"

	"github.com/transpart/transpart/isr/internal/qemu"
)

// Pause stops the guest's CPUs and its clock until Continue. A paused guest can be suspended.
func (g *Guest) Pause(ctx context.Context) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.paused = true
	return g.qemu.Pause(ctx)
}

// Continue ends a Pause.
func (g *Guest) Continue(ctx context.Context) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.paused = false
	if err := g.qemu.Continue(ctx); err != nil {
		return err
	}
	g.setClock()
	return nil
}

// PressPowerButton asks the guest's system to shut down. Done tells when it has.
func (g *Guest) PressPowerButton(ctx context.Context) error { return g.qemu.PressPowerButton(ctx) }

// Drive is a USB drive that the guest was given.
type Drive struct {
	guest *Guest
	file  *os.File
	id    qemu.Drive
}

// Plug shows the guest a block device or an image as a USB drive. The caller
// opens it, for reading alone if readOnly, and closes it after Unplug or
// Suspend, which unplugs all drives. QEMU gets no right to any other device.
func (g *Guest) Plug(ctx context.Context, file *os.File, readOnly bool) (*Drive, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	id, err := g.qemu.Plug(ctx, file, readOnly)
	if err != nil {
		return nil, fmt.Errorf("handing %s to the guest: %w", file.Name(), err)
	}
	drive := &Drive{g, file, id}
	g.drives = append(g.drives, drive)
	return drive, nil
}

// Unplug takes the drive from the guest and flushes it. As with a real one, what
// the guest has not yet written is lost, so its user should eject it there first.
func (d *Drive) Unplug(ctx context.Context) error {
	d.guest.mu.Lock()
	defer d.guest.mu.Unlock()
	return d.unplug(ctx)
}

func (d *Drive) unplug(ctx context.Context) error {
	g := d.guest
	i := slices.Index(g.drives, d)
	if i < 0 {
		return nil
	}
	if err := g.qemu.Unplug(ctx, d.id); err != nil && !g.ended() {
		return fmt.Errorf("taking %s from the guest: %w", d.file.Name(), err)
	}
	g.drives = slices.Delete(g.drives, i, i+1)
	return d.file.Sync()
}

func (g *Guest) unplugAll(ctx context.Context) error {
	for _, drive := range slices.Clone(g.drives) {
		err := drive.unplug(ctx)
		if slices.Contains(g.drives, drive) {
			return err
		}
		// A drive that was pulled out must not keep the guest from being saved.
		if err != nil {
			g.config.notice(fmt.Sprintf("The guest's last writes may not have reached its USB drive: %v.", err))
		}
	}
	return nil
}
