package progress

import (
	"os"
	"testing"
	"time"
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
