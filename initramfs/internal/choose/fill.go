package choose

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"path"
	"strconv"
	"strings"

	"github.com/transpart/transpart/initramfs/internal/drives"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/disk/diskimage"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/isr/store"
)

var pullChoice = dialog.Choice{Key: dialog.Pull, Label: "Pull a parcel from a server"}

// fill returns nil once an empty store has a parcel.
func (c *Chooser) fill(ctx context.Context, own *store.Store) error {
	for trouble := error(nil); ; {
		images, err := c.Drives.Images(ctx)
		if err != nil {
			return err
		}
		page := dialog.Page{ID: dialog.Import, Title: "The stick has no parcel yet", Text: []string{
			"Plug in a second USB drive that has the disk image of a virtual machine (.img .raw .qcow2 .vmdk .vdi .vhd .vhdx .ova .img.xz) " +
				"within its top three folders. That drive is only read.",
		}}
		if trouble != nil {
			page.Tone, page.Text = dialog.Warning, append(page.Text, "That did not work. "+ui.Sentence(trouble))
		}
		for i, image := range images {
			page.Choices = append(page.Choices, dialog.Choice{Key: strconv.Itoa(i + 1), Label: fmt.Sprintf("%s (%s)", image.File, bytesize.Size(image.Size))})
		}
		page.Choices = append(page.Choices, ui.LookAgain, pullChoice, ui.Receive)
		switch answer, err := c.UI.Decide(ctx, page); {
		case err != nil:
			return err
		case answer == dialog.Receive:
			return ErrReceive
		case answer == ui.LookAgain.Key:
			continue
		case answer == dialog.Pull:
			trouble = c.pull(ctx, own)
		default:
			number, _ := strconv.Atoi(answer) // the other keys are numbers
			trouble = c.importImage(ctx, own, images[number-1])
		}
		switch {
		case trouble == nil || errors.Is(trouble, dialog.ErrPowerButton):
			return trouble
		case errors.Is(trouble, dialog.ErrBack):
			trouble = nil
		}
	}
}

func (c *Chooser) askMemory(ctx context.Context) (int64, error) {
	page := dialog.Page{ID: dialog.Memory, Title: "How much memory shall the guest have?", Text: []string{
		"It resumes only on PCs that have this much to spare, and more takes longer to suspend. `transpart set` changes it later.",
	}}
	for _, mebibytes := range []int64{2048, 4096, 8192, 1024, 512, 256} {
		if size := mebibytes * bytesize.MiB; size <= max(c.Spare, 256*bytesize.MiB) {
			page.Choices = append(page.Choices, dialog.Choice{Key: fmt.Sprint(mebibytes, "M"), Label: bytesize.Size(size).String()})
		}
	}
	answer, err := c.UI.Ask(ctx, page)
	if err != nil {
		return 0, err
	}
	size, err := bytesize.Parse(answer)
	return int64(size), err
}

func (c *Chooser) importImage(ctx context.Context, own *store.Store, image drives.Image) error {
	memory, err := c.askMemory(ctx)
	if err != nil {
		return err
	}
	name := strings.Join(strings.Fields(diskimage.Stem(image.File)), "-")
	if store.CheckName(name) != nil {
		name = "guest"
	}
	c.Journal.Hide(name, diskimage.Stem(image.File))
	c.UI.Show(dialog.Page{ID: dialog.Importing, Title: "Importing " + path.Base(image.File), Text: []string{"Leave both drives in."}})
	var warnings []string
	err = c.Drives.Read(image, func(file string) error {
		source, err := diskimage.Open(ctx, file, diskimage.OpenOptions{Progress: c.UI.Progress(dialog.Importing)})
		if err != nil {
			return err
		}
		defer source.Close()
		_, err = source.Import(ctx, own, name, diskimage.ImportOptions{
			Configure: func(hardware *store.Machine) { hardware.Memory = memory },
			Progress:  c.UI.Progress(dialog.Importing),
		})
		warnings = source.Warnings
		log.Printf("read a %s image of %s. %s", source.Format, bytesize.Size(source.Size), strings.Join(warnings, " "))
		return err
	})
	if err != nil || len(warnings) == 0 {
		return err
	}
	return c.UI.Tell(ctx, dialog.Page{ID: dialog.Notice, Tone: dialog.Warning, Title: name + " is on the stick, but may not work", Text: warnings})
}

