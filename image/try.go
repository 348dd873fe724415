package image

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/emulatedpc"
	"github.com/transpart/transpart/internal/stick/layout"
)

// startTimeout bounds the way to the appliance's first page, on the slowest machine.
const startTimeout = 10 * time.Minute

// Trial is a session in an emulated PC, which writes through to the stick and the disks.
type Trial struct {
	Stick string
	Disks []string // the PC's own, as raw images
	// Firmware is "bios", "uefi" or "secure-boot".
	Firmware string
	// Memory is the PC's RAM. Zero is enough for a guest of 512 MiB.
	Memory int64
	// Network gives the PC a wired link, through NAT.
	Network bool

	// Passphrase, if set, makes the PC headless. It then has no window, and the
	// questions are answered on its serial port: with this, with consent, with
	// Parcel if that is set, and otherwise with their first choice.
	Passphrase []byte
	Parcel     string
	// SuspendAfter, if positive, is how long the guest runs.
	SuspendAfter time.Duration

	// Output gets all that the serial port prints. Input is typed there once the guest runs.
	Output io.Writer
	Input  io.Reader
	// Running, if set, is called when the guest starts to run.
	Running func()
	// Tell, if set, gets sentences for the user, from any goroutine.
	Tell func(string)
	// Signals, if set, lets the user cut the power of a PC that Tell has said shows no progress.
	Signals <-chan os.Signal
}

// Run returns nil once the appliance has saved and switched the PC off. When
// ctx ends, a running guest is suspended first, unless the PC is stuck.
func (t Trial) Run(ctx context.Context) error {
	config, err := t.config()
	if err != nil {
		return err
	}
	if t.Tell == nil {
		t.Tell = func(string) {}
	}
	if !emulatedpc.HasKVM() {
		t.Tell("This machine has no KVM, so the PC is emulated and slow: a small guest takes a minute or two to boot, and a full one many minutes.")
	}
	pc, err := emulatedpc.Start(ctx, config)
	if err != nil {
		return err
	}
	defer pc.Close()
	saving := make(chan struct{})
	saves := sync.OnceFunc(func() { close(saving) })
	wasStuck := t.watch(ctx, pc, saving)
	if err = t.begin(ctx, pc); err == nil {
		err = t.attend(ctx, pc, saves)
	}
	if page, ok := errors.AsType[*emulatedpc.PageError](err); ok {
		saves()
		t.leave(ctx, pc, page.ID)
	}
	if wasStuck() && err != nil {
		return errors.Join(errStuck, pageOf(err))
	}
	return err
}

// pageOf keeps what the appliance said, and drops the complaints about a PC that was killed.
func pageOf(err error) error {
	if page, ok := errors.AsType[*emulatedpc.PageError](err); ok {
		return page
	}
	return nil
}

func (t Trial) config() (emulatedpc.Config, error) {
	config := emulatedpc.Config{Firmware: emulatedpc.Firmware(t.Firmware), Stick: t.Stick, Memory: t.Memory, Echo: t.Output}
	if t.Passphrase == nil {
		if os.Getenv("DISPLAY") == "" && os.Getenv("WAYLAND_DISPLAY") == "" {
			return config, errors.New("there is no desktop to open a window on: add --headless")
		}
		config.Screen = emulatedpc.Window
	}
	if bytes.ContainsFunc(t.Passphrase, unicode.IsControl) || !utf8.Valid(t.Passphrase) {
		return config, errors.New("this passphrase cannot be typed, which is how a stick is unlocked: change it with `transpart passwd`")
	}
	if t.Network {
		// The guest's own NAT has QEMU's usual addresses.
		config.Network = "user,model=e1000e,net=192.168.76.0/24"
	}
	stick, err := openTarget(t.Stick)
	if err != nil {
		return config, fmt.Errorf("cannot use the stick: %w", err)
	}
	stick.close()
	if !stick.Stick {
		return config, fmt.Errorf("%s is %w: make one with `transpart stick`", t.Stick, layout.ErrNotAStick)
	}
	for i, path := range t.Disks {
		if slices.Contains(t.Disks[:i], path) || path == t.Stick {
			return config, fmt.Errorf("%s is given twice", path)
		}
		// In the emulated PC, nothing could see that this PC has the disk mounted.
		disk, err := openTarget(path)
		if err != nil {
			return config, fmt.Errorf("cannot use the disk: %w", err)
		}
		disk.close()
		config.Disks = append(config.Disks, emulatedpc.Disk{Path: path})
	}
	return config, nil
}

