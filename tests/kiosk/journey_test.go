package kiosk_test

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/emulatedpc"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/teststick"
)

// greeter is a disk whose boot sector prints text on the serial port, which spares the journey a guest's kernel.
func greeter(text string) []byte {
	disk := make([]byte, bytesize.MiB)
	copy(disk, "\xba\xf8\x03"+ // mov dx, COM1
		"\xbe\x11\x7c"+ // mov si, text
		"\xac\x84\xc0\x74\x03\xee\xeb\xf8"+ // until a zero: lodsb, out dx, al
		"\xf4\xeb\xfd"+ // halt for good
		text)
	copy(disk[510:], "\x55\xaa")
	return disk
}

// One boot meets the network's loader, a kiosk's server and a new stick.
func TestKioskBootsFromTheNetworkAndFillsAnEmptyStick(t *testing.T) {
	const greeting = "the lesson begins"
	l, loaders, stick := newLab(t), t.TempDir(), testcli.New(t, filepath.Join(t.TempDir(), "stick.img"))
	testenv.Run(t, teststick.Binary(t), "stick", "--empty", "--out", stick.Path, "--size", "420M")
	must(t, os.Truncate(stick.Path, bytesize.GiB))
	l.Run("import", "--memory", "64M", "desk", writeFile(t, greeter(greeting)))
	l.Run("netboot", l.asKiosk("--out", loaders, "--changes", "keep")...)

	pc := teststick.Boot(t, emulatedpc.Config{
		Stick: stick.Path, Options: network(t, l.serve("--boot", loaders), ",bootfile="+labURL+"/boot/"+layout.IPXEScript, ",bootindex=0"),
	})
	skipVideoMenu(pc)
	expect(t, pc.See(dialog.FindStick), "Plug in your stick")
	pc.Say(dialog.NewPassphrase, testcli.Passphrase)
	pc.Say(dialog.SamePassphrase, testcli.Passphrase)
	expect(t, pc.See(dialog.Pulling), "Copying desk")
	expect(t, pc.See(dialog.Running), "desk-mine") // with no question answered on the way
	testenv.Until(t, "the guest greets", func() bool { return strings.Contains(pc.Transcript(), greeting) })
	pc.Save()
	awaitEnd(t, pc, "Power down")

	stick.Run("verify")
	expect(t, stick.Run("log", "desk-mine"), "from desk@1", "suspended")
	if !bytes.Equal(stick.Export("desk-mine"), greeter(greeting)) {
		t.Error("the stick's parcel is not the lab's")
	}
}
