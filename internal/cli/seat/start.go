package seat

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/transpart/transpart/internal/cli/desktop"
	"github.com/transpart/transpart/internal/runner"
	"github.com/transpart/transpart/isr/machine"
	"github.com/transpart/transpart/isr/store"
)

// Recover implements runner.User. Unasked, it goes on with the newest data.
func (s *Seat) Recover(ctx context.Context, recovery machine.Recovery) (bool, error) {
	when := func(v store.Version) string { return v.Time.Local().Format(time.DateTime) }
	Sayf("The last session did not end in order. Its disk was recovered as of %s, as %v.", when(recovery.Recovered), recovery.Recovered.Ref())
	if recovery.Suspended == nil {
		return false, nil
	}
	older := recovery.Suspended.Ref()
	Sayf("The guest was last suspended at %s, as %v, which lacks the later changes. Both versions are kept.", when(*recovery.Suspended), older)
	if !desktop.Interactive(os.Stdin) {
		Sayf("To resume that one instead, run %v.", older)
		return false, nil
	}
	answer, err := desktop.Ask(ctx, "Boot the recovered disk, or resume the suspended guest?", "boot", "resume")
	return answer == "resume", err
}

// Overcome implements runner.User.
func (s *Seat) Overcome(ctx context.Context, r *runner.Run, obstacle error) (runner.Remedy, error) {
	const meaning = "To the guest that is a power cut, but its memory stays in %v for a PC that can resume it."
	ref := r.Session.Version().Ref()
	refusal, refused := errors.AsType[*machine.ResumeError](obstacle)
	switch {
	case errors.Is(obstacle, store.ErrFull):
		return 0, fmt.Errorf("%w\nWith --no-reserve the guest starts anyway, but may then have to be shut down instead of suspended.", obstacle)
	case !refused:
		return 0, obstacle
	case refusal.CanEmulate:
		Sayf("The guest was suspended under emulation, so it goes on slowly. Power it off once to get full speed.")
		return runner.Emulate, nil
	case !desktop.Interactive(os.Stdin):
		return 0, fmt.Errorf("%w\nAdd --cold-boot to boot it from its disk. "+meaning, refusal, ref)
	}
	Sayf("The guest cannot resume here: %s\nIt can boot from its disk. "+meaning, refusal.Cause, ref)
	answer, err := desktop.Ask(ctx, "Boot it?", "no", "yes")
	if answer == "no" {
		err = errors.New("the guest was not started, and nothing has changed")
	}
	return runner.BootCold, err
}

// Starting implements runner.User.
func (s *Seat) Starting(r *runner.Run) {
	s.bar.Load().Done()
	if why := machine.CheckKVM(); why != nil && !s.Machine.Emulate {
		Sayf("The guest's CPU is emulated, which is slow, because %v.", why)
	}
	if r.Guest.Resumes() {
		Sayf("Resuming %v.", r.Session.Version().Ref())
	} else {
		Sayf("Booting %v.", r.Session.Version().Ref())
	}
}
