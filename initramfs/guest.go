package main

import (
	"context"
	"errors"
	"log"
	"os"
	"sync"
	"syscall"

	"github.com/transpart/transpart/initramfs/internal/display"
	"github.com/transpart/transpart/initramfs/internal/power"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/isr/machine"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

// qemuUser owns nothing but the devices that it is given.
const qemuUser = 65534

var switchOff = dialog.Choice{Key: dialog.PowerOff, Label: "Switch off"}

// decide is Ask with a last choice that ends the session.
func (a *appliance) decide(ctx context.Context, page dialog.Page) (string, error) {
	page.Choices = append(page.Choices, switchOff)
	answer, err := a.dialog.Ask(ctx, page)
	if answer == switchOff.Key {
		return "", errLeft
	}
	return answer, err
}

// startLoading settles all that could keep the guest from running, before
// anything is borrowed for it, and returns while its memory loads.
func (a *appliance) startLoading(ctx context.Context) (*task[*machine.Guest], error) {
	if a.configureGuest(ctx); a.config.Display == machine.NoDisplay && a.serial == nil {
		return nil, &failure{"The guest cannot be shown on this PC's screen", errors.New("the firmware offers no graphics mode"),
			"In the PC's boot menu, choose the stick's entry that is marked UEFI, or use another PC."}
	}
	if cause := machine.CheckKVM(); cause != nil {
		_, err := a.decide(ctx, dialog.Page{
			ID: dialog.NoKVM, Tone: dialog.Warning, Title: "This PC cannot run a guest at full speed",
			Text: []string{sentence(cause), "Changing the firmware's settings can make BitLocker ask the owner for its recovery key, so ask them first.",
				"Until then the guest's processor can be emulated, which is many times slower."},
			Choices: []dialog.Choice{{Key: dialog.Emulate, Label: "Go on slowly"}},
		})
		if err != nil {
			return nil, err
		}
	}
	for {
		loading, err := a.prepare(ctx)
		switch {
		case err == nil:
			return loading, nil
		case errors.Is(err, store.ErrFull) && !a.config.NoReserve:
			err = a.overcomeFullStore(ctx)
		default:
			err = a.overcome(ctx, err)
		}
		if err != nil {
			return nil, err
		}
	}
}

func (a *appliance) configureGuest(ctx context.Context) {
	_ = a.drivers.Load("kvm_intel", "kvm_amd") // at most one fits, and CheckKVM says why neither does
	if err := os.Chown("/dev/kvm", qemuUser, qemuUser); err != nil {
		log.Print(err)
	}
	tune("/sys/kernel/mm/transparent_hugepage/shmem_enabled", "advise")
	a.config = machine.Config{
		MaxMemory: spareMemory(), NAT: true, User: &machine.User{UID: qemuUser, GID: qemuUser}, Env: display.Environment,
		Notice: a.news.notice, EndOnRestart: a.settings.Kiosk.Discards(),
	}
	if a.config.Width, a.config.Height = display.Size(); a.config.Width > 0 {
		a.config.Display = machine.FullScreen
	}
	if display.PrepareSound(ctx, qemuUser) {
		a.config.Sound = machine.ALSA
	}
	if a.serial != nil {
		a.config.Serial = a.serial
	}
}

// prepare returns once the guest has passed its checks, which come before its memory.
func (a *appliance) prepare(ctx context.Context) (*task[*machine.Guest], error) {
	checked := make(chan struct{})
	pass, report := sync.OnceFunc(func() { close(checked) }), a.progress(dialog.Loading, dialog.Saving)
	config := a.config
	config.Progress = func(done, total int64) {
		pass()
		report(done, total)
	}
	loading := start(ctx, func(ctx context.Context) (*machine.Guest, error) {
		guest, err := machine.Prepare(ctx, a.session, config)
		if err == nil && guest.Resumes() {
			log.Print("the memory is loaded")
		}
		return guest, err
	})
	a.later(func() error {
		if guest, _ := loading.stop(); guest != nil {
			return guest.Close()
		}
		return nil
	})
	select {
	case <-checked:
		return loading, nil
	case <-loading.done:
		return loading, loading.err
	}
}

// overcome offers a way round an obstacle, and notes the choice in the guest's configuration.
func (a *appliance) overcome(ctx context.Context, obstacle error) error {
	cannot, ok := errors.AsType[*machine.ResumeError](obstacle)
	if !ok || a.config.ColdBoot {
		return &failure{"The guest cannot start", obstacle, "Your parcel is unchanged. Try another PC."}
	}
	log.Print(cannot)
	page := dialog.Page{
		ID: dialog.CannotResume, Tone: dialog.Warning, Title: "The guest cannot resume on this PC",
		Text: []string{sentence(errors.New(cannot.Cause)),
			"It can boot from its disk instead, as after a power cut. The suspended version stays on the stick. To go on where you stopped, switch off and use another PC."},
		Choices: []dialog.Choice{{Key: dialog.Boot, Label: "Boot it afresh"}},
	}
	if cannot.CanEmulate {
		page.Choices = append(page.Choices, dialog.Choice{Key: dialog.Emulate, Label: "Resume it slowly, under emulation"})
	}
	answer, err := a.decide(ctx, page)
	a.config.ColdBoot, a.config.Emulate = answer == dialog.Boot, answer == dialog.Emulate
	return err
}

// resume returns once the guest runs.
func (a *appliance) resume(ctx context.Context, loading *task[*machine.Guest], cache session.Cache) error {
	page := dialog.Page{ID: dialog.Loading, Title: "Starting " + a.session.Version().Name,
		Text: []string{"While it runs, " + power.Chord + " or the power button brings up the menu, where you suspend it."}}
	if a.settings.Kiosk.Discards() {
		page.Text = []string{"Changes are lost when it restarts. " + power.Chord + " or the power button brings up the menu."}
	}
	a.dialog.Show(page)
	if err := a.startDisplay(ctx); err != nil {
		return &failure{"The guest cannot be shown on this PC's screen", err, "Your parcel is unchanged. Try another PC, or the boot menu's entry for the serial port."}
	}
	guest, err := loading.wait()
	if err == nil {
		err = guest.Start(ctx, cache)
	}
	for err != nil {
		if err := a.overcome(ctx, err); err != nil {
			return err
		}
		a.dialog.Show(page)
		if guest != nil {
			err = guest.StartCold(ctx, cache)
		} else if loading, err = a.prepare(ctx); err == nil {
			if guest, err = loading.wait(); err == nil {
				err = guest.Start(ctx, cache)
			}
		}
	}
	a.guest = guest
	a.connectGuest()
	return nil
}

// startDisplay comes after the last question, since the X server takes the keyboard while it starts.
func (a *appliance) startDisplay(ctx context.Context) error {
	if a.config.Display == machine.NoDisplay {
		return nil
	}
	server, err := display.Start(ctx, &syscall.Credential{Uid: qemuUser, Gid: qemuUser})
	if err != nil {
		return err
	}
	a.dialog.Add(server)
	a.releaseLast(func() error {
		server.Stop()
		return nil
	})
	return nil
}
