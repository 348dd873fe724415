package testguest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"
)

// Console is a person at a serial console. Its methods wait until their
// context ends, and their errors show what was last printed. One goroutine
// may use it at a time.
type Console struct {
	input io.Writer

	mu      sync.Mutex
	text    strings.Builder // all output, without carriage returns
	seen    int             // how much of text earlier waits have consumed
	changed chan struct{}   // closed and replaced when text grows
	ended   bool
}

// NewConsole reads output until it ends, and types into input.
func NewConsole(output io.Reader, input io.Writer) *Console {
	c := &Console{input: input, changed: make(chan struct{})}
	go c.read(output)
	return c
}

func (c *Console) read(output io.Reader) {
	buffer := make([]byte, 4096)
	for {
		n, err := output.Read(buffer)
		c.mu.Lock()
		c.text.WriteString(strings.ReplaceAll(string(buffer[:n]), "\r", ""))
		c.ended = err != nil
		close(c.changed)
		c.changed = make(chan struct{})
		c.mu.Unlock()
		if err != nil {
			return
		}
	}
}

// Transcript returns everything that was printed so far.
func (c *Console) Transcript() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.text.String()
}

// Type sends keys as they are.
func (c *Console) Type(keys string) error {
	_, err := io.WriteString(c.input, keys)
	return err
}

// WaitFor waits until text is printed, after whatever the last wait found, and
// returns what came between the two.
func (c *Console) WaitFor(ctx context.Context, text string) (string, error) {
	for {
		c.mu.Lock()
		all, changed, ended := c.text.String(), c.changed, c.ended
		before, _, found := strings.Cut(all[c.seen:], text)
		if found {
			c.seen += len(before) + len(text)
		}
		c.mu.Unlock()
		if found {
			return before, nil
		}
		cause := io.EOF
		if !ended {
			select {
			case <-changed:
				continue
			case <-ctx.Done():
				cause = ctx.Err()
			}
		}
		return "", fmt.Errorf("waiting for %q on the console: %w; it last showed:\n%s", text, cause, all[max(0, len(all)-3000):])
	}
}

// Ready waits until a shell answers, after a boot or a resume. A booting guest
// drops what is typed, so it asks again and again.
func (c *Console) Ready(ctx context.Context) error {
	typed, printed := marker()
	for {
		if err := c.Type("\necho " + typed + "\n"); err != nil {
			return fmt.Errorf("typing on the console: %w; it showed:\n%s", err, c.Transcript())
		}
		attempt, cancel := context.WithTimeout(ctx, time.Second)
		_, err := c.WaitFor(attempt, printed)
		cancel()
		if !errors.Is(err, context.DeadlineExceeded) || ctx.Err() != nil {
			return err
		}
	}
}

// Login waits for the Debian guest's login prompt and logs in as root.
func (c *Console) Login(ctx context.Context) error {
	if _, err := c.WaitFor(ctx, "login: "); err != nil {
		return err
	}
	if err := c.Type("root\n"); err != nil {
		return err
	}
	_, err := c.WaitFor(ctx, ":~# ")
	return err
}

// Run types one line of at most 800 characters into a waiting shell, and
// returns its output without surrounding space. An exit status other than 0 is an error.
func (c *Console) Run(ctx context.Context, command string) (string, error) {
	typed, printed := marker()
	quoted := "'" + strings.ReplaceAll(command, "'", `'\''`) + "'"
	if err := c.Type(fmt.Sprintf("echo %s; eval %s; echo %s$?\n", typed, quoted, typed)); err != nil {
		return "", err
	}
	if _, err := c.WaitFor(ctx, printed); err != nil {
		return "", err
	}
	output, err := c.WaitFor(ctx, printed)
	if err != nil {
		return "", err
	}
	status, err := c.WaitFor(ctx, "\n")
	if err != nil {
		return "", err
	}
	output = strings.TrimSpace(output)
	if status != "0" {
		return output, fmt.Errorf("in the guest, %q exited with %s: %s", command, status, output)
	}
	return output, nil
}

// marker returns a new word as it is typed and as the shell prints it. They
// differ, so that the terminal's echo is not taken for an answer. Unlike a
// quote, the backslash leaves nothing open when a booting guest drops half a line.
func marker() (typed, printed string) {
	word := rand.Text()[:8]
	return `@\` + word, "@" + word
}
