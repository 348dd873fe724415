// Package boot goes from a bare initramfs to a system with a dialogue, drivers and settings.
package boot

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"github.com/transpart/transpart/initramfs/internal/display"
	"github.com/transpart/transpart/initramfs/internal/drivers"
	"github.com/transpart/transpart/initramfs/internal/medium"
	"github.com/transpart/transpart/initramfs/internal/power"
	"github.com/transpart/transpart/initramfs/internal/screen"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/stick/settings"
)

// PC is what booting finds. StartUp sets Drivers and Settings.
type PC struct {
	UI       ui.UI
	Display  display.Display
	Serial   *dialog.Serial // nil unless the boot menu asked for it, or there is no screen
	Stick    *medium.Stick
	Drivers  *drivers.Loader
	Settings settings.Settings

	parameters map[string]string // the kernel's command line
	screen     *screen.Screen    // nil on a PC without one
	problems   []string          // with the settings
}

// Open opens the dialogue. Its fronts and the buttons last as long as the process.
func Open(ctx context.Context, shows display.Display) *PC {
	pc := &PC{Display: shows, parameters: map[string]string{}, UI: ui.UI{Dialog: dialog.New(dialog.Page{ID: dialog.Starting, Title: "Starting"})}}
	line, _ := os.ReadFile("/proc/cmdline") // without it the stick is not found, and the user is told
	for word := range strings.FieldsSeq(string(line)) {
		name, value, _ := strings.Cut(word, "=")
		pc.parameters[name] = value
	}
	if pc.Stick = medium.New(pc.parameters[layout.StickParameter]); pc.Has(layout.ShellParameter) {
		return pc
	}
	if display.HasConsole() {
		if err := pc.openScreen(); err != nil {
			log.Printf("no screen: %v", err)
		}
	}
	// The owner may have a device on the serial port, so it is left alone unless it is the only way.
	if pc.Has(layout.SerialParameter) || !pc.HasScreen() {
		if err := pc.openSerial(); err != nil {
			log.Printf("no serial port: %v", err)
		}
	}
	go (&power.Buttons{Power: pc.UI.PressPower, Chord: pc.UI.PressChord}).Watch(ctx)
	return pc
}

// Has reports whether the kernel's command line has a parameter.
func (pc *PC) Has(parameter string) bool {
	_, given := pc.parameters[parameter]
	return given
}

// FromNetwork reports whether the PC has booted without a stick.
func (pc *PC) FromNetwork() bool { return !pc.Has(layout.StickParameter) }

// HasScreen reports whether pages are shown on the PC's own screen.
func (pc *PC) HasScreen() bool { return pc.screen != nil }

func openConsole() (*os.File, error) {
	return os.OpenFile(display.ConsolePath, os.O_RDWR|unix.O_NOCTTY, 0)
}

func (pc *PC) openScreen() error {
	console, err := openConsole()
	if err != nil {
		return err
	}
	if _, err := console.WriteString(screen.Palette); err != nil {
		return err
	}
	pc.screen = screen.New(console)
	go func() { log.Panicf("the screen has failed: %v", pc.screen.Run()) }()
	pc.UI.Add(pc.screen)
	return nil
}

func (pc *PC) openSerial() error {
	port, err := openSerialPort()
	if err != nil {
		return err
	}
	if _, err := term.MakeRaw(int(port.Fd())); err != nil {
		return err
	}
	pc.Serial = dialog.NewSerial(port)
	go func() { log.Printf("the serial port has failed: %v", pc.Serial.Listen()) }()
	pc.UI.Add(pc.Serial)
	return nil
}

const serialPath = "/dev/ttyS0"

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

// ErrShellEnded says that there is nothing to do but switch off.
var ErrShellEnded = errors.New("the rescue shell has ended")

// rescueShell runs u-root's shell on the screen and, if asked, on the serial
// port, until one of them exits. The stick's system is loaded if it can be.
func (pc *PC) rescueShell(ctx context.Context) error {
	loading, stop := context.WithTimeout(ctx, stickPatience)
	defer stop()
	if err := pc.loadSystem(loading); err != nil {
		log.Print(err)
	}
	ended := make(chan error, 2)
	if pc.Has(layout.SerialParameter) {
		go func() { ended <- runShell(openSerialPort()) }()
	}
	go func() { ended <- runShell(openConsole()) }()
	log.Printf("the shell has ended: %v", <-ended)
	return ErrShellEnded
}

func runShell(terminal *os.File, err error) error {
	if err != nil {
		return err
	}
	const showCursor = "\033[?25h"
	fmt.Fprint(terminal, showCursor, "TransPart's rescue shell. Nothing is borrowed, and nothing here protects the PC's disks.\n"+
		"`ls /bbin` lists the commands, `dmesg` shows the log, and `exit` switches off.\n")
	shell := exec.Command("/bbin/gosh")
	shell.Stdin, shell.Stdout, shell.Stderr = terminal, terminal, terminal
	shell.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	return shell.Run()
}
