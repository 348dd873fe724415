// Package hold keeps hold of the stick that a session saves on, which may be pulled out at any time.
package hold

import (
	"context"
	"errors"
	"log"
	"time"

	"github.com/transpart/transpart/initramfs/internal/medium"
	"github.com/transpart/transpart/initramfs/internal/task"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/stick/dialog"
)

const (
	// removalTime is how long after a failed request the kernel may still list a pulled drive.
	removalTime = 2 * time.Second
	// reminderTime is how long the user may work on without the stick before being asked again.
	reminderTime = time.Minute
)

var errAbandoned = ui.Fail("The stick was not put back", errors.New("what the guest did since the last checkpoint is lost"),
	"The stick still has that checkpoint, and offers it at the next start.")

// Medium is a *medium.Stick.
type Medium interface {
	Find() (medium.Drive, error)
	MountStore(medium.Access) error
	Mounted() bool
	Grow() error
	Unmount() error
}

// Stick is a medium that is waited for.
type Stick struct {
	UI ui.UI
	Medium
	abandoned <-chan struct{}
}

func (s *Stick) present() bool {
	_, err := s.Find()
	return err == nil
}

// Watch asks for the stick whenever it is out, until the last page. The context
// that it returns ends if the user chooses to do without it.
func (s *Stick) Watch(ctx context.Context, undo *task.Undo) context.Context {
	ctx, abandon := context.WithCancelCause(ctx)
	s.abandoned = ctx.Done()
	watch := task.Start(ctx, func(ctx context.Context) {
		var putOff time.Time
		task.Every(ctx, 5*task.Poll, func() bool {
			if s.present() {
				putOff = time.Time{}
			} else if s.UI.Current() != dialog.Running || time.Since(putOff) > reminderTime {
				if answer, _ := ui.Until(ctx, s.UI.Interrupt, s.missingPage(), task.Poll, s.present); answer == dialog.PowerOff {
					abandon(errAbandoned)
				}
				putOff = time.Now()
			}
			return true
		})
	})
	undo.Last(func() error {
		watch.Stop()
		return nil
	})
	return ctx
}

func (s *Stick) missingPage() dialog.Page {
	wait := "Wait for it"
	if s.UI.Current() == dialog.Running {
		wait = "Work on for now (the guest may have to wait for it)"
	}
	return dialog.Page{
		ID: dialog.StickMissing, Tone: dialog.Bad, Title: "The stick has been pulled out", Banner: "Put the stick back",
		Text:    []string{"Nothing is lost while this PC stays on. Plug the same stick into any port, and saving goes on by itself."},
		Choices: []dialog.Choice{{Key: dialog.Back, Label: wait}, {Key: dialog.PowerOff, Label: "Switch off, and lose what is not yet saved"}},
	}
}

// Mount mounts the store, and waits for a stick that is out.
func (s *Stick) Mount(ctx context.Context, access medium.Access) error {
	for {
		if err := s.MountStore(access); err == nil || s.present() && !errors.Is(err, medium.ErrAbsent) {
			return ui.Fail("The stick cannot be used", err, "If it has a write-protect switch, turn that off. Otherwise check its last partition on a Linux PC with e2fsck.")
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-s.abandoned:
			return errAbandoned
		case <-time.After(task.Poll):
		}
	}
}

// Await is called by the store when the stick fails. One that was not
// pulled is mounted afresh too, since an error leaves its ext4 read-only.
func (s *Stick) Await(ctx context.Context, cause error) error {
	log.Printf("the stick has failed: %v", cause)
	settling, stop := context.WithTimeout(ctx, removalTime)
	defer stop()
	task.Every(settling, task.Poll, s.Mounted)
	if err := s.Unmount(); err != nil {
		log.Print(err)
	}
	return s.Mount(ctx, medium.ReadWrite)
}

// AwaitUsers returns the stick that find gives a PC that has booted without one, or nil if the user has none.
func AwaitUsers(ctx context.Context, u ui.UI, find func() *medium.Stick) (stick *medium.Stick, _ error) {
	answer, err := ui.Until(ctx, u.Decide, dialog.Page{
		ID: dialog.FindStick, Title: "Plug in your stick",
		Text:    []string{"Your changes are kept on your TransPart stick. Plug it in, and no other."},
		Choices: []dialog.Choice{{Key: dialog.Decline, Label: "Start without it, and lose all changes at the end"}},
	}, 5*task.Poll, func() bool {
		stick = find()
		return stick != nil
	})
	if answer == dialog.Decline {
		return nil, nil
	}
	return stick, err
}
