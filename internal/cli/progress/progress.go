// Package progress shows how far a long job is, on a terminal and nowhere else.
package progress

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/term"

	"github.com/transpart/transpart/internal/base/bytesize"
)

const (
	redrawEvery = 100 * time.Millisecond
	barWidth    = 20
	clearLine   = "\r\x1b[K"
)

// Bar is one line of progress. Its methods may be called concurrently.
type Bar struct {
	out   io.Writer // nil if there is no terminal
	width int
	color bool
	label string

	mu           sync.Mutex
	start, drawn time.Time
}

// New returns a bar on standard error. It shows nothing in a pipe or for a job
// that ends at once, and has no colour if NO_COLOR is set.
func New(label string) *Bar {
	b := &Bar{label: label, start: time.Now(), drawn: time.Now()}
	if width, _, err := term.GetSize(int(os.Stderr.Fd())); err == nil && os.Getenv("TERM") != "dumb" {
		b.out, b.width, b.color = os.Stderr, width, os.Getenv("NO_COLOR") == ""
	}
	if b.width == 0 {
		b.width = 80 // a serial console does not know its size
	}
	return b
}

// Set shows that done of total bytes are finished. A total of 0 is unknown.
func (b *Bar) Set(done, total int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if now := time.Now(); b.out != nil && now.Sub(b.drawn) >= redrawEvery {
		b.drawn = now
		fmt.Fprint(b.out, clearLine, b.line(done, total, now.Sub(b.start)))
	}
}

// Done removes the bar for good. It may be called more than once.
func (b *Bar) Done() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.out != nil {
		fmt.Fprint(b.out, clearLine)
		b.out = nil
	}
}

func (b *Bar) line(done, total int64, elapsed time.Duration) string {
	text, filled := fmt.Sprintf("%s  %s", b.label, bytesize.Size(done)), ""
	if total > 0 {
		share := min(max(float64(done)/float64(total), 0), 1)
		filled = strings.Repeat("#", int(share*barWidth))
		text = fmt.Sprintf("%s [%-*s] %s of %s", b.label, barWidth, filled, bytesize.Size(done), bytesize.Size(total))
		if share > 0 && elapsed >= time.Second {
			text += fmt.Sprintf(", %s left", time.Duration(float64(elapsed)*(1-share)/share).Round(time.Second))
		}
	}
	// A line that wraps cannot be drawn over.
	if letters := []rune(text); len(letters) >= b.width {
		text = string(letters[:b.width-1])
	}
	if b.color && filled != "" {
		text = strings.Replace(text, "["+filled, "[\x1b[32m"+filled+"\x1b[0m", 1)
	}
	return text
}
