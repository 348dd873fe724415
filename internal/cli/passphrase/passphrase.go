// Package passphrase gets a passphrase from a file, the environment or the
// keyboard, as the same bytes whichever way it comes.
package passphrase

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"unicode/utf8"

	"golang.org/x/term"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/unicode/norm"
)

// The environment variables that hold a store's passphrase, and one about to be set.
const (
	Variable    = "TRANSPART_PASSPHRASE"
	NewVariable = "TRANSPART_NEW_PASSPHRASE"
)

const maxFileSize = 64 << 10

// Normalize returns the form of a passphrase that keys are derived from. It
// undoes what editors add (a byte order mark, UTF-16, line ends after the text),
// and composes accents, which keyboards and systems encode in two ways. Spaces
// count. Bytes that are not text stay as they are, so a random key file works.
func Normalize(raw []byte) []byte {
	if bytes.HasPrefix(raw, []byte{0xff, 0xfe}) || bytes.HasPrefix(raw, []byte{0xfe, 0xff}) {
		text, err := unicode.UTF16(unicode.LittleEndian, unicode.ExpectBOM).NewDecoder().Bytes(raw)
		if err == nil && !bytes.ContainsRune(text, utf8.RuneError) {
			raw = text
		}
	}
	raw = bytes.TrimRight(bytes.TrimPrefix(raw, []byte("\uFEFF")), "\r\n")
	if !utf8.Valid(raw) {
		return fromLegacy(raw)
	}
	return norm.NFC.Bytes(raw)
}

// fromLegacy reads the "ANSI" of an older Notepad in Western Europe, if raw is
// all printable in that.
func fromLegacy(raw []byte) []byte {
	text, err := charmap.Windows1252.NewDecoder().Bytes(raw)
	if err != nil || bytes.ContainsFunc(text, func(r rune) bool { return r < ' ' || r == utf8.RuneError }) {
		return raw
	}
	return norm.NFC.Bytes(text)
}

// Source says where to look for a passphrase: in File if that is set, then in
// the environment, and last on the terminal.
type Source struct {
	File     string
	Variable string
	// Flag is the option that sets File, for messages.
	Flag string
	// Prompt is shown on the terminal, such as "Passphrase".
	Prompt string
}

// Read returns the normalised passphrase, which is never empty. With confirm it
// is about to be set, so a typed one is asked for twice, and any other is checked by Warn.
func (s Source) Read(ctx context.Context, confirm bool) ([]byte, error) {
	raw, origin, err := s.readRaw(ctx, confirm)
	if err != nil {
		return nil, err
	}
	passphrase := Normalize(raw)
	if len(passphrase) == 0 {
		return nil, fmt.Errorf("the passphrase %s is empty: give one of several words", origin)
	}
	if confirm {
		Warn(passphrase)
	}
	return passphrase, nil
}

// Warn tells the user if text that is about to become a passphrase cannot be
// typed. A key file that is not text was never meant to be.
func Warn(passphrase []byte) {
	const remedy = "It cannot be typed at a prompt or on a stick: keep its source exactly as it is, or choose another with `transpart passwd`."
	switch lines := len(lineEnd.FindAll(passphrase, -1)) + 1; {
	case !utf8.Valid(passphrase):
	case lines > 1:
		fmt.Fprintf(os.Stderr, "Warning: the new passphrase has %d lines, and all of them count: its first line alone will not open the store. %s\n", lines, remedy)
	case control.Match(passphrase):
		fmt.Fprintln(os.Stderr, "Warning: the new passphrase has a tab or another control character, which counts.", remedy)
	}
}

var lineEnd, control = regexp.MustCompile(`\r\n?|\n`), regexp.MustCompile(`\p{Cc}`)

func (s Source) readRaw(ctx context.Context, confirm bool) (raw []byte, origin string, err error) {
	if s.File != "" {
		raw, err = readFile(s.File)
		return raw, "in " + s.File, err
	}
	if value, set := os.LookupEnv(s.Variable); set {
		return []byte(value), "in " + s.Variable, nil
	}
	terminal, err := os.OpenFile("/dev/tty", os.O_RDWR, 0)
	if err != nil {
		return nil, "", fmt.Errorf("a passphrase is needed and there is no terminal to ask on: give %s, or set %s", s.Flag, s.Variable)
	}
	defer terminal.Close()
	if raw, err = ask(ctx, terminal, s.Prompt); err == nil && confirm && len(raw) > 0 {
		var again []byte
		if again, err = ask(ctx, terminal, "The same again"); err == nil && !bytes.Equal(Normalize(raw), Normalize(again)) {
			err = errors.New("the two passphrases differ, so nothing was changed: try again")
		}
	}
	return raw, "that you typed", err
}

func readFile(path string) ([]byte, error) {
	file := os.Stdin
	if path != "-" {
		var err error
		if file, err = os.Open(path); err != nil {
			return nil, fmt.Errorf("cannot read the passphrase: %w", err)
		}
		defer file.Close()
	}
	raw, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	if err != nil {
		return nil, fmt.Errorf("cannot read the passphrase: %w", err)
	}
	if len(raw) > maxFileSize {
		return nil, fmt.Errorf("%s is too large to be a passphrase: check that it is the right file", path)
	}
	return raw, nil
}

// ask reads a line without echo. If ctx ends first, the echo is switched on
// again, and the read is left behind for the process's exit to end.
func ask(ctx context.Context, terminal *os.File, prompt string) ([]byte, error) {
	fd := int(terminal.Fd())
	before, err := term.GetState(fd)
	if err != nil {
		return nil, fmt.Errorf("cannot ask for the passphrase: %w", err)
	}
	fmt.Fprintf(terminal, "%s: ", prompt)
	defer fmt.Fprintln(terminal)
	var line []byte
	done := make(chan error, 1)
	go func() {
		var err error
		line, err = term.ReadPassword(fd)
		done <- err
	}()
	select {
	case err := <-done:
		if err != nil {
			return nil, fmt.Errorf("no passphrase was typed: %w", err)
		}
		return line, nil
	case <-ctx.Done():
		return nil, errors.Join(context.Cause(ctx), term.Restore(fd, before))
	}
}
