package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"math"
	"os"
	"path"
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
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/settings"
	"github.com/transpart/transpart/isr/session"
)

const (
	cacheFolder = "/run/cache"
	// settleTime is how long no disk must have appeared before the scan starts.
	settleTime = 2 * time.Second
)

// survey is what a scan found.
type survey struct {
	drives []medium.Drive // all but the stick
	host   *hostdisk.Host
	report freeblocks.Report
}

func (a *appliance) startScan(ctx context.Context) *task[survey] {
	scan := start(ctx, a.scan)
	a.later(func() error {
		if found, _ := scan.stop(); found.host != nil {
			found.host.Close()
		}
		return nil
	})
	return scan
}

func (a *appliance) otherDrives() []medium.Drive {
	stick, _ := a.stick.Find() // one that is pulled out is not among the drives either
	return slices.DeleteFunc(medium.Drives(), func(drive medium.Drive) bool { return drive == stick })
}

func (a *appliance) scan(ctx context.Context) (found survey, err error) {
	if a.settings.Consent == settings.Never {
		return survey{}, nil
	}
	if err := errors.Join(a.mountFirmwareVariables(), a.drivers.Settle(ctx, settleTime)); err != nil {
		return survey{}, err
	}
	// Loading these now saves the kernel asking for them one by one.
	if err := a.drivers.Load("dm_crypt", "dm_mirror", "xts"); err != nil {
		return survey{}, err
	}
	found.drives = a.otherDrives()
	if undriven := drivers.UndrivenControllers(os.DirFS("/sys")); len(undriven) > 0 {
		return found, fmt.Errorf("the stick has no driver for a disk controller of this PC (%s), so a sleeping system behind it would go unnoticed",
			strings.Join(undriven, ", "))
	}
	var exclude []string
	if stick, err := a.stick.Find(); err == nil {
		exclude = append(exclude, stick.Path())
	}
	if found.host, err = hostdisk.Discover(exclude...); err != nil {
		return found, err
	}
	found.report, err = found.host.Scan(ctx, freeblocks.Options{MinExtent: a.settings.MinExtent, MaxExtents: a.settings.MaxExtents})
	log.Printf("scanned %d volumes", len(found.report.Volumes))
	return found, err
}

// mountFirmwareVariables lets the scan see that systemd has hibernated. They are the owner's, so read-only.
func (a *appliance) mountFirmwareVariables() error {
	const dir = "/sys/firmware/efi/efivars"
	if _, err := os.Stat(dir); errors.Is(err, os.ErrNotExist) {
		return nil
	}
	if err := a.drivers.Load("efivarfs"); err != nil {
		return err
	}
	if err := unix.Mount("efivarfs", dir, "efivarfs", unix.MS_RDONLY, ""); err != nil && !errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("reading the firmware's variables: %w", err)
	}
	return nil
}

// borrow returns the cache: on the PC's free space if it lends some and the user agrees, and otherwise in RAM.
func (a *appliance) borrow(ctx context.Context, scan *task[survey]) (session.Cache, error) {
	if a.settings.Consent == settings.Never {
		return a.cacheInRAM()
	}
	a.dialog.Show(dialog.Page{ID: dialog.Scanning, Title: "Looking at this PC's disks", Text: []string{"They are only being read."}})
	found, err := scan.wait()
	a.correctClock(found.report)
	if err != nil {
		return a.doWithout(ctx, nil, sentence(err), "Another PC may do better.")
	}
	if cause, remedy := whyNothing(found.report, a.settings.MinSize); cause != "" {
		return a.doWithout(ctx, volumeRows(found.report, false), cause, remedy)
	}
	rest, warm := a.setWarmAside(found)
	report := rest.Trim(found.host.Disks(), a.wanted())
	if a.settings.Consent == settings.Ask {
		answer, err := a.dialog.Ask(ctx, consentPage(report, a.origin()))
		if err != nil {
			return session.Cache{}, err
		}
		if answer != dialog.Borrow {
			return a.cacheInRAM()
		}
	}
	// A disk that has appeared since the scan may hold a sleeping system.
	if slices.ContainsFunc(a.otherDrives(), func(drive medium.Drive) bool { return !slices.Contains(found.drives, drive) }) {
		found.host.Close()
		return a.borrow(ctx, a.startScan(ctx))
	}
	a.dialog.Show(dialog.Page{ID: dialog.Borrowing, Title: "Borrowing " + bytesize.Size(report.TotalBytes).String()})
	options := devmapper.Options{MinSize: a.settings.MinSize, Swap: a.settings.Swap, Mount: cacheFolder, Warm: warm}
	options.Hold, options.Handover = found.host.Handover(report.Extents, warm)
	device, err := devmapper.Borrow(ctx, report, options)
	if err != nil {
		log.Printf("borrowing: %v", err)
		return a.doWithout(ctx, nil, sentence(err), "Another PC may do better.")
	}
	a.borrowed, a.warm = report.TotalBytes, warmDevice{device.WarmPath, device.WarmSize}
	a.releaseLast(device.Release)
	return session.Cache{Dir: cacheFolder}, nil
}

