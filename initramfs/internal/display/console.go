// Package display runs the PC's screen: the text console for the dialogue, and
// an X server on the firmware's framebuffer for the guest.
package display

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/isr/machine"
)

// ConsolePath is the virtual console of the dialogue.
const ConsolePath = "/dev/tty1"

const (
	dialogueConsole, guestConsole = 1, 2

	vtActivate = 0x5606 // VT_ACTIVATE
)

// Display is the PC's screen and keyboard.
type Display interface {
	// FitFont reports whether the dialogue's console may now have another size.
	FitFont(context.Context) bool
	// SetLayout loads the keymap with the given code.
	SetLayout(ctx context.Context, code string) error
	// Configure lets a guest draw on it, if it can show one.
	Configure(*machine.Config)
	// Start returns when a guest that runs as user can draw.
	Start(ctx context.Context, user *syscall.Credential) (Front, error)
}

// Front gives the screen to the guest for the Running page, and takes it back for all others.
type Front interface {
	dialog.Front
	io.Closer
}

// Framebuffer is the Display in the graphics mode that the firmware has set.
type Framebuffer struct{}

// Configure implements Display.
func (Framebuffer) Configure(config *machine.Config) {
	config.Env = environment
	if config.Width, config.Height = size(); config.Width > 0 {
		config.Display = machine.FullScreen
	}
}

// size returns the framebuffer's size in pixels, or zeros on a PC that has none.
func size() (width, height int) {
	pixels, _ := os.ReadFile("/sys/class/graphics/fb0/virtual_size")
	depth, _ := os.ReadFile("/sys/class/graphics/fb0/bits_per_pixel")
	var bits int
	if _, err := fmt.Sscanf(string(depth)+string(pixels), "%d\n%d,%d", &bits, &width, &height); err != nil || bits < 8 {
		return 0, 0
	}
	return width, height
}

// HasConsole reports whether there is a screen for text, with or without a framebuffer.
func HasConsole() bool {
	width, _ := size()
	name, _ := os.ReadFile("/sys/class/vtconsole/vtcon0/name")
	return width > 0 || bytes.Contains(name, []byte("VGA"))
}

// FitFont picks the largest font that leaves room for the longest page.
func (Framebuffer) FitFont(ctx context.Context) bool {
	const columns, rows = 90, 30
	width, height := size()
	if width == 0 {
		return false
	}
	font := "16"
	for _, glyph := range []struct{ height, width int }{{20, 10}, {24, 12}, {28, 14}, {32, 16}} {
		if width/glyph.width >= columns && height/glyph.height >= rows {
			font = fmt.Sprintf("%dx%d", glyph.height, glyph.width)
		}
	}
	if err := run(ctx, "setfont", "-C", ConsolePath, "/usr/share/consolefonts/Uni2-TerminusBold"+font+".psf"); err != nil {
		log.Print(err)
	}
	return true
}

// SetLayout implements Display.
func (Framebuffer) SetLayout(ctx context.Context, code string) error {
	return run(ctx, "loadkeys", "--unicode", "--console", ConsolePath, "/usr/share/keymaps/"+code+".map")
}

// ShowDialogue brings the text console to the front.
func ShowDialogue() error { return activate(dialogueConsole) }

// Reclaim is ShowDialogue for when an X server may have died with the screen.
func Reclaim() error {
	const setMode, textMode = 0x4b3a, 0 // KDSETMODE, KD_TEXT
	current, err := os.OpenFile("/dev/tty0", os.O_WRONLY|unix.O_NOCTTY, 0)
	if err != nil {
		return err
	}
	defer current.Close()
	return errors.Join(unix.IoctlSetInt(int(current.Fd()), setMode, textMode), ShowDialogue())
}

func activate(number int) error {
	console, err := os.OpenFile(ConsolePath, os.O_WRONLY|unix.O_NOCTTY, 0)
	if err != nil {
		return err
	}
	defer console.Close()
	return unix.IoctlSetInt(int(console.Fd()), vtActivate, number)
}

func run(ctx context.Context, program string, args ...string) error {
	if output, err := exec.CommandContext(ctx, program, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", program, err, bytes.TrimSpace(output))
	}
	return nil
}
