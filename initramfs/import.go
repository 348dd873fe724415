package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/disk/diskimage"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/isr/store"
)

const (
	importMount = "/run/import"
	// searchDepth keeps the search of a full backup drive short.
	searchDepth = 3
)

var imageSuffixes = []string{".img", ".raw", ".qcow2", ".vmdk", ".vdi", ".vhd", ".vhdx", ".ova", ".img.xz"}

// foundImage is a disk image on a plug-in drive.
type foundImage struct {
	partition, file string
	size            int64
}

// importFirstParcel fills an empty store from another drive, or from a server.
func (a *appliance) importFirstParcel(ctx context.Context) error {
	page := dialog.Page{ID: dialog.Import, Title: "The stick has no parcel yet"}
	for trouble := error(nil); ; {
		if err := a.drivers.Settle(ctx, settleTime); err != nil {
			return err
		}
		images := a.findImages()
		page.Tone, page.Choices = dialog.Plain, nil
		page.Text = []string{"Plug in a second USB drive that has the disk image of a virtual machine (" + strings.Join(imageSuffixes, " ") +
			") within its top three folders. That drive is only read."}
		if trouble != nil {
			page.Tone, page.Text = dialog.Warning, append(page.Text, "That did not work. "+sentence(trouble))
		}
		for i, image := range images {
			page.Choices = append(page.Choices, dialog.Choice{Key: strconv.Itoa(i + 1), Label: fmt.Sprintf("%s (%s)", image.file, bytesize.Size(image.size))})
		}
		page.Choices = append(page.Choices, lookAgain, pullChoice, receiveChoice)
		answer, err := a.decide(ctx, page)
		switch {
		case err != nil:
			return err
		case answer == dialog.Receive:
			return errReceive
		case answer == lookAgain.Key:
			continue
		case answer == dialog.Pull:
			trouble = a.pullParcel(ctx)
		default:
			number, _ := strconv.Atoi(answer) // the other keys are numbers
			trouble = a.importImage(ctx, images[number-1])
		}
		switch {
		case trouble == nil || errors.Is(trouble, dialog.ErrPowerButton):
			return trouble
		case errors.Is(trouble, dialog.ErrBack):
			trouble = nil
		}
	}
}

func (a *appliance) findImages() (images []foundImage) {
	for _, drive := range a.plugInDrives() {
		for _, partition := range append(drive.Partitions(), drive.Path()) {
			// What cannot be mounted or read has nothing to offer.
			_ = a.withMounted(partition, func() error {
				return fs.WalkDir(os.DirFS(importMount), ".", func(name string, entry fs.DirEntry, _ error) error {
					switch {
					case name == ".": // the only name that can come without an entry
					case entry.IsDir() && (strings.Count(name, "/")+1 >= searchDepth || strings.ContainsAny(entry.Name()[:1], ".$")):
						return fs.SkipDir
					// macOS leaves a "._" companion beside each file.
					case entry.Type().IsRegular() && entry.Name()[0] != '.' && diskimage.NamedImage(name):
						if info, err := entry.Info(); err == nil {
							images = append(images, foundImage{partition, name, info.Size()})
						}
					}
					return nil
				})
			})
		}
	}
	return images
}

// withMounted mounts a plug-in drive's volume so that nothing, not even a journal's replay, is written to it.
func (a *appliance) withMounted(partition string, use func() error) error {
	err := errors.Join(os.MkdirAll(importMount, 0o700), a.drivers.Load("exfat", "ntfs3"))
	if err != nil {
		return err
	}
	for _, kind := range []struct{ name, options string }{{"exfat", ""}, {"ntfs3", ""}, {"ext4", "noload"}, {"vfat", "utf8"}} {
		const flags = unix.MS_RDONLY | unix.MS_NODEV | unix.MS_NOSUID | unix.MS_NOEXEC | unix.MS_SILENT
		if err = unix.Mount(partition, importMount, kind.name, flags, kind.options); err == nil {
			return errors.Join(use(), unix.Unmount(importMount, unix.MNT_DETACH))
		}
	}
	return fmt.Errorf("mounting %s: %w", partition, err)
}

func (a *appliance) askMemory(ctx context.Context) (int64, error) {
	page := dialog.Page{ID: dialog.Memory, Title: "How much memory shall the guest have?", Text: []string{
		"It resumes only on PCs that have this much to spare, and more takes longer to suspend. `transpart set` changes it later.",
	}}
	for _, mebibytes := range []int64{2048, 4096, 8192, 1024, 512, 256} {
		if size := mebibytes * bytesize.MiB; size <= max(spareMemory(), 256*bytesize.MiB) {
			page.Choices = append(page.Choices, dialog.Choice{Key: fmt.Sprint(mebibytes, "M"), Label: bytesize.Size(size).String()})
		}
	}
	answer, err := a.dialog.Ask(ctx, page)
	if err != nil {
		return 0, err
	}
	size, err := bytesize.Parse(answer)
	return int64(size), err
}

func (a *appliance) importImage(ctx context.Context, image foundImage) error {
	memory, err := a.askMemory(ctx)
	if err != nil {
		return err
	}
	a.dialog.Show(dialog.Page{ID: dialog.Importing, Title: "Importing " + path.Base(image.file), Text: []string{"Leave both drives in."}})
	return a.withMounted(image.partition, func() error {
		source, err := diskimage.Open(ctx, filepath.Join(importMount, image.file), diskimage.OpenOptions{Progress: a.progress(dialog.Importing)})
		if err != nil {
			return err
		}
		defer source.Close()
		_, err = source.Import(ctx, a.store, parcelName(image.file), diskimage.ImportOptions{
			Configure: func(machine *store.Machine) { machine.Memory = memory },
			Progress:  a.progress(dialog.Importing),
		})
		log.Printf("read a %s image of %s. %s", source.Format, bytesize.Size(source.Size), strings.Join(source.Warnings, " "))
		return err
	})
}

// parcelName is the file's own name, where a parcel may be called so.
func parcelName(file string) string {
	name := strings.Join(strings.Fields(diskimage.Stem(file)), "-")
	if store.CheckName(name) != nil {
		return "guest"
	}
	return name
}
