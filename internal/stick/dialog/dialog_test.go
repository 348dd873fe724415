package dialog

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
)

// line is a dialogue on a serial port, with a test at the other end.
type line struct {
	*Dialog
	serial  *Serial
	printed bytes.Buffer
	keys    *io.PipeWriter
}

func newLine(t *testing.T) *line {
	typed, keys := io.Pipe()
	t.Cleanup(func() { keys.Close() })
	l := &line{Dialog: New(Page{ID: Starting}), keys: keys}
	l.serial = NewSerial(struct {
		io.Reader
		io.Writer
	}{typed, &l.printed})
	go l.serial.Listen() //nolint:errcheck // it ends with the pipe
	l.Add(l.serial)
	return l
}

func (l *line) press(keys string) {
	synctest.Wait()
	_, _ = l.keys.Write([]byte(keys))
	synctest.Wait()
}

// ask leaves the answer, once there is one, in the returned reply.
func (l *line) ask(ctx context.Context, how func(context.Context, Page) (string, error), page Page) *reply {
	r := &reply{text: "(none)"}
	go func() { r.text, r.err = how(ctx, page) }()
	synctest.Wait()
	return r
}

var consent = Page{ID: Consent, Title: "Borrow?", Text: []string{"Label \033[2J\n[saved] x"}, Choices: []Choice{{Decline, "No"}, {Borrow, "Yes"}}}

func TestSecretIsEditedAndNeverEchoed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLine(t)
		l.press("too early\r")
		got := l.ask(t.Context(), l.Ask, Page{ID: Passphrase, Secret: true})
		l.press("zébrä\x7fa \r\n")
		if got.text != "zébra " || strings.Contains(l.printed.String(), "z") {
			t.Errorf("got %q, printed %q", got.text, &l.printed)
		}
	})
}

func TestOnlyAChoiceIsAnAnswer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLine(t)
		got := l.ask(t.Context(), l.Ask, consent)
		if l.press("yes please\r\n"); got.text != "(none)" {
			t.Fatalf("took %q", got.text)
		}
		if l.press("borrow\r"); got.text != Borrow {
			t.Errorf("got %q", got.text)
		}
	})
}

func TestPrintedPagesReadBackWithoutControlCharacters(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLine(t)
		l.Show(consent)
		var ids []ID
		for rest := l.printed.Bytes(); ; {
			page, end := FindPrinted(rest)
			if end == 0 {
				break
			}
			ids, rest = append(ids, page.ID), rest[end:]
		}
		if !slices.Equal(ids, []ID{Starting, Consent}) || strings.Contains(l.printed.String(), "\033") {
			t.Errorf("found %v in %q", ids, &l.printed)
		}
	})
}

func TestInterruptionTakesTheAnswerAndHoldsTheGuestsOutput(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLine(t)
		running := l.ask(t.Context(), l.Ask, Page{ID: Running})
		missing := l.ask(t.Context(), l.Interrupt, Page{ID: StickMissing, Choices: []Choice{{Back, "Wait"}}})
		_, _ = l.serial.Write([]byte("from the guest"))
		if l.PressChord(); strings.Contains(l.printed.String(), "from the guest") {
			t.Error("the guest printed over a page")
		}
		l.press("\r")
		if missing.text != Back || running.text != "(none)" || !strings.HasSuffix(l.printed.String(), "from the guest") {
			t.Fatalf("answers %q and %q, printed %q", missing.text, running.text, &l.printed)
		}

		l.press("é\xff\x03")
		got := make([]byte, 4)
		if _, err := io.ReadFull(l.serial, got); err != nil || string(got) != "é\xff\x03" {
			t.Errorf("the guest got %q, %v", got, err)
		}
		l.PressPower()
		if synctest.Wait(); !errors.Is(running.err, ErrPowerButton) {
			t.Errorf("the power button gave %v", running.err)
		}
	})
}

func TestScriptTypedAheadOfTheGuestArrivesWhole(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLine(t)
		l.ask(t.Context(), l.Ask, Page{ID: Running})
		script := strings.Repeat("echo \"a line\"\n", 5000)
		l.press(script)
		got := make([]byte, len(script)+1)
		if n, err := l.serial.Read(got); err != nil || string(got[:n]) != script {
			t.Errorf("the guest got %d of %d bytes: %v", n, len(script), err)
		}
	})
}
