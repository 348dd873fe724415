package borrow_test

import (
	"cmp"
	"context"
	"errors"
	"testing"
	"time"

	"github.com/transpart/transpart/devmapper"
	"github.com/transpart/transpart/freeblocks"
	"github.com/transpart/transpart/initramfs/internal/borrow"
	"github.com/transpart/transpart/initramfs/internal/task"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/settings"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/teststep"
	"github.com/transpart/transpart/isr/store"
)

// host has one NTFS volume with 20 GiB free.
type host struct {
	veto          *freeblocks.Veto
	scanErr       error
	lendErr       error
	grows         bool // a sleeping disk appears after the first scan
	scans         int
	lent          int64
	clock         []time.Time
	closed, given bool
}

var asleep = &freeblocks.Veto{Message: "Windows is asleep."}

func (h *host) Scan(context.Context, freeblocks.Options) (freeblocks.Report, []freeblocks.Disk, error) {
	const free = 20 * bytesize.GiB
	if h.scans++; h.grows && h.scans > 1 {
		h.veto = asleep
	}
	return freeblocks.Report{
		Veto: h.veto, TotalBytes: free, Extents: []freeblocks.Extent{{Disk: "sda", Offset: bytesize.GiB, Length: free}},
		Volumes: []freeblocks.Volume{{Disk: "sda", Type: "ntfs", Size: 2 * free, FreeBytes: free, LentBytes: free, Spans: []freeblocks.Span{{Disk: "sda", Length: 2 * free}}}},
	}, []freeblocks.Disk{{Name: "sda", Size: 2 * free}}, h.scanErr
}

func (h *host) Lend(_ context.Context, report freeblocks.Report, _ devmapper.Options) (*devmapper.Device, func() error, error) {
	if h.lendErr == nil {
		h.lent = report.TotalBytes
	}
	return &devmapper.Device{Path: "mapped"}, func() error { h.given = true; return nil }, h.lendErr
}

func (h *host) SetClock(to time.Time) error { h.clock = append(h.clock, to); return nil }
func (h *host) HasNewDisk() bool            { return h.grows && h.scans == 1 }
func (h *host) Close()                      { h.closed = true }

func TestOnlyConsentBorrows(t *testing.T) {
	without := teststep.Turn{ID: dialog.NothingToLend, Say: dialog.OK}
	for name, c := range map[string]struct {
		consent settings.Consent
		host    host
		script  teststep.Script
		says    string
		scans   int
		lends   bool
		err     error
	}{
		"yes":              {script: teststep.Script{{ID: dialog.Consent, Say: dialog.Borrow}}, says: "Choices:[{Key:decline", scans: 1, lends: true},
		"no":               {script: teststep.Script{{ID: dialog.Consent, Say: dialog.Decline}}, scans: 1},
		"the power button": {script: teststep.Script{{ID: dialog.Consent, Say: teststep.Power}}, scans: 1, err: dialog.ErrPowerButton},
		"always":           {consent: settings.Always, scans: 1, lends: true},
		"never":            {consent: settings.Never},
		"a veto":           {consent: settings.Always, host: host{veto: asleep}, script: teststep.Script{without}, says: "is asleep", scans: 1},
		"a veto, and off":  {host: host{veto: asleep}, script: teststep.Script{{ID: dialog.NothingToLend, Say: dialog.PowerOff}}, scans: 1, err: ui.ErrLeft},
		"a failed scan":    {consent: settings.Always, host: host{scanErr: errors.New("no driver")}, script: teststep.Script{without}, says: "No driver.", scans: 1},
		"a failed device":  {consent: settings.Always, host: host{lendErr: errors.New("busy")}, script: teststep.Script{without}, says: "Busy.", scans: 1},
		"a late disk":      {host: host{grows: true}, script: teststep.Script{{ID: dialog.Consent, Say: dialog.Borrow}, without}, says: "is asleep", scans: 2},
	} {
		t.Run(name, func(t *testing.T) {
			person, h := teststep.NewScreen(t, c.script), &c.host
			lender := borrow.Lender{UI: ui.UI{Dialog: person.Dialog}, Undo: &task.Undo{}, Host: h, Settings: settings.Default(), Folder: t.TempDir(), Spare: 3 * bytesize.GiB}
			lender.Settings.Consent, lender.Settings.TimeZone = cmp.Or(c.consent, settings.Ask), "UTC"
			lender.Scan(t.Context())
			cache, err := lender.Borrow(testenv.Context(t), store.State{Disk: store.Image{Size: bytesize.GiB}, Machine: store.Machine{Memory: bytesize.GiB}})
			lender.Undo.Run()
			if !errors.Is(err, c.err) || h.scans != c.scans || h.closed != (c.scans > 0) || len(h.clock) != min(1, c.scans) {
				t.Errorf("%v, with the host %+v", err, h)
			}
			if (h.lent > 0) != c.lends || h.given != c.lends || h.lent > 4*bytesize.GiB {
				t.Errorf("it lent %d bytes for a disk of 1 GiB, and got them back: %v", h.lent, h.given)
			}
			if inRAM := cache.Limit == 1056*bytesize.MiB; err == nil && inRAM == c.lends {
				t.Errorf("the cache is %+v", cache)
			}
			if c.says != "" {
				person.Expect(c.script[len(c.script)-1].ID, c.says)
			}
		})
	}
}
