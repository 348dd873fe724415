// Package drives has the drives that are neither the stick nor the PC's own:
// it reads disk images from them, and hands one to the guest.
package drives

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/initramfs/internal/drivers"
	"github.com/transpart/transpart/initramfs/internal/medium"
	"github.com/transpart/transpart/initramfs/internal/task"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/disk/diskimage"
	"github.com/transpart/transpart/internal/disk/hostdisk"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/isr/machine"
)

const importMount = "/run/import"

// PlugIn is those drives.
type PlugIn struct {
	UI      ui.UI
	Undo    *task.Undo
	Drivers *drivers.Loader
	Stick   *medium.Stick
	// Stickless says that the session does without the stick.
	Stickless bool

	// The drive that the guest has, if file is set.
	label   string
	file    *os.File
	plugged *machine.Drive
}

type labelled struct {
	medium.Drive
	label string
}

func (p *PlugIn) list() (found []labelled) {
	if _, err := p.Stick.Find(); err != nil && !p.Stickless {
		return nil // it could come back at any moment, and be taken for another drive
	}
	for _, drive := range p.Stick.Others() {
		if about, err := hostdisk.Describe(drive.Path()); err == nil && about.PlugIn && !about.InUse {
			found = append(found, labelled{drive, strings.TrimSpace(about.Model + " " + bytesize.Size(about.Size).String())})
		}
	}
	return found
}

// Choice is the menu's entry for HandOver or TakeBack.
func (p *PlugIn) Choice() dialog.Choice {
	if p.file != nil {
		return dialog.Choice{Key: dialog.TakeBack, Label: "Take back " + p.label + " (eject it in the guest first)"}
	}
	return dialog.Choice{Key: dialog.HandOver, Label: "Hand a USB drive to the guest"}
}

// HandOver asks which drive the guest shall have.
func (p *PlugIn) HandOver(ctx context.Context, to *machine.Guest) error {
	const readOnlySuffix = "-ro"
	for {
		found := p.list()
		page := dialog.Page{ID: dialog.Drives, Title: "Hand a USB drive to the guest", Text: []string{"Eject it in the guest before you pull it out or suspend."}}
		if len(found) == 0 {
			page.Text = []string{"No other USB drive is plugged in."}
		}
		for _, drive := range found {
			page.Choices = append(page.Choices,
				dialog.Choice{Key: path.Base(drive.Path()), Label: drive.label},
				dialog.Choice{Key: path.Base(drive.Path()) + readOnlySuffix, Label: drive.label + ", only to read"})
		}
		page.Choices = append(page.Choices, ui.LookAgain, dialog.Choice{Key: dialog.Back, Label: "Back to the guest"})
		answer, err := p.UI.Ask(ctx, page)
		if err != nil || answer == dialog.Back {
			return err
		}
		name, readOnly := strings.CutSuffix(answer, readOnlySuffix)
		for _, drive := range found {
			if path.Base(drive.Path()) == name {
				return p.plug(ctx, to, drive, readOnly)
			}
		}
	}
}

func (p *PlugIn) plug(ctx context.Context, to *machine.Guest, drive labelled, readOnly bool) error {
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
	if p.plugged, err = to.Plug(ctx, file, readOnly); err != nil {
		return errors.Join(err, file.Close())
	}
	p.label, p.file = drive.label, file
	p.Undo.Later(p.close)
	return nil
}

// TakeBack takes its drive from the guest.
func (p *PlugIn) TakeBack(ctx context.Context) error {
	if err := errors.Join(p.plugged.Unplug(ctx), p.close()); err != nil {
		return err
	}
	return p.UI.Tell(ctx, dialog.Page{ID: dialog.Notice, Tone: dialog.Good, Title: p.label + " can be pulled out", Text: []string{"Leave any other drive in."}})
}

func (p *PlugIn) close() (err error) {
	if p.file != nil {
		err, p.file = errors.Join(p.file.Sync(), p.file.Close()), nil
	}
	return err
}

// Image is a disk image on a plug-in drive.
type Image struct {
	Partition, File string
	Size            int64
}

// Images searches the drives, once no more appear.
func (p *PlugIn) Images(ctx context.Context) (images []Image, _ error) {
	const searchDepth = 3 // keeps the search of a full backup drive short
	if err := p.Drivers.Settle(ctx, drivers.DiskTime); err != nil {
		return nil, err
	}
	for _, drive := range p.list() {
		for _, partition := range append(drive.Partitions(), drive.Path()) {
			// What cannot be mounted or read has nothing to offer.
			_ = p.Read(Image{Partition: partition}, func(top string) error {
				return fs.WalkDir(os.DirFS(top), ".", func(name string, entry fs.DirEntry, _ error) error {
					switch {
					case name == ".": // the only name that can come without an entry
					case entry.IsDir() && (strings.Count(name, "/")+1 >= searchDepth || strings.ContainsAny(entry.Name()[:1], ".$")):
						return fs.SkipDir
					// macOS leaves a "._" companion beside each file.
					case entry.Type().IsRegular() && entry.Name()[0] != '.' && diskimage.NamedImage(name):
						if info, err := entry.Info(); err == nil {
							images = append(images, Image{partition, name, info.Size()})
						}
					}
					return nil
				})
			})
		}
	}
	return images, nil
}

// Read mounts an image's volume so that nothing, not even a journal's replay, is written to it.
func (p *PlugIn) Read(image Image, use func(path string) error) error {
	err := errors.Join(os.MkdirAll(importMount, 0o700), p.Drivers.Load("exfat", "ntfs3"))
	if err != nil {
		return err
	}
	for _, kind := range []struct{ name, options string }{{"exfat", ""}, {"ntfs3", ""}, {"ext4", "noload"}, {"vfat", "utf8"}} {
		const flags = unix.MS_RDONLY | unix.MS_NODEV | unix.MS_NOSUID | unix.MS_NOEXEC | unix.MS_SILENT
		if err = unix.Mount(image.Partition, importMount, kind.name, flags, kind.options); err == nil {
			return errors.Join(use(path.Join(importMount, image.File)), unix.Unmount(importMount, unix.MNT_DETACH))
		}
	}
	return fmt.Errorf("mounting %s: %w", image.Partition, err)
}
