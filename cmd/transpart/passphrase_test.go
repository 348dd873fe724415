package main

import (
	"strings"
	"testing"
)

func TestAPassphraseOfTwoLinesIsWarnedOfWhenItIsSet(t *testing.T) {
	s := newStoreTest(t)
	two, first := s.file("two", []byte("first line\r\nsecond line\r\n")), s.file("first", []byte("first line\n\n"))
	const warning = "has 2 lines, and all of them count"
	s.says(s.Fail(0, "import", "--passphrase-file", two, "work", s.file("disk", make([]byte, 1<<20))), warning)
	s.says(s.Fail(0, "push", "--passphrase-file", two, s.path("copy"), "work"), warning)
	s.Fail(1, "log", "--passphrase-file", first, "work")
	if output := s.Fail(0, "passwd", "--passphrase-file", two, "--new-passphrase-file", first); strings.Contains(output, "Warning") {
		t.Errorf("opening, or one line, is warned of:\n%s", output)
	}
	s.says(s.Fail(0, "passwd", "--passphrase-file", first, "--new-passphrase-file", s.file("tab", []byte("a\tb"))), "control character")
}
