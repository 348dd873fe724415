// Package stick_test boots real sticks in emulated PCs.
package stick_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"image"
	"image/png"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/testing/hostfixture"
	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testguest"
	"github.com/transpart/transpart/internal/testing/teststick"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func expect(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("no %q in:\n%s", part, text)
		}
	}
}

// ownersDisk makes a PC's disk, and checks at the end of the test that its owner has lost nothing.
func ownersDisk(t *testing.T, volumes ...hostfixture.Volume) string {
	t.Helper()
	disk, err := hostfixture.Make(t.Context(), filepath.Join(t.TempDir(), "disk.img"), hostfixture.Spec{Table: hostfixture.GPT, Volumes: volumes})
	must(t, err)
	t.Cleanup(func() {
		if err := disk.Check(context.Background()); err != nil && !t.Failed() {
			t.Error(err)
		}
	})
	return disk.Path
}

var (
	efiPartition = hostfixture.Volume{Kind: hostfixture.EFI, Size: 64 * bytesize.MiB, Label: "SYSTEM"}
	windows      = hostfixture.Volume{Kind: hostfixture.NTFS, Size: 1500 * bytesize.MiB, Label: "Windows", Files: 20}
	linux        = hostfixture.Volume{Kind: hostfixture.Ext4, Size: 1500 * bytesize.MiB, Label: "home", Files: 20}
)

func fingerprint(t *testing.T, path string) string {
	t.Helper()
	file, err := os.Open(path)
	must(t, err)
	defer file.Close()
	hash := sha256.New()
	_, err = io.Copy(hash, file)
	must(t, err)
	return fmt.Sprintf("%x", hash.Sum(nil))
}

// person uses a PC by its screen and keyboard. The serial port only tells when a page is there.
type person struct {
	*teststick.PC
	t *testing.T
}

// look returns the screen once accept likes it and it has stopped changing.
func (p person) look(what string, accept func(*image.RGBA) bool) (screen *image.RGBA) {
	p.t.Helper()
	p.Must(func(ctx context.Context) error {
		for before := screen; ctx.Err() == nil; before = screen {
			shot, err := p.Screenshot()
			if err != nil {
				return err
			}
			if screen = shot.(*image.RGBA); before != nil && difference(before, screen) == 0 && accept(screen) {
				return nil
			}
			time.Sleep(400 * time.Millisecond)
		}
		return fmt.Errorf("the screen never showed %s", what)
	})
	p.keep(what, screen)
	return screen
}

// keep saves a screen in the folder that TRANSPART_SCREENSHOTS names, for people to look at.
func (p person) keep(name string, screen image.Image) {
	if dir := os.Getenv("TRANSPART_SCREENSHOTS"); dir != "" {
		file, err := os.Create(filepath.Join(dir, name+".png"))
		must(p.t, err)
		must(p.t, png.Encode(file, screen), file.Close())
	}
}

// difference counts the pixels that differ.
func difference(a, b *image.RGBA) (pixels int) {
	if a.Rect != b.Rect {
		return len(a.Pix)
	}
	for i := 0; i < len(a.Pix); i += 4 {
		if string(a.Pix[i:i+4]) != string(b.Pix[i:i+4]) {
			pixels++
		}
	}
	return pixels
}

// hasHeader tells the appliance's pages, whose top line is in colour, from the guest's grey on black.
func hasHeader(screen *image.RGBA) bool {
	corner := screen.RGBAAt(2, 2)
	return max(corner.R, corner.G, corner.B)-min(corner.R, corner.G, corner.B) > 100
}

// read waits for a page on the screen, and returns its text.
func (p person) read(id dialog.ID) string {
	p.t.Helper()
	text := p.See(id)
	p.look(string(id), hasHeader)
	return text
}

func (p person) press(keys ...string) {
	p.t.Helper()
	must(p.t, p.Press(keys...))
}

func (p person) write(text string) {
	p.t.Helper()
	must(p.t, p.Type(text))
}

// glance is look for a page that keeps changing.
func (p person) glance(name string) {
	p.t.Helper()
	p.Must(func(ctx context.Context) error {
		for ctx.Err() == nil {
			time.Sleep(400 * time.Millisecond)
			shot, err := p.Screenshot()
			if err != nil {
				return err
			}
			if hasHeader(shot.(*image.RGBA)) {
				p.keep(name, shot)
				return nil
			}
		}
		return fmt.Errorf("the screen never showed the %s", name)
	})
}

func writeFile(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// guestFile reads a file from the disk of the guest's latest version.
func guestFile(t *testing.T, stick testcli.Store, path string) string {
	t.Helper()
	exported := filepath.Join(t.TempDir(), "guest.img")
	stick.Run("export", teststick.Parcel, exported)
	root := fmt.Sprint(exported, "?offset=", testguest.RootOffset)
	// The guest has it mounted, so the file may still be in the journal.
	_ = testenv.Command(t, "e2fsck", "-p", "-E", "journal_only", root).Run()
	return testenv.Run(t, "debugfs", "-R", "cat "+path, root)
}
