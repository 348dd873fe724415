package main

import (
	"context"
	"errors"
	"log"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"github.com/transpart/transpart/initramfs/internal/display"
	"github.com/transpart/transpart/initramfs/internal/drivers"
	"github.com/transpart/transpart/initramfs/internal/medium"
	"github.com/transpart/transpart/initramfs/internal/power"
	"github.com/transpart/transpart/initramfs/internal/screen"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/stick/settings"
	"github.com/transpart/transpart/isr/machine"
	"github.com/transpart/transpart/isr/migrate"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

const serialPath = "/dev/ttyS0"

// appliance is what the steps of the story hand on to each other.
type appliance struct {
	parameters map[string]string // the kernel's command line
	dialog     *dialog.Dialog
	screen     *screen.Screen // nil on a PC without one
	serial     *dialog.Serial // nil unless the boot menu asked for it

	drivers  *drivers.Loader
	stick    *medium.Stick
	settings settings.Settings

	store      *store.Store
	parcels    []string // names, to keep out of the log
	session    *session.Session
	config     machine.Config
	guest      *machine.Guest
	source     *migrate.Source
	arrival    *migrate.Arrival // nil unless the guest came from another PC
	news       news
	batteryLow bool
	handed     *handedDrive
	borrowed   int64
	warm       warmDevice
	restarting bool     // a kiosk's user has asked for it
	outcome    []string // what was saved, for the last page

	// abandon ends the story from outside, and closes abandoned.
	abandon   context.CancelCauseFunc
	abandoned <-chan struct{}
	// undo has a function for each thing to give back, in the order of taking.
	undo []func() error
}

// newAppliance opens the dialogue. Its fronts and the buttons last as long as the process.
func newAppliance(ctx context.Context) *appliance {
	useKernelLog()
	// If memory runs out, the kernel must end anything but the process that can save.
	tune("/proc/self/oom_score_adj", "-900")
	a := &appliance{parameters: map[string]string{}, settings: settings.Default()}
	line, _ := os.ReadFile("/proc/cmdline") // without it the stick is not found, and the user is told
	for word := range strings.FieldsSeq(string(line)) {
		name, value, _ := strings.Cut(word, "=")
		a.parameters[name] = value
	}
	a.stick = medium.New(a.parameters[layout.StickParameter])
	a.dialog = dialog.New(dialog.Page{ID: dialog.Starting, Title: "Starting"})
	if !a.has(layout.ShellParameter) {
		a.openFronts(ctx)
	}
	return a
}

func (a *appliance) has(parameter string) bool {
	_, given := a.parameters[parameter]
	return given
}

func (a *appliance) openFronts(ctx context.Context) {
	if display.HasConsole() {
		if err := a.openScreen(); err != nil {
			log.Printf("no screen: %v", err)
		}
	}
	// The owner may have a device on the serial port, so it is left alone unless it is the only way.
	if a.has(layout.SerialParameter) || a.screen == nil {
		if err := a.openSerial(); err != nil {
			log.Printf("no serial port: %v", err)
		}
	}
	go (&power.Buttons{Power: a.dialog.PressPower, Chord: a.dialog.PressChord}).Watch(ctx)
}

func (a *appliance) openScreen() error {
	console, err := os.OpenFile(display.ConsolePath, os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		return err
	}
	if _, err := console.WriteString(screen.Palette); err != nil {
		return err
	}
	a.screen = screen.New(console)
	go func() { log.Panicf("the screen has failed: %v", a.screen.Run()) }()
	a.dialog.Add(a.screen)
	return nil
}

func (a *appliance) openSerial() error {
	port, err := openSerialPort()
	if err != nil {
		return err
	}
	if _, err := term.MakeRaw(int(port.Fd())); err != nil {
		return err
	}
	a.serial = dialog.NewSerial(port)
	go func() { log.Printf("the serial port has failed: %v", a.serial.Listen()) }()
	a.dialog.Add(a.serial)
	return nil
}

func openSerialPort() (*os.File, error) {
	port, err := os.OpenFile(serialPath, os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		return nil, err
	}
	state, err := unix.IoctlGetTermios(int(port.Fd()), unix.TCGETS)
	if err == nil {
		state.Cflag = state.Cflag&^unix.CBAUD | unix.B115200 | unix.CLOCAL
		err = unix.IoctlSetTermios(int(port.Fd()), unix.TCSETS, state)
	}
	if err != nil {
		return nil, errors.Join(err, port.Close())
	}
	return port, nil
}

// tune changes a setting of the kernel that the session can do without.
func tune(path, value string) {
	if err := os.WriteFile(path, []byte(value), 0); err != nil {
		log.Print(err)
	}
}

// later notes what finish must do to give something back.
func (a *appliance) later(undo func() error) { a.undo = append(a.undo, undo) }

// tell shows a page until the user has read it.
func (a *appliance) tell(ctx context.Context, page dialog.Page) error {
	page.Choices = []dialog.Choice{{Key: dialog.OK, Label: "Go on"}}
	_, err := a.dialog.Ask(ctx, page)
	return err
}

// progress returns a function that moves the bar on pages of the given kinds.
func (a *appliance) progress(ids ...dialog.ID) func(done, total int64) {
	const interval = 200 * time.Millisecond
	var began, shown time.Time
	var before int64
	return func(done, total int64) {
		if began.IsZero() || done < before {
			began = time.Now()
		}
		if before = done; time.Since(shown) < interval && done < total {
			return
		}
		shown = time.Now()
		progress := dialog.Progress{Done: done, Total: total, Elapsed: time.Since(began)}
		for _, id := range ids {
			a.dialog.Update(id, func(page *dialog.Page) { page.Progress = &progress })
		}
		if done >= total {
			began = time.Time{}
		}
	}
}

// task is work that goes on beside the story.
type task[T any] struct {
	done   chan struct{}
	cancel func()
	value  T
	err    error
}

func start[T any](ctx context.Context, work func(context.Context) (T, error)) *task[T] {
	ctx, cancel := context.WithCancel(ctx)
	t := &task[T]{done: make(chan struct{}), cancel: cancel}
	go func() {
		defer close(t.done)
		t.value, t.err = work(ctx)
	}()
	return t
}

func (t *task[T]) wait() (T, error) {
	<-t.done
	return t.value, t.err
}

// stop is wait for work that is no longer wanted.
func (t *task[T]) stop() (T, error) {
	t.cancel()
	return t.wait()
}

// every calls step now and then until it returns false or ctx ends.
func every(ctx context.Context, interval time.Duration, step func() bool) {
	for ctx.Err() == nil && step() {
		select {
		case <-ctx.Done():
		case <-time.After(interval):
		}
	}
}
