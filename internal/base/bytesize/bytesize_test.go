package bytesize

import "testing"

func TestParse(t *testing.T) {
	for text, want := range map[string]Size{
		"0": 0, "4096": 4096, "4k": 4096, "512M": 512 << 20, "1.5G": 3 << 29,
		" 2 GiB ": 2 << 30, "8gb": 8 << 30, "1T": 1 << 40, "10B": 10, "010": 10,
	} {
		if got, err := Parse(text); err != nil || got != want {
			t.Errorf("Parse(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "G", "-1", "1.5", "1,5G", "4X", "1e9", "9000000T"} {
		if got, err := Parse(text); err == nil {
			t.Errorf("Parse(%q) = %d; want an error", text, got)
		}
	}
}

func TestString(t *testing.T) {
	for size, want := range map[Size]string{
		0: "0 B", 1023: "1023 B", 1024: "1 KiB", 3 << 29: "1.5 GiB", 1<<20 - 1: "1 MiB", 2048 << 40: "2048 TiB",
	} {
		if got := size.String(); got != want {
			t.Errorf("Size(%d) prints as %q; want %q", int64(size), got, want)
		}
	}
}
