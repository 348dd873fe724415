package hostdisk

import (
	"os"
	"path/filepath"
	"testing"
)

func TestSpareMemory(t *testing.T) {
	for text, want := range map[string]int64{
		"MemTotal:  2097152 kB\nMemFree:  1024 kB\nMemAvailable:    1048576 kB\n": 960 << 20,
		"MemAvailable:    1024 kB\n": 1,
		"":                           0,
	} {
		path := filepath.Join(t.TempDir(), "meminfo")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if got := spareMemory(path); got != want {
			t.Errorf("%q gives %d, want %d", text, got, want)
		}
	}
}