// releaseLast is later for what the session, though opened before it, goes on using.
func (a *appliance) releaseLast(undo func() error) { a.undo = slices.Insert(a.undo, 0, undo) }

// wanted is all that the session can use: swap, and a cache that holds the
// whole disk and what a checkpoint keeps of it, with the ext4's overhead.
func (a *appliance) wanted() int64 {
	if a.session == nil { // a guest of any size may come
		return math.MaxInt64
	}
	disk := a.session.Version().Disk.Size
	cache := disk + disk/4 + min(disk, 4*bytesize.GiB)
	// Swap gets a quarter of the device at most.
	return max(a.settings.MinSize, cache+min(a.settings.Swap, cache/3)) + bytesize.MiB
}

func (a *appliance) doWithout(ctx context.Context, rows []dialog.Row, cause, remedy string) (session.Cache, error) {
	_, err := a.decide(ctx, dialog.Page{
		ID: dialog.NothingToLend, Tone: dialog.Warning, Title: "This PC has nothing to lend", Rows: rows,
		Text:    []string{cause + " " + remedy, "You can work straight from " + a.origin() + " instead. That is slower, and writes nothing to this PC."},
		Choices: []dialog.Choice{{Key: dialog.OK, Label: "Work from " + a.origin()}},
	})
	if err != nil {
		return session.Cache{}, err
	}
	return a.cacheInRAM()
}

// whyNothing is empty for a PC that lends enough.
func whyNothing(report freeblocks.Report, needed int64) (cause, remedy string) {
	refused := slices.ContainsFunc(report.Volumes, func(v freeblocks.Volume) bool {
		return v.Verdict == freeblocks.Refuse && v.Size >= needed
	})
	switch {
	case report.Veto != nil:
		return report.Veto.Message, "That gives you full speed next time."
	case report.TotalBytes >= needed:
		return "", ""
	case len(report.Volumes) == 0:
		return "No disk was found in it.", "For full speed, use a PC with a disk."
	case report.TotalBytes == 0 && refused:
		return "None of its volumes can lend safely.", "For full speed next time, do as the list says."
	}
	return fmt.Sprintf("It can lend %s, and %s is needed.", bytesize.Size(report.TotalBytes), bytesize.Size(needed)),
		"For full speed next time, free some space on its disk, or lower min-size in transpart.toml."
}

func consentPage(report freeblocks.Report, origin string) dialog.Page {
	return dialog.Page{
		ID: dialog.Consent, Title: fmt.Sprintf("Borrow %s of this PC's free space?", bytesize.Size(report.TotalBytes)), Rows: volumeRows(report, true),
		Text: []string{
			"The owner's files stay as they are, and nothing of yours is left readable.",
			"Files that the owner has deleted can no longer be recovered afterwards. Ask the owner first.",
		},
		// Pressing Enter once too often must not count as consent.
		Choices: []dialog.Choice{
			{Key: dialog.Decline, Label: "No, work from " + origin + " (slower)"},
			{Key: dialog.Borrow, Label: "Yes, borrow it (full speed)"},
		},
	}
}

func volumeRows(report freeblocks.Report, lending bool) (rows []dialog.Row) {
	for _, v := range report.Volumes {
		name := path.Base(v.Disk)
		if v.Partition > 0 {
			name += fmt.Sprint(" #", v.Partition)
		}
		parts := slices.DeleteFunc([]string{name, v.Name, v.Label, v.Type, bytesize.Size(v.Size).String()}, func(s string) bool { return s == "" })
		row := dialog.Row{Name: strings.Join(parts, "  "), Summary: bytesize.Size(v.FreeBytes).String() + " free, not used"}
		switch {
		case v.Verdict == freeblocks.Refuse:
			row.Tone, row.Summary = dialog.Warning, "left alone"
			if report.Veto == nil || v.Message != report.Veto.Message {
				row.Detail = v.Message
			}
		case lending && v.LentBytes > 0:
			row.Tone, row.Summary = dialog.Good, "lends "+bytesize.Size(v.LentBytes).String()
		}
		rows = append(rows, row)
	}
	return rows
}

// cacheInRAM takes half of what the guest leaves. There is no swap to fall back on.
func (a *appliance) cacheInRAM() (session.Cache, error) {
	limit := int64(minRAMCache)
	if a.session != nil {
		limit = max(limit, (spareMemory()+minRAMCache-a.session.Version().Machine.Memory)/2)
	}
	return session.Cache{Dir: cacheFolder, Limit: limit}, os.MkdirAll(cacheFolder, 0o700)
}

const minRAMCache = 64 * bytesize.MiB

// spareMemory is the most that a guest can have beside the system, QEMU and the least cache.
func spareMemory() int64 {
	const system = 400 * bytesize.MiB
	var info unix.Sysinfo_t
	_ = unix.Sysinfo(&info) // it fails only on a bad pointer
	total := int64(info.Totalram) * int64(info.Unit)
	return max(1, total-total/50-system-minRAMCache)
}
