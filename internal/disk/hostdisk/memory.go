package hostdisk

import (
	"fmt"
	"os"
	"strings"
)

// spareMemory returns how many bytes trying a key may take, or 0 if the kernel
// does not say. A Go program that asks for too much is ended.
func spareMemory(meminfo string) int64 {
	const reserve = 64 << 20
	text, _ := os.ReadFile(meminfo) // no text, no limit
	for line := range strings.Lines(string(text)) {
		var kib int64
		if _, err := fmt.Sscanf(line, "MemAvailable: %d kB", &kib); err == nil {
			return max(kib<<10-reserve, 1)
		}
	}
	return 0
}
