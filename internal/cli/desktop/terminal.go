package desktop

import (
	"bytes"
	"io"
	"os"

	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

// SuspendKey names the key that a Keyboard keeps from the guest.
const SuspendKey = "Ctrl-]"

const suspendByte = 0x1d

// Keyboard passes standard input to a guest's serial port.
type Keyboard struct {
	input   *os.File
	restore *unix.Termios
}

// Interactive reports whether a person can answer on input: it is a terminal, and we are not in its background.
func Interactive(input *os.File) bool {
	if !term.IsTerminal(int(input.Fd())) {
		return false
	}
	foreground, err := unix.IoctlGetInt(int(input.Fd()), unix.TIOCGPGRP)
	return err != nil || foreground == unix.Getpgrp()
}

// Connect copies input to guest until either ends. A terminal is taken over
// only if wanted, and then sends every key, even Ctrl-C. SuspendKey calls suspend instead.
func Connect(input *os.File, guest io.Writer, takeTerminal bool, suspend func()) *Keyboard {
	k := &Keyboard{input: input}
	if !term.IsTerminal(int(input.Fd())) {
		// Nothing can interrupt a read of standard input, so these copies end with the program.
		go io.Copy(guest, input) //nolint:errcheck // the guest runs on without input
		return k
	}
	if !takeTerminal || !Interactive(input) {
		return k
	}
	before, err := unix.IoctlGetTermios(int(input.Fd()), unix.TCGETS)
	if err != nil {
		return k
	}
	// Output stays as it is, so that our own messages start at the margin.
	raw := *before
	raw.Iflag &^= unix.ICRNL | unix.INLCR | unix.IGNCR | unix.ISTRIP | unix.IXON | unix.BRKINT
	raw.Lflag &^= unix.ECHO | unix.ECHONL | unix.ICANON | unix.ISIG | unix.IEXTEN
	raw.Cc[unix.VMIN], raw.Cc[unix.VTIME] = 1, 0
	if err := unix.IoctlSetTermios(int(input.Fd()), unix.TCSETS, &raw); err != nil {
		return k
	}
	k.restore = before
	go k.copyKeys(guest, suspend)
	return k
}

// copyKeys keeps reading when the guest does not, so that SuspendKey works on a hung guest.
func (k *Keyboard) copyKeys(guest io.Writer, suspend func()) {
	typed := make(chan []byte, 4096)
	defer close(typed)
	go func() {
		for keys := range typed {
			_, _ = guest.Write(keys) // fails only when the guest has ended
		}
	}()
	buffer := make([]byte, 4096)
	for {
		n, err := k.input.Read(buffer)
		if err != nil {
			return
		}
		keys, _, pressed := bytes.Cut(buffer[:n], []byte{suspendByte})
		select {
		case typed <- bytes.Clone(keys):
		default:
		}
		if pressed {
			suspend()
		}
	}
}

// HasTerminal reports whether the terminal was taken over.
func (k *Keyboard) HasTerminal() bool { return k.restore != nil }

// Close gives the terminal back as it was.
func (k *Keyboard) Close() {
	if k.restore != nil {
		_ = unix.IoctlSetTermios(int(k.input.Fd()), unix.TCSETS, k.restore) // fails only if it was hung up
	}
}
