// Package borrow scans the PC's disks, asks for consent, and gives the session its cache.
package borrow

import (
	"context"
	"fmt"
	"log"
	"math"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/transpart/transpart/devmapper"
	"github.com/transpart/transpart/freeblocks"
	"github.com/transpart/transpart/initramfs/internal/task"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/settings"
	"github.com/transpart/transpart/isr/lab"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

const minRAMCache = 64 * bytesize.MiB

// Host is the borrowed PC.
type Host interface {
	// Scan holds the disks until Close or the next Scan.
	Scan(context.Context, freeblocks.Options) (freeblocks.Report, []freeblocks.Disk, error)
	// HasNewDisk reports whether one has appeared since then.
	HasNewDisk() bool
	Lend(context.Context, freeblocks.Report, devmapper.Options) (_ *devmapper.Device, release func() error, _ error)
	SetClock(time.Time) error
	Close()
}

// Lender is the step.
type Lender struct {
	UI       ui.UI
	Undo     *task.Undo
	Host     Host
	Settings settings.Settings
	// Folder is where the cache is to be, and Spare is SpareMemory.
	Folder string
	Spare  int64
	// Lent is the zero value until space has been borrowed.
	Lent devmapper.Device

	scan   *task.Task // the rest is its result
	report freeblocks.Report
	disks  []freeblocks.Disk
	err    error
}

// Scan starts to read the disks, unless the settings rule borrowing out. It replaces any scan before it.
func (l *Lender) Scan(ctx context.Context) {
	if l.Settings.Consent == settings.Never {
		return
	}
	if l.scan != nil {
		l.scan.Stop()
	} else {
		l.Undo.Later(func() error {
			l.scan.Stop()
			l.Host.Close()
			return nil
		})
	}
	options := freeblocks.Options{MinExtent: l.Settings.MinExtent, MaxExtents: l.Settings.MaxExtents}
	l.scan = new(task.Start(ctx, func(ctx context.Context) { l.report, l.disks, l.err = l.Host.Scan(ctx, options) }))
}

// Borrow returns the cache for a guest: on the PC's free space if it lends some and
// the user agrees, and otherwise in RAM. The zero state is a guest that is yet to come.
func (l *Lender) Borrow(ctx context.Context, state store.State) (session.Cache, error) {
	if l.Settings.Consent != settings.Never {
		if err := l.borrow(ctx, state.Disk.Size); err != nil || l.Lent.Path != "" {
			return session.Cache{Dir: l.Folder}, err
		}
	}
	limit := int64(minRAMCache)
	if state.Disk.Size > 0 { // half of what the guest leaves, since there is no swap to fall back on
		limit = max(limit, (l.Spare+minRAMCache-state.Machine.Memory)/2)
	}
	return session.Cache{Dir: l.Folder, Limit: limit}, os.MkdirAll(l.Folder, 0o700)
}

func (l *Lender) borrow(ctx context.Context, diskSize int64) error {
	l.UI.Show(dialog.Page{ID: dialog.Scanning, Title: "Looking at this PC's disks", Text: []string{"They are only being read."}})
	<-l.scan.Done
	if l.correctClock(); l.err != nil {
		return l.doWithout(ctx, nil, ui.Sentence(l.err), "Another PC may do better.")
	}
	if cause, remedy := whyNothing(l.report, l.Settings.MinSize); cause != "" {
		return l.doWithout(ctx, volumeRows(l.report, false), cause, remedy)
	}
	rest, warm := l.setWarmAside()
	report := rest.Trim(l.disks, l.wanted(diskSize))
	if l.Settings.Consent == settings.Ask {
		if answer, err := l.UI.Ask(ctx, consentPage(report, l.origin())); answer != dialog.Borrow {
			return err
		}
	}
	if l.Host.HasNewDisk() { // it may hold a sleeping system
		l.Scan(ctx)
		return l.borrow(ctx, diskSize)
	}
	l.UI.Show(dialog.Page{ID: dialog.Borrowing, Title: "Borrowing " + bytesize.Size(report.TotalBytes).String()})
	device, release, err := l.Host.Lend(ctx, report, devmapper.Options{MinSize: l.Settings.MinSize, Swap: l.Settings.Swap, Mount: l.Folder, Warm: warm})
	if err != nil {
		log.Printf("borrowing: %v", err)
		return l.doWithout(ctx, nil, ui.Sentence(err), "Another PC may do better.")
	}
	l.Lent = *device
	l.Undo.Last(release)
	return nil
}

// correctClock undoes the kernel's belief that the hardware clock runs in UTC:
// Windows keeps it in local time. The guest's clock is set from ours.
func (l *Lender) correctClock() {
	windows := slices.ContainsFunc(l.report.Volumes, func(v freeblocks.Volume) bool { return v.Type == "ntfs" || v.Type == "bitlocker" })
	if !windows || l.Settings.TimeZone == "" {
		return
	}
	zone, err := time.LoadLocation(l.Settings.TimeZone)
	if t := time.Now().UTC(); err == nil {
		err = l.Host.SetClock(time.Date(t.Year(), t.Month(), t.Day(), t.Hour(), t.Minute(), t.Second(), t.Nanosecond(), zone))
	}
	if err != nil {
		log.Printf("correcting the clock: %v", err)
	}
	l.Settings.TimeZone = "" // a second scan must not shift it again
}

// setWarmAside divides the free space. Like all that is borrowed, the warm part
// is only what this scan has found free, whatever earlier sessions left where.
func (l *Lender) setWarmAside() (rest freeblocks.Report, warm []freeblocks.Extent) {
	size := min(l.Settings.Kiosk.Warm, l.report.TotalBytes/2)
	rest, warm = devmapper.SetWarmAside(l.report, l.disks, size, lab.SegmentSize)
	if lacking := l.Settings.MinSize - rest.TotalBytes; lacking > 0 { // the session comes first
		return devmapper.SetWarmAside(l.report, l.disks, size-2*lacking, lab.SegmentSize)
	}
	return rest, warm
}

// wanted is all that the session can use: swap, and a cache that holds the
// whole disk and what a checkpoint keeps of it, with the ext4's overhead.
func (l *Lender) wanted(disk int64) int64 {
	if disk == 0 { // a guest of any size may come
		return math.MaxInt64
	}
	cache := disk + disk/4 + min(disk, 4*bytesize.GiB)
	// Swap gets a quarter of the device at most.
	return max(l.Settings.MinSize, cache+min(l.Settings.Swap, cache/3)) + bytesize.MiB
}

// origin is where the guest's disk comes from, in words for a page.
func (l *Lender) origin() string {
	if l.Settings.Kiosk.Discards() {
		return "the server"
	}
	return "the stick"
}

func (l *Lender) doWithout(ctx context.Context, rows []dialog.Row, cause, remedy string) error {
	_, err := l.UI.Decide(ctx, dialog.Page{
		ID: dialog.NothingToLend, Tone: dialog.Warning, Title: "This PC has nothing to lend", Rows: rows,
		Text:    []string{cause + " " + remedy, "You can work straight from " + l.origin() + " instead. That is slower, and writes nothing to this PC."},
		Choices: []dialog.Choice{{Key: dialog.OK, Label: "Work from " + l.origin()}},
	})
	return err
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
