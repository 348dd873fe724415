package main

import (
	"bufio"
	"bytes"
	"io"
	"log"
	"os"
	"regexp"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/initramfs/internal/display"
)

// The appliance logs to the kernel's buffer, where its lines stand in order
// with the drivers' and outlive a crash. Nothing that the user types and
// nothing that the guest prints may go there.
const kernelLogPath = "/dev/kmsg"

type kernelLog struct{ file *os.File }

// Write splits text into records, which the kernel refuses when they are long.
func (k kernelLog) Write(text []byte) (int, error) {
	const longest = 800
	for line := range bytes.Lines(text) {
		for part := range slices.Chunk(bytes.TrimSpace(line), longest) {
			if _, err := k.file.Write(slices.Concat([]byte("transpart: "), part, []byte("\n"))); err != nil {
				return 0, err
			}
		}
	}
	return len(text), nil
}

func useKernelLog() {
	if file, err := os.OpenFile(kernelLogPath, os.O_WRONLY, 0); err == nil {
		log.SetOutput(kernelLog{file})
		log.SetFlags(0)
	}
}

var machineWord = regexp.MustCompile(`0x[0-9a-f]+`)

// logCrash logs what Go prints when it crashes. It leaves out the values of
// arguments and registers, which can be parts of keys, and all but the start,
// since the rest would push the session's own lines out of the kernel's buffer.
func logCrash(to *log.Logger, printed io.Reader) {
	const longest = 120 // lines
	lines := bufio.NewScanner(printed)
	for count := 0; count < longest && lines.Scan(); count++ {
		to.Print(machineWord.ReplaceAllString(lines.Text(), "_"))
	}
	_, _ = io.Copy(io.Discard, printed) // or a full pipe would keep the process from ending
}

// collectLog returns the log for the stick's FAT partition, which anyone can
// read. Parcels' names are taken out, since the store keeps them encrypted.
func collectLog(parcels []string) []byte {
	buffer := make([]byte, 1<<20)
	n, err := unix.Klogctl(unix.SYSLOG_ACTION_READ_ALL, buffer)
	if err != nil {
		return []byte(err.Error())
	}
	xorg, _ := os.ReadFile(display.LogFile) // there is none without a screen
	return bytes.ReplaceAll(redact(append(buffer[:n], xorg...), parcels), []byte("\n"), []byte("\r\n"))
}

func redact(text []byte, names []string) []byte {
	for _, name := range slices.SortedFunc(slices.Values(names), func(a, b string) int { return len(b) - len(a) }) {
		word := regexp.MustCompile(`(^|[^\pL\pN])` + regexp.QuoteMeta(name) + `($|[^\pL\pN])`)
		text = word.ReplaceAll(text, []byte("$1(parcel)$2"))
	}
	return text
}
