package bitlocker

import (
	"fmt"
	"strings"
	"testing"

	_ "github.com/transpart/transpart/internal/testing/testenv" // keeps the user's environment out
)

func TestRecoveryKeysAsPeopleTypeThem(t *testing.T) {
	const typed, key = "000011-000022-002816-720885-000000-000055-000066-000077", "010002000001ffff0000050006000700"
	with := func(old, replacement string) string { return strings.ReplaceAll(typed, old, replacement) }
	for secret, want := range map[string]string{
		typed: key, with("-", " "): key, with("-", ""): key, with("-", " – "): key, " " + with("-", "\r\n") + "\n": key,
		"Identifier:\r\n\t1B2C3D4E-1234-5678-9012-123456789012\r\nRecovery Key:\r\n\t" + typed + "\r\n": key,

		with("002816", "002861"):  "group 3 ",
		with("720885", "720896"):  "group 4 ",
		with("000055", "00055"):   "group 6 ",
		with("000066", "0000066"): "group 7 ",
		with("000011", "O00011"):  "group 1 ",
		with("-000077", ""):       "42 characters",
		"a password with 123456":  "[] <nil>",
	} {
		got, mistake := parseRecoveryKey([]byte(secret))
		if text := fmt.Sprintf("[%x] %v", got, mistake); !strings.Contains(text, want) {
			t.Errorf("%q gives %s, want %s", secret, text, want)
		}
	}
}
