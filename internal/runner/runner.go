// Package runner is a parcel in use, from open to saved. The commands run,
// attach and receive, the stick and the kiosk all go through it:
//
//	Open, JoinLab, Load, Start ─┐
//	                            ├─▶ Attend ─▶ Close
//	Listen, Accept ─────────────┘
//
// It tells its caller through the callbacks of session.Options and
// machine.Config, and asks through a User.
package runner

import (
	"context"
	"errors"
	"slices"

	"github.com/transpart/transpart/isr/control"
	"github.com/transpart/transpart/isr/lab"
	"github.com/transpart/transpart/isr/machine"
	"github.com/transpart/transpart/isr/migrate"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

// Config says how a parcel is used.
type Config struct {
	Store   *store.Store
	Options session.Options
	User    User

	// Socket, if set, is where the disk is served. No guest runs then.
	Socket string
	// ColdBoot passes over saved memory, which stays in its version.
	ColdBoot bool
	// CDROM is an image for the guest's CD drive.
	CDROM string
	// Resumable, if set, is called from the background when saved memory has been loaded.
	Resumable func()

	// Control, if set, is where the control socket is made. A request to suspend
	// calls Suspend, which must not block. One to migrate may rely on Passphrase.
	Control    string
	Suspend    func()
	Passphrase []byte
}

// Run is one use of a parcel. Its methods are for one goroutine, but a User may
// look at the fields, each of which is nil until its step has been taken.
type Run struct {
	Session *session.Session
	Guest   *machine.Guest
	Source  *migrate.Source
	// Arrival is set if the parcel came from another PC.
	Arrival *migrate.Arrival

	config  Config
	machine machine.Config // with the remedies so far
	emulate bool           // as the caller had it
	opened  store.Ref
	member  *lab.Member
	server  *control.Server
	loading *loading
	giveUp  func()
	undo    []func() error // what Close does, in the order of taking
}

// Open takes a version into use. For the latest version of a guest whose last
// session was cut short, it asks how to go on.
func Open(ctx context.Context, config Config, ref store.Ref) (*Run, error) {
	r := &Run{config: config}
	if err := r.open(ctx, ref); err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

func (r *Run) open(ctx context.Context, ref store.Ref) (err error) {
	if ref.Version == 0 && r.config.Socket == "" && !r.config.ColdBoot {
		if ref, err = r.recover(ctx, ref); err != nil {
			return err
		}
	}
	if r.Session, err = session.Open(ctx, r.config.Store, ref, r.config.Options); err != nil {
		return err
	}
	r.opened, r.undo = r.Session.Version().Ref(), append(r.undo, r.Session.Close)
	return r.listen()
}

func (r *Run) recover(ctx context.Context, latest store.Ref) (store.Ref, error) {
	recovery, err := machine.FindRecovery(ctx, r.config.Store, latest.Name)
	if recovery == nil {
		return latest, err
	}
	resume, err := r.config.User.Recover(ctx, *recovery)
	if resume && recovery.Suspended != nil {
		return recovery.Suspended.Ref(), err
	}
	return latest, err
}

func (r *Run) listen() (err error) {
	r.server, err = control.Serve(r.config.Control, r.Session, r.config.Suspend)
	return err
}

// Reopen lets go of the parcel while alone runs, which may need the store to
// itself. It is for a User's Overcome.
func (r *Run) Reopen(ctx context.Context, alone func() error) error {
	r.server.Close()
	if err := r.Session.Close(); err != nil {
		return err
	}
	if err := alone(); err != nil {
		return err
	}
	return r.open(ctx, store.Ref{Name: r.opened.Name})
}

// JoinLab takes up what spares a lab's server, until Close.
func (r *Run) JoinLab(ctx context.Context, options lab.Options) (_ *lab.Member, err error) {
	version := r.Session.Version()
	if version.Suspended != nil && r.config.Socket == "" && !r.config.ColdBoot {
		options.Start = session.Resume
	}
	r.member, err = lab.Join(ctx, r.config.Store, version, options)
	return r.member, err
}

// Close ends the guest and the session, and drops what is unsaved. The store stays open.
func (r *Run) Close() (err error) {
	r.server.Close()
	for _, undo := range slices.Backward(r.undo) {
		err = errors.Join(err, undo())
	}
	if r.member != nil {
		r.member.Close()
	}
	r.server, r.undo, r.member = nil, nil, nil
	return err
}
