// Package teststep stands in for the person and the PC around one step of the appliance.
package teststep

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/dialog"
	_ "github.com/transpart/transpart/internal/testing/testenv" // keeps the user's environment out
	"github.com/transpart/transpart/isr/store"
)

// Answers that are not typed.
const (
	Wait  = "\x00wait"
	Power = "\x00power"
	Esc   = "\x00esc"
)

// Script is the questions that must come, in order, and what is said to each.
type Script []Turn

// Turn is one question.
type Turn struct {
	ID  dialog.ID
	Say string
}

// Screen is a dialogue whose user follows a script, and presses the power button at any other question.
type Screen struct {
	*dialog.Dialog
	t      testing.TB
	mutex  sync.Mutex
	script Script
	pages  map[int]dialog.Page // by turn
}

// NewScreen fails the test at its end if a part of the script is left.
func NewScreen(t testing.TB, script Script) *Screen {
	s := &Screen{Dialog: dialog.New(dialog.Page{ID: dialog.Starting}), t: t, script: script, pages: map[int]dialog.Page{}}
	s.Add(front{s})
	t.Cleanup(func() {
		if len(s.script) > 0 {
			t.Errorf("the page %s never came", s.script[0].ID)
		}
	})
	return s
}

type front struct{ *Screen }

func (s front) Show(shown dialog.Shown) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	_, seen := s.pages[shown.Turn]
	if s.pages[shown.Turn] = shown.Page; seen || len(shown.Choices) == 0 && !shown.Secret && shown.ID != dialog.Running {
		return
	}
	say := Power
	if len(s.script) > 0 && s.script[0].ID == shown.ID {
		say, s.script = s.script[0].Say, s.script[1:]
	} else {
		s.t.Errorf("a question that the script does not have: %+v", shown.Page)
	}
	switch offered := slices.ContainsFunc(shown.Choices, func(c dialog.Choice) bool { return c.Key == say }); say {
	case Wait:
	case Esc:
		shown.GoBack()
	case Power:
		go s.PressPower()
	default:
		if !offered && len(shown.Choices) > 0 {
			s.t.Errorf("%q is not offered: %+v", say, shown.Page)
		}
		shown.Answer(say)
	}
}

// Text returns all that pages of a kind have said so far.
func (s *Screen) Text(id dialog.ID) (text string) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	for turn := range len(s.pages) {
		if page := s.pages[turn]; page.ID == id {
			text += fmt.Sprintf("%+v\n", page)
		}
	}
	return text
}

// Expect fails the test unless pages of a kind have said all of parts.
func (s *Screen) Expect(id dialog.ID, parts ...string) {
	s.t.Helper()
	for _, part := range parts {
		if text := s.Text(id); !strings.Contains(text, part) {
			s.t.Errorf("no %q on the page %s:\n%s", part, id, text)
		}
	}
}

// Network is a PC's addresses.
type Network []string

// Run has nothing to do.
func (Network) Run(context.Context) {}

// Addresses returns them.
func (n Network) Addresses() []string { return n }

// Passphrase opens a store from NewStore.
const Passphrase = "open sesame"

// NewStore makes a store in dir with a version of 1 MiB for each name. It is open until the test ends.
func NewStore(t testing.TB, dir string, names ...string) *store.Store {
	t.Helper()
	made, err := store.Open(t.Context(), dir, store.Options{Create: true, CheapKey: true, Passphrase: func(bool) ([]byte, error) { return []byte(Passphrase), nil }})
	Must(t, err)
	t.Cleanup(func() { made.Close() })
	for i, name := range names {
		writer, state := Write(t, made, name, byte(i+1))
		_, err := writer.Commit(t.Context(), state, store.PoweredOff)
		Must(t, err, writer.Close())
	}
	return made
}

// Write puts a disk that is full of one byte, and leaves it to the caller to name it and close the writer.
func Write(t testing.TB, to *store.Store, name string, fill byte) (*store.Writer, store.State) {
	t.Helper()
	writer, err := to.Lock(t.Context(), name)
	Must(t, err)
	disk, err := writer.WriteImage(t.Context(), bytes.NewReader(bytes.Repeat([]byte{fill}, bytesize.MiB)), bytesize.MiB)
	Must(t, err)
	return writer, store.State{Disk: disk, Machine: store.Machine{Memory: 256 * bytesize.MiB, CPUs: 1, Firmware: store.BIOS}}
}

// Must ends the test at an error.
func Must(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}
