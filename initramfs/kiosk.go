package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/cli/passphrase"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/isr/lab"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

const (
	// kioskMark exists while the PC is a kiosk that is to restart when the
	// session ends. Process 1 reads it, and so does the process after a crash.
	kioskMark = "/run/kiosk"

	swarmAddress = ":7301"
	serverPause  = 2 * time.Second
	// noticeTime is how long a kiosk shows what it would otherwise ask.
	noticeTime = 5 * time.Second
	// kioskFailureTime is how long it shows a failure before it restarts.
	kioskFailureTime = 2 * time.Minute
)

var (
	restartChoice = dialog.Choice{Key: dialog.Restart, Label: "Restart"}
	// endChoice has the key by which a program on the serial port ends any session.
	endChoice = dialog.Choice{Key: dialog.Suspend, Label: switchOff.Label}
)

// kioskStory is a session that saves nothing. The next user gets a restarted
// PC, and so a new key for the borrowed space and the parcel's latest version.
func (a *appliance) kioskStory(ctx context.Context, scan *task[survey]) error {
	if err := os.WriteFile(kioskMark, nil, 0o600); err != nil {
		return err
	}
	a.dialog.Add(attendant{dialog.NoKVM, dialog.NothingToLend, dialog.CannotResume, dialog.Notice})
	server, err := a.openLab(ctx)
	if err != nil {
		return err
	}
	a.store = server.store
	a.later(server.close)
	a.session, err = session.Open(ctx, a.store, server.version.Ref(), session.Options{Discard: true, Notify: func(event session.Event) { a.news.notice(event.Message) }})
	if err != nil {
		return labFailure(err)
	}
	a.later(a.session.Close)

	// The guest's memory is loaded last, since it too may lie on this PC or its neighbours.
	cache, err := a.borrow(ctx, scan)
	if err != nil {
		return err
	}
	cache.Limit /= 2 // in RAM, the swarm's pieces get the other half
	server.keepWarm(ctx, a.warm)
	if err := server.join(ctx, a.settings.Kiosk.Alone, lab.Options{Cache: cache.Dir, SwarmLimit: cache.Limit}); err != nil {
		return labFailure(err)
	}
	loading, err := a.startLoading(ctx)
	if err == nil {
		err = a.resume(ctx, loading, cache)
	}
	if err != nil {
		return err
	}
	a.attend(ctx)
	return a.kioskEnding()
}

// kioskEnding returns nil for a restart.
func (a *appliance) kioskEnding() error {
	if err := a.guest.Err(); err != nil {
		return &failure{"The guest has crashed", err, "It starts afresh when this PC restarts."}
	}
	if a.restarting || a.guest.Restarted() {
		return nil
	}
	return errLeft
}

// attendant stands in for the person whom a kiosk does not ask. On these kinds
// of page it takes the first choice.
type attendant []dialog.ID

// Show implements dialog.Front.
func (ids attendant) Show(shown dialog.Shown) {
	if slices.Contains(ids, shown.ID) && len(shown.Choices) > 0 {
		time.AfterFunc(noticeTime, func() { shown.Answer(shown.Choices[0].Key) })
	}
}

// labServer is the lab's store, with all that spares its server.
type labServer struct {
	store   *store.Store
	version store.Version
	member  *lab.Member
	warm    *os.File
}

func labFailure(err error) error {
	return &failure{"The lab's store cannot be used", err, "Tell whoever runs the lab. `transpart kiosk` checks a kiosk's settings."}
}

// openLab waits for the network and the server, which may start after the PCs do.
func (a *appliance) openLab(ctx context.Context) (*labServer, error) {
	kiosk := a.settings.Kiosk
	ref, err := store.ParseRef(a.settings.Parcel)
	if err != nil {
		return nil, labFailure(err)
	}
	a.parcels = append(a.parcels, ref.Name)
	options := store.Options{ID: kiosk.StoreID, Passphrase: func(bool) ([]byte, error) { return passphrase.Normalize([]byte(kiosk.Key)), nil }}
	opened, err := during(ctx, a, dialog.Page{ID: dialog.Connecting, Title: "Asking the lab's server"}, func(ctx context.Context) (opened *store.Store, err error) {
		every(ctx, serverPause, func() bool {
			if opened, err = store.Open(ctx, kiosk.Store, options); err == nil || errors.Is(err, store.ErrWrongPassphrase) {
				return false
			}
			log.Printf("waiting for the server: %v", err)
			status := sentence(err)
			if ownAddresses() == "" {
				status = "This PC has no network yet. Check its cable."
			}
			a.dialog.Update(dialog.Connecting, func(page *dialog.Page) { page.Status = status })
			return true
		})
		return opened, err
	})
	if errors.Is(err, store.ErrWrongPassphrase) {
		return nil, labFailure(fmt.Errorf("the key in %s does not open it", layout.SettingsFile))
	} else if err != nil {
		return nil, err
	}
	server := &labServer{store: opened}
	if opened.KeyWrites() {
		err = fmt.Errorf("the key in %s could change it, and a kiosk must have one from `transpart key add --read-only`", layout.SettingsFile)
	} else {
		server.version, err = opened.Version(ctx, ref)
	}
	if err != nil {
		return nil, labFailure(errors.Join(err, server.close()))
	}
	return server, nil
}

