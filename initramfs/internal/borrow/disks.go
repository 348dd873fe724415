package borrow

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/devmapper"
	"github.com/transpart/transpart/freeblocks"
	"github.com/transpart/transpart/initramfs/internal/drivers"
	"github.com/transpart/transpart/initramfs/internal/medium"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/disk/hostdisk"
)

// Disks is the Host that the appliance runs on.
type Disks struct {
	Drivers *drivers.Loader
	Stick   *medium.Stick

	seen []medium.Drive // at the latest scan
	host *hostdisk.Host
}

// Scan implements Host.
func (d *Disks) Scan(ctx context.Context, options freeblocks.Options) (report freeblocks.Report, _ []freeblocks.Disk, err error) {
	d.Close()
	if err := errors.Join(d.mountFirmwareVariables(), d.Drivers.Settle(ctx, drivers.DiskTime)); err != nil {
		return report, nil, err
	}
	// Loading these now saves the kernel asking for them one by one.
	if err := d.Drivers.Load("dm_crypt", "dm_mirror", "xts"); err != nil {
		return report, nil, err
	}
	d.seen = d.Stick.Others()
	if undriven := drivers.UndrivenControllers(os.DirFS("/sys")); len(undriven) > 0 {
		return report, nil, fmt.Errorf("the stick has no driver for a disk controller of this PC (%s), so a sleeping system behind it would go unnoticed",
			strings.Join(undriven, ", "))
	}
	var exclude []string
	if stick, err := d.Stick.Find(); err == nil {
		exclude = append(exclude, stick.Path())
	}
	if d.host, err = hostdisk.Discover(exclude...); err != nil {
		return report, nil, err
	}
	report, err = d.host.Scan(ctx, options)
	log.Printf("scanned %d volumes", len(report.Volumes))
	return report, d.host.Disks(), err
}

// mountFirmwareVariables lets the scan see that systemd has hibernated. They are the owner's, so read-only.
func (d *Disks) mountFirmwareVariables() error {
	const dir = "/sys/firmware/efi/efivars"
	if _, err := os.Stat(dir); errors.Is(err, os.ErrNotExist) {
		return nil
	}
	if err := d.Drivers.Load("efivarfs"); err != nil {
		return err
	}
	if err := unix.Mount("efivarfs", dir, "efivarfs", unix.MS_RDONLY, ""); err != nil && !errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("reading the firmware's variables: %w", err)
	}
	return nil
}

// HasNewDisk implements Host.
func (d *Disks) HasNewDisk() bool {
	return slices.ContainsFunc(d.Stick.Others(), func(drive medium.Drive) bool { return !slices.Contains(d.seen, drive) })
}

// Lend implements Host.
func (d *Disks) Lend(ctx context.Context, report freeblocks.Report, options devmapper.Options) (*devmapper.Device, func() error, error) {
	options.Hold, options.Handover = d.host.Handover(report.Extents, options.Warm)
	device, err := devmapper.Borrow(ctx, report, options)
	return device, device.Release, err
}

// SetClock implements Host. The hardware clock is the owner's, and is not written.
func (*Disks) SetClock(to time.Time) error {
	now := unix.NsecToTimeval(to.UnixNano())
	return unix.Settimeofday(&now)
}

// Close implements Host.
func (d *Disks) Close() {
	if d.host != nil {
		d.host.Close()
		d.host = nil
	}
}

// SpareMemory is the most that a guest can have beside the system, QEMU and the least cache.
func SpareMemory() int64 {
	const system = 400 * bytesize.MiB
	var info unix.Sysinfo_t
	_ = unix.Sysinfo(&info) // it fails only on a bad pointer
	total := int64(info.Totalram) * int64(info.Unit)
	return max(1, total-total/50-system-minRAMCache)
}
