package dialog

import (
	"bufio"
	"fmt"
	"io"
	"regexp"
	"strings"
	"sync"
	"unicode"
)

// MenuKey is Ctrl+], which leaves the guest's console for the menu.
const MenuKey = 0x1d

const (
	indent = "  "
	// maxHeld bounds what the guest may print while a page covers its console.
	maxHeld = 64 << 10
	// maxTyped bounds what may be typed ahead of a guest that does not read yet.
	maxTyped = 1 << 20
	// progressSteps is how often a long step reports.
	progressSteps = 4
)

// Serial is the front for a serial port in raw mode. A page is a line
// "[id] Title", indented lines, and an empty line. While the Running page is
// shown, the port is the guest's console.
type Serial struct {
	port io.ReadWriter
	keys chan byte // for the guest

	mutex    sync.Mutex
	shown    Shown
	typed    []rune
	reported int
	held     []byte
}

// NewSerial returns a front that does nothing about input until Listen is called.
func NewSerial(port io.ReadWriter) *Serial {
	return &Serial{port: port, keys: make(chan byte, maxTyped), shown: Shown{Turn: -1}}
}

// print ignores errors: nobody may be listening, and the screen goes on.
func (s *Serial) print(text string) {
	_, _ = io.WriteString(s.port, strings.ReplaceAll(text, "\n", "\r\n"))
}

// Show prints a new page, and the progress of the current one now and then.
func (s *Serial) Show(next Shown) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	isNew := next.Turn != s.shown.Turn
	s.shown = next
	if isNew {
		s.typed, s.reported = nil, 0
		s.print(format(next.Page))
	}
	if next.ID == Running && len(s.held) > 0 {
		_, _ = s.port.Write(s.held)
		s.held = nil
	}
	if next.Progress != nil {
		if step := int(next.Progress.Fraction() * progressSteps); step > s.reported {
			s.reported = step
			s.print(fmt.Sprintf("%s%d%%\n", indent, 100*step/progressSteps))
		}
	}
}

func format(page Page) string {
	var lines []string
	for _, row := range page.Rows {
		lines = append(lines, row.Name+": "+row.Summary, indent+row.Detail)
	}
	lines = append(append(lines, page.Text...), page.Banner, page.Status)
	for _, choice := range page.Choices {
		lines = append(lines, fmt.Sprintf("%s%-9s %s", indent, choice.Key, choice.Label))
	}
	if page.ID == Running {
		lines = append(lines, "This is now its serial console. Ctrl+] opens the menu.")
	}
	text := fmt.Sprintf("\n[%s] %s\n", page.ID, Printable(page.Title))
	for _, line := range lines {
		if strings.TrimSpace(line) != "" {
			text += indent + Printable(line) + "\n"
		}
	}
	return text + "\n" + prompt(page)
}

// Printable blanks control characters. Labels and file names come from other
// people's drives, and must not steer a terminal.
func Printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text)
}

func prompt(page Page) string {
	switch {
	case page.Secret:
		return "> "
	case len(page.Choices) > 0:
		return fmt.Sprintf("(%s) > ", page.Choices[0].Key)
	}
	return ""
}

// Listen handles what is typed until the port fails.
func (s *Serial) Listen() error {
	input := bufio.NewReader(s.port)
	afterReturn := false
	for {
		key, size, err := input.ReadRune()
		if err != nil {
			return err
		}
		raw := []byte(string(key))
		if size == 1 { // perhaps not UTF-8, which the guest may still want
			_ = input.UnreadRune()
			raw = make([]byte, 1)
			raw[0], _ = input.ReadByte()
		}
		s.mutex.Lock()
		switch {
		case s.shown.ID == Running && key == MenuKey:
			s.shown.Answer(OK)
		case s.shown.ID == Running:
			s.pass(raw)
		case prompt(s.shown.Page) != "" && (key != '\n' || !afterReturn):
			s.edit(key)
		}
		s.mutex.Unlock()
		afterReturn = key == '\r'
	}
}

func (s *Serial) pass(keys []byte) {
	for _, key := range keys {
		select {
		case s.keys <- key:
		default: // a guest that does not read must not block the menu key
		}
	}
}

func (s *Serial) edit(key rune) {
	echo := ""
	switch {
	case key == '\r' || key == '\n':
		s.print("\n")
		s.submit(string(s.typed))
		s.typed = nil
	case (key == '\b' || key == 0x7f) && len(s.typed) > 0:
		s.typed, echo = s.typed[:len(s.typed)-1], "\b \b"
	case key == '\t' || !unicode.IsControl(key):
		s.typed, echo = append(s.typed, key), string(key)
	}
	if !s.shown.Secret || s.shown.Revealed {
		s.print(echo)
	}
}

func (s *Serial) submit(line string) {
	if s.shown.Secret {
		s.shown.Answer(line)
		return
	}
	for _, choice := range s.shown.Choices {
		if line = strings.TrimSpace(line); line == "" || line == choice.Key {
			s.shown.Answer(choice.Key)
			return
		}
	}
	s.print("Type the first word of one of the choices.\n" + prompt(s.shown.Page))
}

// Read returns what is typed for the guest.
func (s *Serial) Read(p []byte) (n int, _ error) {
	for ; n < len(p) && (n == 0 || len(s.keys) > 0); n++ {
		p[n] = <-s.keys
	}
	return n, nil
}

// Write prints the guest's output, or holds it while a page covers the guest.
func (s *Serial) Write(p []byte) (int, error) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.shown.ID == Running {
		return s.port.Write(p)
	}
	s.held = append(s.held, p...)
	s.held = s.held[max(0, len(s.held)-maxHeld):]
	return len(p), nil
}

var printedPage = regexp.MustCompile(`\r\n\[([a-z-]+)\] (.*)\r\n((?:  .*\r\n)*)\r\n`)

// FindPrinted finds the first whole page in what a serial port printed, and
// where it ends. All of its lines are in Text. Without one, end is 0.
func FindPrinted(output []byte) (page Page, end int) {
	at := printedPage.FindSubmatchIndex(output)
	if at == nil {
		return Page{}, 0
	}
	page = Page{ID: ID(output[at[2]:at[3]]), Title: string(output[at[4]:at[5]])}
	for line := range strings.Lines(string(output[at[6]:at[7]])) {
		page.Text = append(page.Text, strings.TrimSpace(line))
	}
	return page, at[1]
}
