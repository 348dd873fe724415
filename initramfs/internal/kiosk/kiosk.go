// Package kiosk reaches the lab's server from which a kiosk starts.
package kiosk

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/initramfs/internal/journal"
	"github.com/transpart/transpart/initramfs/internal/network"
	"github.com/transpart/transpart/initramfs/internal/task"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/cli/passphrase"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/stick/settings"
	"github.com/transpart/transpart/isr/lab"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

const (
	swarmAddress = ":7301"
	serverPause  = 2 * time.Second
	// noticeTime is how long a kiosk shows what it would otherwise ask.
	noticeTime = 5 * time.Second
	// ownSuffix makes the name of the user's parcel out of the lab's.
	ownSuffix = "-mine"
)

// StandIn answers for the person whom a kiosk does not ask. On these kinds of page it takes the first choice.
type StandIn []dialog.ID

// Show implements dialog.Front.
func (ids StandIn) Show(shown dialog.Shown) {
	if slices.Contains(ids, shown.ID) && len(shown.Choices) > 0 {
		time.AfterFunc(noticeTime, func() { shown.Answer(shown.Choices[0].Key) })
	}
}

// Failure is ui.Fail for the lab's store.
func Failure(err error) error {
	return ui.Fail("The lab's store cannot be used", err, "Tell whoever runs the lab. `transpart kiosk` checks a kiosk's settings.")
}

// Lab is the step.
type Lab struct {
	UI      ui.UI
	Journal *journal.Journal
	Network network.Network
	Kiosk   settings.Kiosk
	Parcel  string
}

// Server is the lab's store, and the version to start.
type Server struct {
	Store   *store.Store
	Version store.Version
	warm    *os.File
}

func (l *Lab) ref() (store.Ref, error) {
	name, _, _ := strings.Cut(l.Parcel, "@")
	l.Journal.Hide(name, name+ownSuffix)
	ref, err := store.ParseRef(l.Parcel)
	return ref, Failure(err)
}

// Open waits for the network and the server, which may start after the PCs do.
func (l *Lab) Open(ctx context.Context) (*Server, error) {
	ref, err := l.ref()
	if err != nil {
		return nil, err
	}
	s := &Server{}
	options := store.Options{ID: l.Kiosk.StoreID, Passphrase: func(bool) ([]byte, error) { return passphrase.Normalize([]byte(l.Kiosk.Key)), nil }}
	_, left := ui.While(ctx, l.UI.Decide, dialog.Page{ID: dialog.Connecting, Title: "Asking the lab's server"}, func(ctx context.Context) {
		task.Every(ctx, serverPause, func() bool {
			if s.Store, err = store.Open(ctx, l.Kiosk.Store, options); err == nil || errors.Is(err, store.ErrWrongPassphrase) {
				return false
			}
			log.Printf("waiting for the server: %v", err)
			status := ui.Sentence(err)
			if len(l.Network.Addresses()) == 0 {
				status = "This PC has no network yet. Check its cable."
			}
			l.UI.Status(dialog.Connecting, status)
			return true
		})
	})
	switch {
	case left != nil:
		return nil, left
	case err != nil:
		return nil, Failure(fmt.Errorf("the key in %s does not open it", layout.SettingsFile))
	case s.Store.KeyWrites():
		err = fmt.Errorf("the key in %s could change it, and a kiosk must have one from `transpart key add --read-only`", layout.SettingsFile)
	default:
		s.Version, err = s.Store.Version(ctx, ref)
		_, _ = l.Journal.Parcels(ctx, s.Store) // another parcel's damage need not stop this one
	}
	if err != nil {
		return nil, Failure(errors.Join(err, s.Close()))
	}
	return s, nil
}

// Options completes those with which this PC joins the lab.
func (l *Lab) Options(options lab.Options) lab.Options {
	options.Warn = func(message string) { log.Print(message) }
	if !l.Kiosk.Alone {
		options.Swarm = swarmAddress
	}
	return options
}

// KeepWarm uses borrowed space outside the throw-away key, if there is any. It
// only logs a failure, since the server has all that the device has.
func (s *Server) KeepWarm(ctx context.Context, device string, size int64) {
	if size == 0 {
		return
	}
	var found int64
	var err error
	if s.warm, err = os.OpenFile(device, os.O_RDWR, 0); err == nil {
		_ = unix.Fadvise(int(s.warm.Fd()), 0, 0, unix.FADV_RANDOM) // read-ahead would only slow the search
		found, err = lab.KeepWarm(ctx, s.Store, s.warm, size)
	}
	if err != nil {
		log.Printf("keeping chunks warm: %v", err)
		return
	}
	log.Printf("found %v of warm chunks in %v", bytesize.Size(found), bytesize.Size(size))
}

// Close closes the store, and then the warm device.
func (s *Server) Close() error {
	read, _ := s.Store.Traffic()
	log.Printf("read %v from the server", bytesize.Size(read))
	err := s.Store.Close()
	if s.warm != nil {
		err = errors.Join(err, s.warm.Sync(), s.warm.Close())
	}
	return err
}

// Derive sees to it that the stick has the user's own parcel, and returns its
// name and all that the stick then has. The stick gets all of the lab's chunks,
// so that nothing done on the server can take the user's work away.
func (l *Lab) Derive(ctx context.Context, own *store.Store) (name string, parcels []store.Version, err error) {
	l.UI.Add(StandIn{dialog.NoKVM, dialog.NothingToLend})
	ref, err := l.ref()
	if err != nil {
		return "", nil, err
	}
	name = ref.Name + ownSuffix
	if _, err = own.Version(ctx, store.Ref{Name: name}); errors.Is(err, store.ErrNotFound) {
		err = l.copyTo(ctx, own, name)
	}
	if err == nil {
		parcels, err = l.Journal.Parcels(ctx, own)
	}
	return name, parcels, ui.StoreFailure(err)
}

func (l *Lab) copyTo(ctx context.Context, own *store.Store, name string) error {
	s, err := l.Open(ctx)
	if err != nil {
		return err
	}
	defer s.Close() //nolint:errcheck // it was only read
	options := l.Options(lab.Options{Cache: os.TempDir(), OnDemand: true})
	if s.Version.Suspended != nil {
		options.Start = session.Resume
	}
	member, err := lab.Join(ctx, s.Store, s.Version, options)
	if err != nil {
		return Failure(err)
	}
	defer member.Close()
	_, left := ui.While(ctx, l.UI.Decide, dialog.Page{ID: dialog.Pulling, Title: "Copying " + s.Version.Name + " to your stick", Text: []string{
		"This is needed only once. If it is interrupted, the next start goes on from where this one stopped.",
	}}, func(ctx context.Context) {
		var copied store.TransferResult
		if copied, err = s.Store.Transfer(ctx, s.Version.Ref(), own, store.TransferOptions{Progress: l.UI.Progress(dialog.Pulling)}); err == nil {
			_, err = own.Clone(ctx, store.Ref{Name: copied.Name, Version: s.Version.Number}, name)
		}
	})
	if err = cmp.Or(left, err); errors.Is(err, store.ErrFull) {
		return ui.StoreFailure(err)
	}
	return ui.Fail("The lab's parcel could not be copied", err, "What has arrived is kept. Start the PC again to go on.")
}
