// Package host tests, in emulated PCs, that a PC's owner loses nothing.
package host

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/freeblocks"
	"github.com/transpart/transpart/internal/testing/hostfixture"
	"github.com/transpart/transpart/internal/testing/teststick"
	"github.com/transpart/transpart/internal/testing/testvm"
)

const mib = 1 << 20

func blankImage(t *testing.T, name string, size int64) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	file, err := os.Create(path)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	if err := file.Truncate(size); err != nil {
		t.Fatal(err)
	}
	return path
}

func hashes(t *testing.T, paths ...string) (sums []string) {
	t.Helper()
	for _, path := range paths {
		file, err := os.Open(path)
		if err != nil {
			t.Fatal(err)
		}
		sum := sha256.New()
		_, err = io.Copy(sum, file)
		file.Close()
		if err != nil {
			t.Fatal(err)
		}
		sums = append(sums, fmt.Sprintf("%x", sum.Sum(nil)))
	}
	return sums
}

func parseReport(t *testing.T, text string) (report freeblocks.Report) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &report); err != nil {
		t.Fatalf("%v:\n%s", err, text)
	}
	return report
}

func wantIn(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

// overwriteBorrowed writes to every block of the borrowed device, which must
// have no swap. Zeros reach the disks as ciphertext.
func overwriteBorrowed(t *testing.T, vm *testvm.VM) {
	t.Helper()
	const device = "/dev/mapper/transpart-data"
	vm.Run(t, "/usr/bin/dd if=/dev/zero of="+device+" bs=1M oflag=direct iflag=count_bytes count=$(blockdev --getsize64 "+device+")")
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func ownersDisk(t *testing.T, volumes ...hostfixture.Volume) *hostfixture.Disk {
	t.Helper()
	disk, err := hostfixture.Make(t.Context(), filepath.Join(t.TempDir(), "disk.img"), hostfixture.Spec{Table: hostfixture.GPT, Volumes: volumes})
	must(t, err)
	return disk
}

// configure also names a keyboard, so that the passphrase is the first question.
func configure(t *testing.T, stick, settings string) {
	t.Helper()
	teststick.Configure(t, stick, "layout = \"us\"\n"+settings)
}