// during shows a page while work runs. The user may switch off instead.
func during[T any](ctx context.Context, a *appliance, page dialog.Page, work func(context.Context) (T, error)) (T, error) {
	asking, done := context.WithCancel(ctx)
	working := start(ctx, func(ctx context.Context) (T, error) {
		defer done()
		return work(ctx)
	})
	_, unanswered := a.decide(asking, page)
	value, err := working.stop()
	if !errors.Is(unanswered, context.Canceled) {
		err = unanswered
	}
	return value, err
}

func (s *labServer) join(ctx context.Context, alone bool, options lab.Options) (err error) {
	options.Warn = func(message string) { log.Print(message) }
	if !alone {
		options.Swarm = swarmAddress
	}
	if s.version.Suspended != nil {
		options.Start = session.Resume
	}
	s.member, err = lab.Join(ctx, s.store, s.version, options)
	return err
}

func (s *labServer) close() error {
	if s.member != nil {
		s.member.Close()
	}
	read, _ := s.store.Traffic()
	log.Printf("read %v from the server", bytesize.Size(read))
	err := s.store.Close()
	if s.warm != nil {
		err = errors.Join(err, s.warm.Sync(), s.warm.Close())
	}
	return err
}

// kioskMenu reports whether the session is over.
func (a *appliance) kioskMenu(ctx context.Context, byPowerButton bool) bool {
	page := dialog.Page{
		ID: dialog.Menu, Title: a.session.Version().Name,
		Text:    []string{"This PC is a kiosk: all changes are lost when it restarts or switches off. To keep a file, copy it to a USB drive."},
		Choices: []dialog.Choice{{Key: dialog.Back, Label: "Back to the guest"}, a.driveChoice(), restartChoice, endChoice},
	}
	asking, stop := context.WithCancel(ctx)
	defer stop()
	if byPowerButton {
		page.Text = append(page.Text, "It switches off in a minute, or when you press the power button again.")
		defer time.AfterFunc(powerButtonTime, stop).Stop()
	}
	answer, unanswered := a.dialog.Ask(asking, page)
	var err error
	switch answer {
	case dialog.HandOver:
		err = a.handOverDrive(ctx)
	case dialog.TakeBack:
		err = a.takeDriveBack(ctx)
	}
	if err != nil && ctx.Err() == nil && !errors.Is(err, dialog.ErrPowerButton) {
		a.news.notice(sentence(err))
	}
	a.restarting = answer == dialog.Restart
	return a.restarting || answer == endChoice.Key || unanswered != nil
}

func isKiosk() bool {
	_, err := os.Stat(kioskMark)
	return err == nil
}

// finishKiosk is finish for a PC that nobody may be there to switch on again.
func (a *appliance) finishKiosk(ctx context.Context, err error) {
	a.dialog.Show(dialog.Page{ID: dialog.Finishing, Title: "Finishing"})
	a.giveBack()
	off := errors.Is(err, errLeft) || errors.Is(err, dialog.ErrPowerButton)
	if err == nil || off {
		a.dialog.Show(dialog.Page{ID: dialog.Saved, Tone: dialog.Good, Title: "The session is over", Text: []string{"None of its changes stays on this PC."}})
	} else {
		log.Printf("failure: %v", err)
		page := dialog.Page{
			ID: dialog.Failure, Tone: dialog.Bad, Title: "The session cannot go on", Text: []string{sentence(err)},
			Status: "This PC restarts in two minutes.", Choices: []dialog.Choice{restartChoice, switchOff},
		}
		if known, ok := errors.AsType[*failure](err); ok {
			page.Title, page.Text = known.title, []string{sentence(known.cause), known.remedy}
		}
		_ = a.stick.WriteLog(collectLog(a.parcels)) // there may be no stick
		ctx, stop := context.WithTimeout(ctx, kioskFailureTime)
		defer stop()
		answer, unanswered := a.dialog.Ask(ctx, page)
		off = answer == dialog.PowerOff || errors.Is(unanswered, dialog.ErrPowerButton)
	}
	if off {
		_ = os.Remove(kioskMark) // at worst the PC restarts
	}
}

// lastAct is what process 1 asks of the kernel when the session is over.
func lastAct() int {
	if isKiosk() {
		return unix.LINUX_REBOOT_CMD_RESTART
	}
	return unix.LINUX_REBOOT_CMD_POWER_OFF
}

// origin is where the guest's disk comes from, in words for a page.
func (a *appliance) origin() string {
	if a.settings.Kiosk.Discards() {
		return "the server"
	}
	return "the stick"
}
