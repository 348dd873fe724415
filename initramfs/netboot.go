package main

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/transpart/transpart/initramfs/internal/medium"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/layout"
)

const netbootFolder = "/" + layout.NetbootFolder

// fromNetwork reports whether the PC has booted without a stick.
func (a *appliance) fromNetwork() bool { return !a.has(layout.StickParameter) }

// readBoot calls use with the files of the boot partition, wherever they are.
func (a *appliance) readBoot(use func(dir string) error) error {
	read := func(dir string) error { return errors.Join(use(dir), trustAuthority(dir)) }
	if !a.fromNetwork() {
		return a.stick.ReadBoot(read)
	}
	defer os.RemoveAll(netbootFolder) // it is in RAM
	return read(netbootFolder)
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

// holdStick starts to watch the stick that the session will save on. A kiosk that
// discards has none, so one stick can start a whole room.
func (a *appliance) holdStick(ctx context.Context) error {
	if a.settings.Kiosk.Keep && a.fromNetwork() {
		if err := a.awaitUsersStick(ctx); err != nil {
			return err
		}
	}
	if !a.settings.Kiosk.Discards() {
		a.watchStick(ctx)
	}
	return nil
}

func (a *appliance) awaitUsersStick(ctx context.Context) error {
	asking, found := context.WithCancel(ctx)
	searching := start(ctx, func(ctx context.Context) (stick *medium.Stick, _ error) {
		defer found()
		every(ctx, 5*pollInterval, func() bool {
			stick = medium.Only()
			return stick == nil
		})
		return stick, nil
	})
	answer, err := a.decide(asking, dialog.Page{
		ID: dialog.FindStick, Title: "Plug in your stick",
		Text:    []string{"Your changes are kept on your TransPart stick. Plug it in, and no other."},
		Choices: []dialog.Choice{{Key: dialog.Decline, Label: "Start without it, and lose all changes at the end"}},
	})
	switch stick, _ := searching.stop(); {
	case answer == dialog.Decline:
		a.settings.Kiosk.Keep = false
	case stick != nil && errors.Is(err, context.Canceled):
		a.stick = stick
	default:
		return err
	}
	return nil
}
