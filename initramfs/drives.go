package main

import (
	"context"
	"errors"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/initramfs/internal/medium"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/disk/hostdisk"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/isr/machine"
)

// plugInDrive is a drive that is neither the stick nor one of the PC's own.
type plugInDrive struct {
	medium.Drive
	label string
}

// handedDrive is the plug-in drive that the guest has.
type handedDrive struct {
	label string
	file  *os.File
	drive *machine.Drive
}

func (a *appliance) plugInDrives() (drives []plugInDrive) {
	if _, err := a.stick.Find(); err != nil && !a.settings.Kiosk.Discards() {
		return nil // it could come back at any moment, and be taken for another drive
	}
	for _, drive := range a.otherDrives() {
		if about, err := hostdisk.Describe(drive.Path()); err == nil && about.PlugIn && !about.InUse {
			drives = append(drives, plugInDrive{drive, strings.TrimSpace(about.Model + " " + bytesize.Size(about.Size).String())})
		}
	}
	return drives
}

func (a *appliance) driveChoice() dialog.Choice {
	if a.handed != nil {
		return dialog.Choice{Key: dialog.TakeBack, Label: "Take back " + a.handed.label + " (eject it in the guest first)"}
	}
	return dialog.Choice{Key: dialog.HandOver, Label: "Hand a USB drive to the guest"}
}

func (a *appliance) handOverDrive(ctx context.Context) error {
	const readOnlySuffix = "-ro"
	for {
		drives := a.plugInDrives()
		page := dialog.Page{ID: dialog.Drives, Title: "Hand a USB drive to the guest", Text: []string{"Eject it in the guest before you pull it out or suspend."}}
		if len(drives) == 0 {
			page.Text = []string{"No other USB drive is plugged in."}
		}
		for _, drive := range drives {
			page.Choices = append(page.Choices,
				dialog.Choice{Key: path.Base(drive.Path()), Label: drive.label},
				dialog.Choice{Key: path.Base(drive.Path()) + readOnlySuffix, Label: drive.label + ", only to read"})
		}
		page.Choices = append(page.Choices, lookAgain, dialog.Choice{Key: dialog.Back, Label: "Back to the guest"})
		answer, err := a.dialog.Ask(ctx, page)
		if err != nil || answer == dialog.Back {
			return err
		}
		name, readOnly := strings.CutSuffix(answer, readOnlySuffix)
		for _, drive := range drives {
			if path.Base(drive.Path()) == name {
				return a.plug(ctx, drive, readOnly)
			}
		}
	}
}

var lookAgain = dialog.Choice{Key: "again", Label: "Look again"}

func (a *appliance) plug(ctx context.Context, drive plugInDrive, readOnly bool) error {
	access := os.O_RDWR
	if readOnly {
		access = os.O_RDONLY
	}
	file, err := os.OpenFile(drive.Path(), access|unix.O_EXCL, 0)
	if err != nil {
		return err
	}
	// While the page was shown, another drive may have taken this one's name.
	if !drive.Present() {
		return errors.Join(errors.New("that drive has been pulled out"), file.Close())
	}
	plugged, err := a.guest.Plug(ctx, file, readOnly)
	if err != nil {
		return errors.Join(err, file.Close())
	}
	a.handed = &handedDrive{drive.label, file, plugged}
	a.later(a.closeHanded)
	return nil
}

func (a *appliance) takeDriveBack(ctx context.Context) error {
	label := a.handed.label
	if err := errors.Join(a.handed.drive.Unplug(ctx), a.closeHanded()); err != nil {
		return err
	}
	return a.tell(ctx, dialog.Page{ID: dialog.Notice, Tone: dialog.Good, Title: label + " can be pulled out", Text: []string{"Leave any other drive in."}})
}

func (a *appliance) closeHanded() error {
	if a.handed == nil {
		return nil
	}
	file := a.handed.file
	a.handed = nil
	return errors.Join(file.Sync(), file.Close())
}
