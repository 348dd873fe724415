package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/u-root/u-root/pkg/mount/loop"
	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/initramfs/internal/display"
	"github.com/transpart/transpart/initramfs/internal/drivers"
	"github.com/transpart/transpart/initramfs/internal/medium"
	"github.com/transpart/transpart/initramfs/internal/network"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/stick/settings"
)

const (
	// stickPatience is how long a slow stick may take before the user is asked about it.
	stickPatience = 10 * time.Second
	twinPatience  = 750 * time.Millisecond
	pollInterval  = 100 * time.Millisecond
)

// startUp goes from a bare initramfs to a system with drivers, settings and a screen for the guest.
func (a *appliance) startUp(ctx context.Context) error {
	if a.has(layout.ShellParameter) {
		return a.rescueShell(ctx)
	}
	problems, err := a.loadSystem(ctx)
	if err != nil {
		return err
	}
	go network.Run(ctx)
	if width, _ := display.Size(); width > 0 {
		if err := display.SetFont(ctx); err != nil {
			log.Print(err)
		}
		a.screen.Resized()
	}
	if err := a.holdStick(ctx); err != nil || len(problems) == 0 {
		return err
	}
	return a.tell(ctx, dialog.Page{
		ID: dialog.BadSettings, Tone: dialog.Warning, Title: "Some settings could not be used",
		Text: append(problems, "The usual values take their place. You can edit "+layout.SettingsFile+" on any PC."),
	})
}

func (a *appliance) startDrivers() (err error) {
	// Until the root is mounted there is no modprobe that the kernel could ask for these.
	if a.drivers, err = drivers.Start(); err == nil {
		err = a.drivers.Load("evdev", "vfat", "nls_cp437", "nls_ascii", "nls_utf8", "loop", "squashfs")
	}
	return err
}

// loadSystem mounts the compressed root, and reads the settings.
func (a *appliance) loadSystem(ctx context.Context) (problems []string, err error) {
	if err := a.startDrivers(); err != nil {
		return nil, err
	}
	if err := a.findStick(ctx); err != nil {
		return nil, err
	}
	err = a.readBoot(func(dir string) error {
		a.settings, problems = settings.Load(os.DirFS(dir))
		return mountRoot(filepath.Join(dir, layout.RootFile))
	})
	if err == nil {
		err = a.drivers.Refresh()
	}
	if err == nil {
		err = a.drivers.Load("ext4")
	}
	if err != nil {
		return nil, &failure{"The stick's system cannot be loaded", err, "Renew it with `transpart stick --update`, which keeps your parcels."}
	}
	return problems, nil
}

// findStick waits for as long as it takes.
func (a *appliance) findStick(ctx context.Context) error {
	if a.fromNetwork() {
		return nil
	}
	search := func(ctx context.Context, while func(error) bool) (err error) {
		every(ctx, pollInterval, func() bool {
			if _, err = a.stick.Find(); err == nil {
				// A copy of the stick may be only a moment slower to appear.
				_ = a.drivers.Settle(ctx, twinPatience) // the second look counts either way
				_, err = a.stick.FindAnew()
			}
			return err != nil && while(err)
		})
		return err
	}
	patient, stop := context.WithTimeout(ctx, stickPatience)
	defer stop()
	for err := search(patient, func(error) bool { return true }); err != nil; {
		twins := errors.Is(err, medium.ErrTwins)
		page := dialog.Page{
			ID: dialog.FindStick, Tone: dialog.Warning, Title: "Where is the stick?",
			Text:    []string{"The stick that started this PC does not answer. Pull it out and plug it in again, into another port if you can."},
			Choices: []dialog.Choice{switchOff},
		}
		if twins {
			page.Title = "Two copies of this stick are plugged in"
			page.Text = []string{"They cannot be told apart. Pull out the one that you do not want to use."}
		}
		asking, found := context.WithCancel(ctx)
		searching := start(asking, func(ctx context.Context) (struct{}, error) {
			defer found()
			return struct{}{}, search(ctx, func(err error) bool { return errors.Is(err, medium.ErrTwins) == twins })
		})
		_, answer := a.dialog.Ask(asking, page)
		if _, err = searching.stop(); !errors.Is(answer, context.Canceled) {
			return errLeft
		}
	}
	return nil
}

// mountRoot works from a copy in RAM, so that the session outlives a pulled stick.
func mountRoot(path string) error {
	const copied = "/run/root.squashfs"
	from, err := os.Open(path)
	if err != nil {
		return err
	}
	defer from.Close()
	to, err := os.Create(copied)
	if err != nil {
		return err
	}
	defer to.Close()
	if _, err := io.Copy(to, from); err != nil {
		return err
	}
	device, err := loop.New(copied, "squashfs", "")
	if err == nil {
		_, err = device.Mount("/usr", unix.MS_RDONLY|unix.MS_NOSUID|unix.MS_NODEV)
	}
	if err != nil {
		return fmt.Errorf("mounting %s: %w", layout.RootFile, err)
	}
	return nil
}
