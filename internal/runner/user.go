package runner

import (
	"context"

	"github.com/transpart/transpart/isr/machine"
)

// User is the person for whom a parcel runs, at a terminal or at a stick's
// screen. Calls come one at a time. An error from one ends the run with it.
type User interface {
	// Recover says whether to resume the guest as it was last suspended, if it
	// was, rather than boot the newer disk of a session that was cut short.
	Recover(ctx context.Context, recovery machine.Recovery) (resume bool, err error)
	// Overcome gets whatever keeps the guest from starting. There is a Remedy
	// for a *machine.ResumeError and for store.ErrFull.
	Overcome(ctx context.Context, r *Run, obstacle error) (Remedy, error)
	// Starting says that the guest is loaded, and about to resume or boot.
	Starting(r *Run)

	// Attend returns when the user wants to stop, or when ctx ends: the guest is
	// off, or the parcel has moved away.
	Attend(ctx context.Context, r *Run)
	// Following lasts while a migration is wound up, until ctx ends. Returning
	// earlier, or Run.GiveUp, gives up on a link that stays broken.
	Following(ctx context.Context, r *Run)
	// Saving lasts while a save runs, until ctx ends. Returning earlier cuts it off.
	Saving(ctx context.Context, r *Run)
	// SaveFailed says how to go on. Nothing is lost yet.
	SaveFailed(ctx context.Context, r *Run, cause error) (Recourse, error)
}

// Remedy is a way round an obstacle to the guest's start.
type Remedy int

// The remedies.
const (
	TryAgain  Remedy = iota // the user has removed it
	BootCold                // without the saved memory
	Emulate                 // resume under emulation
	NoReserve               // without room to suspend
)

// Recourse is what follows a save that failed.
type Recourse int

// The recourses.
const (
	SaveAgain Recourse = iota
	SaveDiskOnly
	GoBack // to the guest, which still runs
)

// during runs watch beside work, and ends either when the other returns.
func during(ctx context.Context, r *Run, watch func(context.Context, *Run), work func(context.Context)) {
	ctx, end := context.WithCancel(ctx)
	watched := make(chan struct{})
	go func() {
		defer close(watched)
		defer end()
		watch(ctx, r)
	}()
	work(ctx)
	end()
	<-watched
}
