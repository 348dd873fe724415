package progress

import (
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/creack/pty"
)

func TestALineFitsItsTerminal(t *testing.T) {
	for want, bar := range map[string]*Bar{
		"Saving [#####               ] 1 MiB of 4 MiB, 6s left":                {width: 80},
		"Saving [\x1b[32m#####\x1b[0m               ] 1 MiB of 4 MiB, 6s left": {width: 80, color: true},
		"Saving [###": {width: 12, color: true},
	} {
		bar.label = "Saving"
		if got := bar.line(1<<20, 4<<20, 2*time.Second); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestNothingIsDrawnIntoAFile(t *testing.T) {
	file, err := os.Create(t.TempDir() + "/stderr")
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	defer func(stderr *os.File) { os.Stderr = stderr }(os.Stderr)
	os.Stderr = file
	bar := New("Saving")
	bar.drawn = time.Time{}
	bar.Set(1, 2)
	bar.Done()
	if info, err := file.Stat(); err != nil || info.Size() > 0 {
		t.Errorf("something was drawn: %v", err)
	}
}

func TestATerminalGetsColourUnlessNoColorIsSet(t *testing.T) {
	t.Setenv("TERM", "xterm")
	defer func(stderr *os.File) { os.Stderr = stderr }(os.Stderr)
	for value, coloured := range map[string]bool{"": true, "1": false} {
		t.Setenv("NO_COLOR", value)
		screen, terminal, err := pty.Open()
		if err != nil {
			t.Fatal(err)
		}
		os.Stderr = terminal
		bar := New("Saving")
		bar.drawn = time.Time{}
		bar.Set(1, 2)
		terminal.Close()
		drawn, _ := io.ReadAll(screen) // a closed terminal ends with an error
		screen.Close()
		if !strings.Contains(string(drawn), "#####") || strings.Contains(string(drawn), "\x1b[32m") != coloured {
			t.Errorf("NO_COLOR=%s drew %q", value, drawn)
		}
	}
}
