package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/transpart/transpart/internal/cli/desktop"
	"github.com/transpart/transpart/isr/machine"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

type runCommand struct {
	frontedStoreFlags
	guestFlags   `group:"The guest:"`
	ColdBoot     bool   `group:"The guest:" help:"Boot from the disk even if the guest is suspended. Its memory stays in that version."`
	CDROM        string `group:"The guest:" name:"cdrom" placeholder:"ISO" help:"Put this in the CD drive. A guest that boots starts from it once."`
	Drive        string `group:"The guest:" placeholder:"FILE" help:"Show the guest this raw image or unmounted device as a USB drive."`
	sessionFlags `group:"Caching and saving:"`
	swarmFlags   `group:"In a lab:"`
	Parcel       parcelRef `arg:"" name:"NAME[@N]" help:"The parcel, or one of its versions."`
}

func (c *runCommand) Run(ctx context.Context) (err error) {
	ref := c.Parcel.Ref
	if err := c.checkSwarm(c.Store); err != nil {
		return err
	}
	seat, err := c.takeSeat()
	if err != nil {
		return err
	}
	defer seat.close()
	if c.Drive != "" {
		if seat.drive, err = desktop.OpenDrive(c.Drive, c.Store); err != nil {
			return err
		}
	}
	st, err := c.openPatiently(ctx, false)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, st.Close()) }()
	if ref.Version == 0 && !c.ColdBoot {
		if ref, err = chooseAfterCrash(ctx, st, ref); err != nil {
			return err
		}
	}
	s, err := session.Open(ctx, st, ref, c.options())
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	start := session.Boot
	if s.Version().Suspended != nil && !c.ColdBoot {
		start = session.Resume
	}
	leave, err := c.joinLab(ctx, s, c.sessionFlags, start)
	if err != nil {
		return err
	}
	defer leave()
	if err := seat.listen(c.Control, s); err != nil {
		return err
	}
	seat.config.ColdBoot, seat.passphrase = c.ColdBoot, c.known
	guest, err := c.prepare(ctx, s, seat.config)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, guest.Close()) }()
	seat.endProgress()
	if err := c.start(ctx, s, guest); err != nil {
		return err
	}
	return seat.attend(ctx, c.sessionFlags, s, guest)
}

// chooseAfterCrash returns the version to run. Unasked it is the one with the newest data.
func chooseAfterCrash(ctx context.Context, st *store.Store, latest store.Ref) (store.Ref, error) {
	recovery, err := machine.FindRecovery(ctx, st, latest.Name)
	if recovery == nil {
		return latest, err
	}
	when := func(v store.Version) string { return v.Time.Local().Format(time.DateTime) }
	sayf("The last session did not end in order. Its disk was recovered as of %s, as %v.", when(recovery.Recovered), recovery.Recovered.Ref())
	if recovery.Suspended == nil {
		return latest, nil
	}
	older := recovery.Suspended.Ref()
	sayf("The guest was last suspended at %s, as %v, which lacks the later changes. Both versions are kept.", when(*recovery.Suspended), older)
	if !desktop.Interactive(os.Stdin) {
		sayf("To resume that one instead, run %v.", older)
		return latest, nil
	}
	answer, err := desktop.Ask(ctx, "Boot the recovered disk, or resume the suspended guest?", "boot", "resume")
	if answer == "resume" {
		return older, nil
	}
	return latest, err
}

func (c *runCommand) prepare(ctx context.Context, s *session.Session, config machine.Config) (*machine.Guest, error) {
	guest, err := machine.Prepare(ctx, s, config)
	var refusal *machine.ResumeError
	switch {
	case errors.Is(err, store.ErrFull):
		return nil, fmt.Errorf("%w\nWith --no-reserve the guest starts anyway, but may then have to be shut down instead of suspended.", err)
	case !errors.As(err, &refusal):
		return guest, err
	case refusal.CanEmulate:
		sayf("The guest was suspended under emulation, so it goes on slowly. Power it off once to get full speed.")
		config.Emulate = true
	default:
		if err := offerColdBoot(ctx, s.Version(), refusal); err != nil {
			return nil, err
		}
		config.ColdBoot, config.Emulate = true, c.Emulate
	}
	return c.prepare(ctx, s, config)
}

func (c *runCommand) start(ctx context.Context, s *session.Session, guest *machine.Guest) error {
	if c.CDROM != "" {
		if err := guest.InsertCD(c.CDROM); err != nil {
			return err
		}
	}
	if why := machine.CheckKVM(); why != nil && !c.Emulate {
		sayf("The guest's CPU is emulated, which is slow, because %v.", why)
	}
	if guest.Resumes() {
		sayf("Resuming %v.", s.Version().Ref())
	} else {
		sayf("Booting %v.", s.Version().Ref())
	}
	err := guest.Start(ctx, c.cache())
	if refusal := new(machine.ResumeError); errors.As(err, &refusal) {
		if err := offerColdBoot(ctx, s.Version(), refusal); err != nil {
			return err
		}
		return guest.StartCold(ctx, c.cache())
	}
	return err
}

// offerColdBoot returns nil if the user accepts one.
func offerColdBoot(ctx context.Context, v store.Version, refusal *machine.ResumeError) error {
	const meaning = "To the guest that is a power cut, but its memory stays in %v for a PC that can resume it."
	if !desktop.Interactive(os.Stdin) {
		return fmt.Errorf("%w\nAdd --cold-boot to boot it from its disk. "+meaning, refusal, v.Ref())
	}
	sayf("The guest cannot resume here: %s\nIt can boot from its disk. "+meaning, refusal.Cause, v.Ref())
	answer, err := desktop.Ask(ctx, "Boot it?", "no", "yes")
	if err == nil && answer == "no" {
		return errors.New("the guest was not started, and nothing has changed")
	}
	return err
}

// sayf tells the user something that is not a result.
func sayf(format string, values ...any) { fmt.Fprintf(os.Stderr, format+"\n", values...) }
