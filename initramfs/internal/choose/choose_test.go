package choose_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/initramfs/internal/choose"
	"github.com/transpart/transpart/initramfs/internal/drives"
	"github.com/transpart/transpart/initramfs/internal/journal"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testserver"
	"github.com/transpart/transpart/internal/testing/teststep"
	"github.com/transpart/transpart/isr/server"
	"github.com/transpart/transpart/isr/store"
)

// drive is a folder.
type drive string

func (d drive) Images(context.Context) (images []drives.Image, _ error) {
	files, err := os.ReadDir(string(d))
	for _, file := range files {
		images = append(images, drives.Image{File: file.Name()})
	}
	return images, err
}

func (d drive) Read(image drives.Image, use func(string) error) error {
	return use(filepath.Join(string(d), image.File))
}

func newChooser(t *testing.T, script teststep.Script) (*choose.Chooser, *teststep.Screen) {
	person := teststep.NewScreen(t, script)
	return &choose.Chooser{
		UI: ui.UI{Dialog: person.Dialog}, Journal: &journal.Journal{Names: t.TempDir() + "/names"}, Network: teststep.Network{"10.0.0.2"}, Drives: drive(t.TempDir()),
	}, person
}

func TestAsksOnlyWhenItMust(t *testing.T) {
	both := []store.Version{{Name: "Work"}, {Name: "work"}, {Name: "play"}}
	for _, c := range []struct {
		parcels      []store.Version
		wanted, gets string
		script       teststep.Script
		err          error
	}{
		{parcels: both[:1], gets: "Work"},
		{parcels: both, wanted: "work", gets: "work"},
		{parcels: both, wanted: "PLAY", gets: "play"},
		{parcels: both[:1], wanted: "gone", gets: "Work", script: teststep.Script{{ID: dialog.Parcel, Say: "Work"}}},
		{parcels: both, script: teststep.Script{{ID: dialog.Parcel, Say: dialog.Receive}}, err: choose.ErrReceive},
	} {
		chooser, _ := newChooser(t, c.script)
		if name, err := chooser.Choose(testenv.Context(t), nil, c.parcels, c.wanted); name != c.gets || !errors.Is(err, c.err) {
			t.Errorf("%q gave %q and %v", c.wanted, name, err)
		}
	}
}

func TestImportShowsItsWarningsAndHidesEvenANameThatFailed(t *testing.T) {
	chooser, person := newChooser(t, teststep.Script{
		{ID: dialog.Import, Say: "1"}, {ID: dialog.Memory, Say: "256M"}, {ID: dialog.Import, Say: "2"}, {ID: dialog.Memory, Say: "256M"}, {ID: dialog.Notice, Say: dialog.OK},
	})
	dir := string(chooser.Drives.(drive))
	teststep.Must(t, os.WriteFile(dir+"/Bad Diary.qcow2", []byte("QFI\xfb rot"), 0o600), os.WriteFile(dir+"/My Work.img", nil, 0o600), os.Truncate(dir+"/My Work.img", 8*bytesize.MiB))
	partition := testenv.Command(t, "sfdisk", dir+"/My Work.img")
	partition.Stdin = strings.NewReader("label: gpt\n,1M\n")
	teststep.Must(t, partition.Run(), os.Truncate(dir+"/My Work.img", 4*bytesize.MiB))

	name, err := chooser.Choose(testenv.Context(t), teststep.NewStore(t, t.TempDir()), nil, "")
	if teststep.Must(t, err); name != "My-Work" {
		t.Errorf("the parcel is %q", name)
	}
	person.Expect(dialog.Import, "That did not work")
	person.Expect(dialog.Notice, "My-Work", "lost its backup GPT")
	if public := chooser.Journal.Public("Bad Diary.qcow2, Bad-Diary, My-Work"); public != "(parcel).qcow2, (parcel), (parcel)" {
		t.Errorf("the log gets %q", public)
	}
}

func TestPullAsksAgainAndHidesAllOfTheServersNames(t *testing.T) {
	dir := t.TempDir()
	teststep.NewStore(t, dir, "diary", "taxes")
	url := testserver.Serve(t, dir, server.Options{}).URL
	chooser, person := newChooser(t, teststep.Script{
		{ID: dialog.Import, Say: dialog.Pull}, {ID: dialog.Server, Say: ""}, {ID: dialog.Import, Say: dialog.Pull},
		{ID: dialog.Server, Say: "s3://bucket"}, {ID: dialog.Server, Say: url + "/elsewhere"}, {ID: dialog.Server, Say: strings.TrimPrefix(url, "http://")},
		{ID: dialog.ServerSecret, Say: "wrong"}, {ID: dialog.ServerSecret, Say: teststep.Passphrase}, {ID: dialog.RemoteParcel, Say: "taxes"}, {ID: dialog.Pulling, Say: teststep.Wait},
	})
	name, err := chooser.Choose(testenv.Context(t), teststep.NewStore(t, t.TempDir()), nil, "")
	if teststep.Must(t, err); name != "taxes" || chooser.Journal.Public("diary") != "(parcel)" {
		t.Errorf("the parcel is %q, and the log gets %q", name, chooser.Journal.Public("diary"))
	}
	person.Expect(dialog.Server, "Only http://", "no store")
}