// begin returns once the guest runs.
func (t Trial) begin(ctx context.Context, pc *emulatedpc.PC) error {
	if t.Passphrase == nil {
		page, err := pc.Await(ctx, dialog.Running, dialog.Goodbye)
		if err == nil && page.ID != dialog.Running {
			err = &emulatedpc.PageError{Page: page}
		}
		return err
	}
	booting, stop := context.WithTimeoutCause(ctx, startTimeout, errors.New("the stick does not boot: renew its system with `transpart stick --update`"))
	defer stop()
	if _, err := pc.Await(booting, dialog.Starting); err != nil {
		return err
	}
	return pc.Begin(ctx, emulatedpc.Answers{Passphrase: string(t.Passphrase), To: map[dialog.ID]string{dialog.Parcel: t.Parcel}})
}

// attend returns once the session is over. It calls saves when the guest has stopped.
func (t Trial) attend(ctx context.Context, pc *emulatedpc.PC, saves func()) error {
	if t.Running != nil {
		t.Running()
	}
	if t.Input != nil {
		_, keyboard := pc.Serial()
		go io.Copy(keyboard, t.Input) //nolint:errcheck // it ends with the PC or with the input
	}
	running := ctx
	if t.SuspendAfter > 0 {
		var stop func()
		running, stop = context.WithTimeout(ctx, t.SuspendAfter)
		defer stop()
	}
	err := t.awaitSaving(running, pc)
	ctx = context.WithoutCancel(ctx)
	if err != nil && running.Err() != nil {
		t.Tell("Suspending the guest.")
		choosing, stop := context.WithTimeoutCause(ctx, startTimeout, errStuck)
		defer stop()
		err = pc.Choose(choosing, dialog.Suspend)
	}
	if err != nil {
		return err
	}
	saves()
	if t.Passphrase != nil {
		_, err = pc.Finish(ctx)
		return err
	}
	// At a window, the user decides what follows a save that failed.
	if _, err := pc.Await(ctx, dialog.Saved); err != nil {
		return err
	}
	return pc.Wait(ctx)
}

// awaitSaving confirms the warnings that would cover a headless guest's console. They stay in the output.
func (t Trial) awaitSaving(ctx context.Context, pc *emulatedpc.PC) error {
	for {
		page, err := pc.Await(ctx, dialog.Saving, dialog.Finishing, dialog.NearlyFull, dialog.Notice)
		if err != nil || page.ID == dialog.Saving || page.ID == dialog.Finishing { // a kiosk saves nothing
			return err
		}
		if t.Passphrase != nil {
			_ = pc.Answer("") // the next wait finds a PC that is off
		}
	}
}

// leave lets the appliance put the stick and the disks in order after a failure.
func (t Trial) leave(ctx context.Context, pc *emulatedpc.PC, shown dialog.ID) {
	if t.Passphrase == nil {
		_ = pc.Wait(ctx) // the user is reading the page
		return
	}
	ctx, stop := context.WithTimeout(context.WithoutCancel(ctx), startTimeout)
	defer stop()
	// The session has failed already, and a PC that does not go off loses its power.
	switch shown {
	case dialog.Failure, dialog.Goodbye:
	case dialog.SaveFailed:
		_ = pc.Answer(dialog.DiskOnly)
		if page, _ := pc.Await(ctx, dialog.Saved, dialog.SaveFailed); page.ID == dialog.SaveFailed {
			_ = pc.Answer(dialog.PowerOff)
			_, _ = pc.Await(ctx, dialog.Failure)
		}
	default:
		_ = pc.PressPower()
		_, _ = pc.Await(ctx, dialog.Goodbye)
	}
	_ = pc.SwitchOff(ctx)
}
