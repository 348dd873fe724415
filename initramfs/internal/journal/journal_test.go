package journal

import (
	"log"
	"strings"
	"testing"
)

func TestCrashLogHasItsCauseAndNoValues(t *testing.T) {
	const start = "panic: no room\nkeyring.open({0x5ec2e7, 0x6b6579})\n\tkeyring.go:41 +0x34\nrax    0xdeadbeef\n"
	var logged strings.Builder
	printed := strings.NewReader(start + strings.Repeat("goroutine 7 [select]:\n", 5000))
	new(Journal).Crash(log.New(&logged, "", 0), printed)
	if want := "panic: no room\nkeyring.open({_, _})\n\tkeyring.go:41 +_\nrax    _\n"; !strings.HasPrefix(logged.String(), want) {
		t.Errorf("the log begins:\n%.200s", logged.String())
	}
	if lines := strings.Count(logged.String(), "\n"); lines > 200 || printed.Len() > 0 {
		t.Errorf("%d lines were logged, and %d bytes left unread", lines, printed.Len())
	}
}
