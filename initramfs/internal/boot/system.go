package boot

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/u-root/u-root/pkg/mount/loop"
	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/initramfs/internal/drivers"
	"github.com/transpart/transpart/initramfs/internal/medium"
	"github.com/transpart/transpart/initramfs/internal/network"
	"github.com/transpart/transpart/initramfs/internal/task"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/stick/settings"
)

const (
	// stickPatience is how long a slow stick may take before the user is asked about it.
	stickPatience = 10 * time.Second
	twinPatience  = 750 * time.Millisecond
)

// StartUp loads the system and starts the network, or runs the rescue shell if the boot menu asked for it.
func (pc *PC) StartUp(ctx context.Context, links network.Network) error {
	if pc.Has(layout.ShellParameter) {
		return pc.rescueShell(ctx)
	}
	if err := pc.loadSystem(ctx); err != nil {
		return err
	}
	go links.Run(ctx)
	if pc.HasScreen() && pc.Display.FitFont(ctx) {
		pc.screen.Resized()
	}
	return nil
}

// TellProblems shows what was wrong with the settings.
func (pc *PC) TellProblems(ctx context.Context) error {
	if len(pc.problems) == 0 {
		return nil
	}
	return pc.UI.Tell(ctx, dialog.Page{
		ID: dialog.BadSettings, Tone: dialog.Warning, Title: "Some settings could not be used",
		Text: append(pc.problems, "The usual values take their place. You can edit "+layout.SettingsFile+" on any PC."),
	})
}

// loadSystem mounts the compressed root, and reads the settings.
func (pc *PC) loadSystem(ctx context.Context) (err error) {
	// Until the root is mounted there is no modprobe that the kernel could ask for these.
	if pc.Drivers, err = drivers.Start(); err == nil {
		err = pc.Drivers.Load("evdev", "vfat", "nls_cp437", "nls_ascii", "nls_utf8", "loop", "squashfs")
	}
	if err == nil && !pc.FromNetwork() {
		err = pc.findStick(ctx)
	}
	if err != nil {
		return err
	}
	read := func(dir string) error {
		pc.Settings, pc.problems = settings.Load(os.DirFS(dir))
		return errors.Join(mountRoot(filepath.Join(dir, layout.RootFile)), trustAuthority(dir))
	}
	if pc.FromNetwork() {
		err = read("/" + layout.NetbootFolder)
		_ = os.RemoveAll("/" + layout.NetbootFolder) // it only takes up RAM
	} else {
		err = pc.Stick.ReadBoot(read)
	}
	if err == nil {
		err = pc.Drivers.Refresh()
	}
	if err == nil {
		err = pc.Drivers.Load("ext4")
	}
	return ui.Fail("The stick's system cannot be loaded", err, "Renew it with `transpart stick --update`, which keeps your parcels.")
}

// findStick waits for as long as it takes.
func (pc *PC) findStick(ctx context.Context) error {
	err := medium.ErrAbsent
	search := func(ctx context.Context, while func() bool) {
		task.Every(ctx, task.Poll, func() bool {
			if _, err = pc.Stick.Find(); err == nil {
				// A copy of the stick may be only a moment slower to appear.
				_ = pc.Drivers.Settle(ctx, twinPatience) // the second look counts either way
				_, err = pc.Stick.FindAnew()
			}
			return err != nil && while()
		})
	}
	patient, stop := context.WithTimeout(ctx, stickPatience)
	defer stop()
	for search(patient, func() bool { return true }); err != nil; {
		twins := errors.Is(err, medium.ErrTwins)
		page := dialog.Page{
			ID: dialog.FindStick, Tone: dialog.Warning, Title: "Where is the stick?",
			Text: []string{"The stick that started this PC does not answer. Pull it out and plug it in again, into another port if you can."},
		}
		if twins {
			page.Title = "Two copies of this stick are plugged in"
			page.Text = []string{"They cannot be told apart. Pull out the one that you do not want to use."}
		}
		if _, left := ui.While(ctx, pc.UI.Decide, page, func(ctx context.Context) {
			search(ctx, func() bool { return errors.Is(err, medium.ErrTwins) == twins })
		}); left != nil {
			return left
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

// trustAuthority adds the lab's own certificates to the public ones.
func trustAuthority(dir string) error {
	const copied = "/run/" + layout.AuthorityFile
	certificates, err := os.ReadFile(filepath.Join(dir, layout.AuthorityFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return errors.Join(os.WriteFile(copied, certificates, 0o644), os.Setenv("SSL_CERT_FILE", copied))
}
