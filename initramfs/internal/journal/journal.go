// Package journal is the appliance's log. It goes to the kernel's buffer, where
// its lines stand in order with the drivers' and outlive a crash. Nothing that
// the user types and nothing that the guest prints may go there.
//
// After a failure a copy goes to the stick's FAT partition, which anyone can
// read. That copy has no parcel's name, since the store keeps them encrypted.
// So a step must Hide a name before anything can log it, or else Withhold.
package journal

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"log"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"unicode"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/initramfs/internal/display"
	"github.com/transpart/transpart/isr/store"
)

const (
	prefix      = "transpart: "
	privateMark = "(private) "
)

// Journal is a writer for package log.
type Journal struct {
	Records io.Writer
	// Names is a file in RAM, so that the process after a crash knows them too.
	Names       string
	withholding atomic.Int32
}

// UseKernel directs package log to the kernel's buffer.
func UseKernel() *Journal {
	j := &Journal{Names: "/run/parcel-names"}
	if file, err := os.OpenFile("/dev/kmsg", os.O_WRONLY, 0); err == nil {
		j.Records = file
		log.SetOutput(j)
		log.SetFlags(0)
	}
	return j
}

// Write splits text into records, which the kernel refuses when they are long.
// It splits only where no name can be, since half a name would not be found.
func (j *Journal) Write(text []byte) (int, error) {
	const longest, inNoName = 800, `,:;"'()[]{}/=@`
	for line := range bytes.Lines(text) {
		for line = bytes.TrimSpace(line); len(line) > 0; {
			part := line
			if len(line) > longest {
				part = line[:bytes.LastIndexAny(line[:longest], inNoName)+1]
			}
			if line = line[len(part):]; len(part) == 0 {
				part, line = []byte("(too long)"), bytes.TrimLeftFunc(line, func(r rune) bool { return !strings.ContainsRune(inNoName, r) })
			}
			start := prefix
			if j.withholding.Load() > 0 {
				start = privateMark + prefix
			}
			if _, err := j.Records.Write(slices.Concat([]byte(start), part, []byte("\n"))); err != nil {
				return 0, err
			}
		}
	}
	return len(text), nil
}

// Withhold keeps all that is logged until resume off the stick. It is for when names cannot be known.
func (j *Journal) Withhold() (resume func()) {
	j.withholding.Add(1)
	return func() { j.withholding.Add(-1) }
}

// Hide keeps names off the stick, whenever they were or will be logged.
func (j *Journal) Hide(names ...string) {
	file, err := os.OpenFile(j.Names, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err == nil {
		_, err = file.WriteString(strings.Join(names, "\n") + "\n")
		err = errors.Join(err, file.Close())
	}
	if err != nil {
		log.Print(err)
		j.Withhold()
	}
}

// Parcels lists a store's parcels and hides their names, which its errors can list too.
func (j *Journal) Parcels(ctx context.Context, in *store.Store) ([]store.Version, error) {
	parcels, err := in.Parcels(ctx)
	if err != nil {
		log.Print("a store's parcels cannot be listed, and what follows could name one")
		j.Withhold()
	}
	for _, parcel := range parcels {
		j.Hide(parcel.Name)
	}
	return parcels, err
}

var machineWord = regexp.MustCompile(`0x[0-9a-f]+`)

// Crash logs what Go prints when it crashes. It leaves out the values of
// arguments and registers, which can be parts of keys, and all but the start,
// since the rest would push the session's own lines out of the kernel's buffer.
func (j *Journal) Crash(to *log.Logger, printed io.Reader) {
	const longest = 120 // lines
	lines := bufio.NewScanner(printed)
	for count := 0; count < longest && lines.Scan(); count++ {
		// Names go first, since a part of one may look like a value.
		to.Print(machineWord.ReplaceAllString(j.redact(lines.Text()), "_"))
	}
	_, _ = io.Copy(io.Discard, printed) // or a full pipe would keep the process from ending
}

// Collect returns the log for the stick.
func (j *Journal) Collect() []byte {
	buffer := make([]byte, 1<<20)
	n, err := unix.Klogctl(unix.SYSLOG_ACTION_READ_ALL, buffer)
	if err != nil {
		return []byte(err.Error())
	}
	xorg, _ := os.ReadFile(display.LogFile) // there is none without a screen
	return []byte(j.Public(string(buffer[:n]) + string(xorg)))
}

var privateLine = regexp.MustCompile(regexp.QuoteMeta(privateMark+prefix) + `.*`)

// Public returns what anyone may read of some records, with the line ends of Windows.
func (j *Journal) Public(records string) string {
	return strings.ReplaceAll(j.redact(privateLine.ReplaceAllString(records, prefix+"(withheld)")), "\n", "\r\n")
}

// redact finds all names before it replaces any, since they can touch or overlap.
func (j *Journal) redact(text string) string {
	// A parcel that diverges gets a name that begins with the old one, or with at least this much of it.
	const stem = 100
	inWord := func(r rune, _ int) bool { return unicode.IsLetter(r) || unicode.IsNumber(r) }
	names, _ := os.ReadFile(j.Names) // there is none until the first name
	hidden := make([]bool, len(text))
	for name := range strings.FieldsFuncSeq(string(names), func(r rune) bool { return r == '\n' }) {
		for at := range len(text) {
			end := at
			for end < len(text) && end-at < len(name) && text[end] == name[end-at] {
				end++
			}
			if end-at >= stem || end-at == len(name) && !inWord(utf8.DecodeLastRuneInString(text[:at])) && !inWord(utf8.DecodeRuneInString(text[end:])) {
				copy(hidden[at:], slices.Repeat([]bool{true}, end-at))
			}
		}
	}
	var public strings.Builder
	for at, hide := range hidden {
		if !hide {
			public.WriteByte(text[at])
		} else if at == 0 || !hidden[at-1] {
			public.WriteString("(parcel)")
		}
	}
	return public.String()
}
