package journal

import (
	"log"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/testing/teststep"
	"github.com/transpart/transpart/isr/store"
)

func newJournal(t *testing.T) (*Journal, *strings.Builder, *log.Logger) {
	records := &strings.Builder{}
	j := &Journal{Records: records, Names: filepath.Join(t.TempDir(), "names")}
	return j, records, log.New(j, "", 0)
}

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

func TestProcessAfterACrashHidesEveryName(t *testing.T) {
	long := strings.Repeat("ü", 100)
	for logged, want := range map[string]string{
		"tax is full":                   "(parcel) is full",
		"it has tax tax,tax":            "it has (parcel) (parcel),(parcel)",
		"it has tax my diary 2.":        "it has (parcel) (parcel).",
		"syntax of taxes":               "syntax of taxes",
		`"tax@3"`:                       `"(parcel)@3"`,
		"a parcel":                      "a (parcel)",
		"as tax.diverged-a1b2c3":        "as (parcel).diverged-a1b2c3",
		long[:184] + ".diverged-a1b2c3": "(parcel).diverged-a1b2c3",
	} {
		first, records, logger := newJournal(t)
		logger.Print(logged)
		first.Hide("tax", "my diary", "diary 2", "parcel", long) // only after it was logged
		if got := (&Journal{Names: first.Names}).Public(records.String()); got != prefix+want+"\r\n" {
			t.Errorf("%q became %q", logged, got)
		}
	}
}

func TestSplitLineCutsNoName(t *testing.T) {
	for _, filler := range []string{"x", " ", "x, "} {
		for length := 770; length < 810; length++ {
			j, records, logger := newJournal(t)
			j.Hide("QQQ ZZZ")
			logger.Print("start" + strings.Repeat(filler, length)[:length] + " QQQ ZZZ: the end")
			if public := j.Public(records.String()); strings.ContainsAny(public, "QZ") || !strings.Contains(public, "the end") {
				t.Fatalf("the log is %q", public)
			}
			for record := range strings.Lines(records.String()) {
				if len(record) > 820 {
					t.Fatalf("a record has %d bytes", len(record))
				}
			}
		}
	}
}

func TestNameThatLooksLikeAValueIsHiddenWhole(t *testing.T) {
	j, records, logger := newJournal(t)
	j.Hide("diary-0xff")
	j.Crash(logger, strings.NewReader("panic: diary-0xff is lost"))
	if public := j.Public(records.String()); !strings.Contains(public, "panic: (parcel) is lost") {
		t.Errorf("the log is %q", public)
	}
}

func TestLinesAreWithheldWhileNamesCannotBeKnown(t *testing.T) {
	j, records, logger := newJournal(t)
	resume := j.Withhold()
	logger.Print("first\nsecret")
	resume()
	logger.Print("open")
	j.Names = filepath.Join(j.Names, "no", "room")
	j.Hide("secret")
	logger.Print("secret")
	if public := j.Public(records.String()); strings.Contains(public, "secret") || !strings.Contains(public, "open") {
		t.Errorf("the log is %q", public)
	}
}

func TestErrorThatListsAStoresParcelsNamesNone(t *testing.T) {
	j, _, _ := newJournal(t)
	parcels := teststep.NewStore(t, t.TempDir(), "diary", "taxes")
	_, err := j.Parcels(t.Context(), parcels)
	teststep.Must(t, err)
	_, err = parcels.Version(t.Context(), store.Ref{Name: "other"})
	if public := j.Public(err.Error()); strings.Count(public, "(parcel)") != 2 {
		t.Errorf("%q became %q", err, public)
	}
}
