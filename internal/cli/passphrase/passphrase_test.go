package passphrase

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAPassphraseIsTheSameHoweverItWasSaved(t *testing.T) {
	const want = " clé à 5 "
	for name, saved := range map[string]string{
		"as typed":           want,
		"with a newline":     want + "\n",
		"with blank lines":   want + "\r\n\r\n",
		"with a BOM":         "\xef\xbb\xbf" + want + "\r\n",
		"decomposed":         " cle\u0301 a\u0300 5 ",
		"UTF-16":             "\xff\xfe \x00c\x00l\x00\xe9\x00 \x00\xe0\x00 \x005\x00 \x00\r\x00\n\x00",
		"UTF-16, big-endian": "\xfe\xff\x00 \x00c\x00l\x00\xe9\x00 \x00\xe0\x00 \x005\x00 ",
		"Windows-1252":       " cl\xe9 \xe0 5 \r\n",
	} {
		path := filepath.Join(t.TempDir(), "passphrase.txt")
		if err := os.WriteFile(path, []byte(saved), 0o600); err != nil {
			t.Fatal(err)
		}
		t.Setenv(Variable, "the file comes first")
		if got, err := (Source{File: path, Variable: Variable}).Read(t.Context(), false); string(got) != want {
			t.Errorf("%s: %q, %v", name, got, err)
		}
	}
	t.Setenv(Variable, " cle\u0301 a\u0300 5 ")
	if got, err := (Source{Variable: Variable}).Read(t.Context(), false); string(got) != want {
		t.Errorf("from the environment: %q, %v", got, err)
	}
}

func TestAKeyFileKeepsAllItsBytes(t *testing.T) {
	const key = "\x00\x81\n\xff\xfe\x07 \xc3"
	if got := Normalize([]byte(key)); string(got) != key {
		t.Errorf("got %q", got)
	}
}

func TestBadSourcesAreNamed(t *testing.T) {
	t.Setenv(Variable, "\n")
	for says, source := range map[string]Source{
		"in " + Variable + " is empty": {Variable: Variable},
		"in /dev/null is empty":        {File: os.DevNull},
		"too large":                    {File: "/dev/zero"},
		"no such file":                 {File: filepath.Join(t.TempDir(), "missing")},
	} {
		if _, err := source.Read(t.Context(), false); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("got %v, want %q", err, says)
		}
	}
}