// pull copies a parcel's newest version from a server to the stick.
func (c *Chooser) pull(ctx context.Context, own *store.Store) error {
	remote, err := c.openRemote(ctx)
	if err != nil {
		return err
	}
	defer remote.Close()
	parcels, err := c.Journal.Parcels(ctx, remote)
	if len(parcels) == 0 {
		return cmp.Or(err, errors.New("the store on that server has no parcel: put one there with `transpart push`"))
	}
	name, err := c.UI.Ask(ctx, dialog.Page{
		ID: dialog.RemoteParcel, Title: "Which parcel do you want on the stick?",
		Choices: append(choices(parcels), dialog.Choice{Key: dialog.NoParcel, Label: "None of these"}),
	})
	if err != nil || name == dialog.NoParcel {
		return cmp.Or(err, dialog.ErrBack)
	}
	_, unanswered := ui.While(ctx, c.UI.Ask, dialog.Page{
		ID: dialog.Pulling, Title: "Pulling " + name, Text: []string{"If it is interrupted, the next pull goes on from where this one stopped."},
		Choices: []dialog.Choice{{Key: dialog.Back, Label: "Stop"}},
	}, func(ctx context.Context) {
		_, err = remote.Transfer(ctx, store.Ref{Name: name}, own, store.TransferOptions{Latest: true, Progress: c.UI.Progress(dialog.Pulling)})
	})
	if errors.Is(err, context.Canceled) {
		return errors.Join(dialog.ErrBack, unanswered)
	}
	return err
}

// openRemote asks until an address and a passphrase open a store.
func (c *Chooser) openRemote(ctx context.Context) (*store.Store, error) {
	for page := (dialog.Page{ID: dialog.Server, Title: pullChoice.Label, Text: []string{
		"This PC needs a network cable, or a phone that shares its connection over USB.",
		"Type the store's address, such as https://example.org/store or 192.168.1.20:8080.",
	}}); ; {
		address, err := c.UI.Line(ctx, page, serverURL)
		if err != nil {
			return nil, err
		}
		c.UI.Show(dialog.Page{ID: dialog.Connecting, Title: "Asking the server"})
		switch remote, err := c.unlockRemote(ctx, address); {
		case err == nil || errors.Is(err, dialog.ErrPowerButton) || ctx.Err() != nil:
			return remote, err
		case errors.Is(err, dialog.ErrBack):
		case len(c.Network.Addresses()) == 0:
			page.Tone, page.Status = dialog.Warning, "This PC has no network yet. Plug in a cable, and type the address again."
		default:
			page.Tone, page.Status = dialog.Warning, ui.Sentence(err)
		}
	}
}

// serverURL keeps what is typed from being taken for a folder.
func serverURL(address string) (string, error) {
	scheme, rest, found := strings.Cut(address, "://")
	if !found {
		return "http://" + address, nil
	}
	if scheme = strings.ToLower(scheme); scheme != "http" && scheme != "https" {
		return "", fmt.Errorf("only http:// and https:// work here: for %s://, use `transpart pull` on a Linux PC", scheme)
	}
	return scheme + "://" + rest, nil
}

func (c *Chooser) unlockRemote(ctx context.Context, address string) (*store.Store, error) {
	page := dialog.Page{ID: dialog.ServerSecret, Title: "Unlock the server's store", Text: []string{"Type its passphrase. It is not sent to the server."}}
	for {
		remote, err := store.Open(ctx, address, store.Options{Passphrase: func(bool) ([]byte, error) { return c.UI.Unlock(ctx, page) }})
		if !errors.Is(err, store.ErrWrongPassphrase) {
			return remote, err
		}
		page.Tone, page.Status = dialog.Warning, "That passphrase does not open it. Check Caps Lock, and type it again."
	}
}
