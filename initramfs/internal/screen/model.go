// Package screen is the dialogue's front on the PC's own screen and keyboard.
package screen

import (
	"os"
	"strings"
	"sync/atomic"
	"unicode"
	"unicode/utf8"

	tea "charm.land/bubbletea/v2"
	"github.com/charmbracelet/colorprofile"

	"github.com/transpart/transpart/internal/stick/dialog"
)

// Screen shows pages on a virtual console.
type Screen struct {
	program *tea.Program
	latest  atomic.Pointer[dialog.Shown]
	changed chan struct{}
}

// New returns a front that shows nothing until Run is called.
func New(console *os.File) *Screen {
	s := &Screen{changed: make(chan struct{}, 1)}
	s.program = tea.NewProgram(&model{next: s.next}, tea.WithInput(console), tea.WithOutput(console), tea.WithFPS(20),
		tea.WithEnvironment([]string{"TERM=linux", "LANG=C.UTF-8"}), tea.WithColorProfile(colorprofile.ANSI), tea.WithoutSignalHandler())
	return s
}

// Run serves the console for as long as it works.
func (s *Screen) Run() error {
	_, err := s.program.Run()
	return err
}

// Show never waits for the console: pages that come faster than it draws are skipped.
func (s *Screen) Show(shown dialog.Shown) {
	s.latest.Store(&shown)
	select {
	case s.changed <- struct{}{}:
	default:
	}
}

// Resized says that the console has another font, and so another size.
func (s *Screen) Resized() { s.program.Send(tea.RequestWindowSize()) }

func (s *Screen) next() tea.Msg {
	<-s.changed
	return *s.latest.Load()
}

type model struct {
	next          tea.Cmd
	shown         dialog.Shown
	width, height int

	selected int // among the choices
	scrolled int // lines of the body above the screen
	typed    string
	revealed bool
}

func (m *model) Init() tea.Cmd { return m.next }

func (m *model) Update(message tea.Msg) (tea.Model, tea.Cmd) {
	switch message := message.(type) {
	case dialog.Shown:
		if message.Turn != m.shown.Turn {
			m.selected, m.scrolled, m.typed, m.revealed = 0, 0, "", message.Revealed
		}
		m.shown = message
		return m, m.next
	case tea.WindowSizeMsg:
		m.width, m.height = message.Width, message.Height
		return m, tea.ClearScreen
	case tea.KeyPressMsg:
		m.press(message)
	}
	return m, nil
}

func (m *model) press(key tea.KeyPressMsg) {
	const scrollStep = 5
	switch {
	case key.Code == tea.KeyPgDown:
		m.scrolled += scrollStep
	case key.Code == tea.KeyPgUp:
		m.scrolled = max(0, m.scrolled-scrollStep)
	case m.shown.Secret:
		m.edit(key)
	case len(m.shown.Choices) > 0:
		m.choose(key)
	}
}

func (m *model) edit(key tea.KeyPressMsg) {
	switch key.String() {
	case "enter":
		m.shown.Answer(m.typed)
		m.typed = ""
	case "backspace":
		_, size := utf8.DecodeLastRuneInString(m.typed)
		m.typed = m.typed[:len(m.typed)-size]
	case "ctrl+u":
		m.typed = ""
	case "tab":
		m.revealed = !m.revealed
	case "esc":
		m.shown.GoBack()
	default:
		m.typed += key.Text
	}
}

func (m *model) choose(key tea.KeyPressMsg) {
	count := len(m.shown.Choices)
	switch key.String() {
	case "enter":
		m.shown.Answer(m.shown.Choices[m.selected].Key)
	case "up":
		m.selected = (m.selected + count - 1) % count
	case "down", "tab":
		m.selected = (m.selected + 1) % count
	case "esc":
		for _, choice := range m.shown.Choices {
			if choice.Key == dialog.Back {
				m.shown.Answer(dialog.Back)
			}
		}
	default:
		// A letter moves to the next choice that starts with it.
		for step := 1; step <= count && key.Text != "" && unicode.IsLetter(key.Code); step++ {
			if next := (m.selected + step) % count; strings.HasPrefix(strings.ToLower(m.shown.Choices[next].Label), strings.ToLower(key.Text)) {
				m.selected = next
				break
			}
		}
	}
}
