// Package guest starts the guest on this PC, and asks the way round whatever hinders that.
package guest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"syscall"

	"github.com/transpart/transpart/initramfs/internal/display"
	"github.com/transpart/transpart/initramfs/internal/drivers"
	"github.com/transpart/transpart/initramfs/internal/power"
	"github.com/transpart/transpart/initramfs/internal/task"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/runner"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/isr/machine"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

const (
	// qemuUser owns nothing but the devices that it is given.
	qemuUser = 65534
	// keptVersions is how many of each parcel's versions stay when the user makes room.
	keptVersions = 2

	cannotShow = "The guest cannot be shown on this PC's screen"
)

// Starter is the step, and the part of a runner.User that comes before the guest runs.
type Starter struct {
	UI      ui.UI
	Undo    *task.Undo
	Display display.Display
	Drivers *drivers.Loader
	Serial  *dialog.Serial // may be nil
	Notice  func(string)
	// Spare is the most memory that the guest can have. Discards is set on a kiosk that saves nothing.
	Spare    int64
	Discards bool

	onScreen, coldBoot, noReserve bool
	starting                      *dialog.Page // set once Resume has begun
}

// Configure readies the PC for a guest.
func (s *Starter) Configure(ctx context.Context) machine.Config {
	_ = s.Drivers.Load("kvm_intel", "kvm_amd") // at most one fits, and CheckKVM says why neither does
	if err := os.Chown("/dev/kvm", qemuUser, qemuUser); err != nil {
		log.Print(err)
	}
	task.Tune("/sys/kernel/mm/transparent_hugepage/shmem_enabled", "advise")
	config := machine.Config{
		MaxMemory: s.Spare, NAT: true, User: &machine.User{UID: qemuUser, GID: qemuUser},
		Notice: s.Notice, EndOnRestart: s.Discards, Progress: s.UI.Progress(dialog.Loading, dialog.Saving),
	}
	s.Display.Configure(&config)
	s.onScreen = config.Display != machine.NoDisplay
	if display.PrepareSound(ctx, qemuUser) {
		config.Sound = machine.ALSA
	}
	if s.Serial != nil {
		config.Serial = s.Serial
	}
	return config
}

// Load settles all that could keep the guest from running, before anything is
// borrowed for it, and returns while its memory loads.
func (s *Starter) Load(ctx context.Context, run *runner.Run) error {
	config := s.Configure(ctx)
	if !s.onScreen && s.Serial == nil {
		return ui.Fail(cannotShow, errors.New("the firmware offers no graphics mode"),
			"In the PC's boot menu, choose the stick's entry that is marked UEFI, or use another PC.")
	}
	if cause := machine.CheckKVM(); cause != nil {
		if _, err := s.UI.Decide(ctx, dialog.Page{
			ID: dialog.NoKVM, Tone: dialog.Warning, Title: "This PC cannot run a guest at full speed",
			Text: []string{ui.Sentence(cause), "Changing the firmware's settings can make BitLocker ask the owner for its recovery key, so ask them first.",
				"Until then the guest's processor can be emulated, which is many times slower."},
			Choices: []dialog.Choice{{Key: dialog.Emulate, Label: "Go on slowly"}},
		}); err != nil {
			return err
		}
	}
	return run.Load(ctx, config)
}

// Resume returns once the guest runs.
func (s *Starter) Resume(ctx context.Context, run *runner.Run, cache session.Cache) error {
	s.starting = &dialog.Page{ID: dialog.Loading, Title: "Starting " + run.Session.Version().Name,
		Text: []string{"While it runs, " + power.Chord + " or the power button brings up the menu, where you suspend it."}}
	if s.Discards {
		s.starting.Text = []string{"Changes are lost when it restarts. " + power.Chord + " or the power button brings up the menu."}
	}
	s.UI.Show(*s.starting)
	if err := s.StartDisplay(ctx); err != nil {
		return ui.Fail(cannotShow, err, "Your parcel is unchanged. Try another PC, or the boot menu's entry for the serial port.")
	}
	if err := run.Start(ctx, cache); err != nil {
		return err
	}
	s.Connect(run.Guest)
	return nil
}

// StartDisplay comes after the last question, since the display's server takes the keyboard while it starts.
func (s *Starter) StartDisplay(ctx context.Context) error {
	if !s.onScreen {
		return nil
	}
	front, err := s.Display.Start(ctx, &syscall.Credential{Uid: qemuUser, Gid: qemuUser})
	if err == nil {
		s.UI.Add(front)
		s.Undo.Last(front.Close)
	}
	return err
}

// Connect follows the start of a guest, however it came.
func (s *Starter) Connect(started *machine.Guest) {
	task.Tune(fmt.Sprintf("/proc/%d/oom_score_adj", started.Pid()), "0") // it would inherit ours
	if s.Serial != nil {
		go io.Copy(started.SerialInput(), s.Serial) //nolint:errcheck // it ends with the guest
	}
}

// Starting implements runner.User. Resume's page is there already.
func (*Starter) Starting(*runner.Run) {}

// Recover implements runner.User.
func (s *Starter) Recover(ctx context.Context, recovery machine.Recovery) (bool, error) {
	newest := recovery.Recovered
	page := dialog.Page{
		ID: dialog.Recovery, Tone: dialog.Warning, Title: "The last session was cut short",
		Text:    []string{fmt.Sprintf("The stick has the disk of %s as it was on %s. Booting from it is like starting a PC after a power cut.", newest.Name, ui.When(newest.Time))},
		Choices: []dialog.Choice{{Key: dialog.Boot, Label: "Boot from that checkpoint, with your newest files"}},
	}
	if recovery.Suspended != nil {
		page.Text = append(page.Text, fmt.Sprintf("Or go back to where you last suspended. The checkpoint is kept as version %d either way.", newest.Number))
		page.Choices = append(page.Choices, dialog.Choice{Key: dialog.Resume, Label: "Resume from " + ui.When(recovery.Suspended.Time)})
	}
	answer, err := s.UI.Ask(ctx, page)
	return answer == dialog.Resume, err
}

// Overcome implements runner.User.
func (s *Starter) Overcome(ctx context.Context, run *runner.Run, obstacle error) (runner.Remedy, error) {
	if errors.Is(obstacle, store.ErrFull) && !s.noReserve && s.starting == nil {
		return s.overcomeFull(ctx, run)
	}
	cannot, ok := errors.AsType[*machine.ResumeError](obstacle)
	if !ok || s.coldBoot {
		return 0, ui.Fail("The guest cannot start", obstacle, "Your parcel is unchanged. Try another PC.")
	}
	log.Print(cannot)
	page := dialog.Page{
		ID: dialog.CannotResume, Tone: dialog.Warning, Title: "The guest cannot resume on this PC",
		Text: []string{ui.Sentence(errors.New(cannot.Cause)),
			"It can boot from its disk instead, as after a power cut. The suspended version stays on the stick. To go on where you stopped, switch off and use another PC."},
		Choices: []dialog.Choice{{Key: dialog.Boot, Label: "Boot it afresh"}},
	}
	if cannot.CanEmulate {
		page.Choices = append(page.Choices, dialog.Choice{Key: dialog.Emulate, Label: "Resume it slowly, under emulation"})
	}
	answer, err := s.UI.Decide(ctx, page)
	if err == nil && s.starting != nil {
		s.UI.Show(*s.starting)
	}
	if s.coldBoot = answer == dialog.Boot; s.coldBoot {
		return runner.BootCold, nil
	}
	return runner.Emulate, err
}

// overcomeFull is for a stick that may have no room to suspend the guest.
func (s *Starter) overcomeFull(ctx context.Context, run *runner.Run) (runner.Remedy, error) {
	own := run.Session.Store()
	free, _ := own.Free()
	page := dialog.Page{
		ID: dialog.StoreFull, Tone: dialog.Warning, Title: "The stick is full",
		Text: []string{
			fmt.Sprintf("It has %v free, which may be too little to suspend a guest with %v of memory.",
				bytesize.Size(free), bytesize.Size(run.Session.Version().Machine.Memory)),
			"On a Linux PC, `transpart prune --keep 1` and `transpart remove` free space, and `transpart stick` copies the store to a larger stick.",
		},
		Choices: []dialog.Choice{ui.SwitchOff},
	}
	old := 0
	parcels, _ := own.Parcels(ctx) // what cannot be listed is not offered
	for _, parcel := range parcels {
		versions, _ := own.Log(ctx, parcel.Name)
		old += max(0, len(versions)-keptVersions)
	}
	if old > 0 {
		page.Choices = append(page.Choices, dialog.Choice{
			Key: dialog.Prune, Label: fmt.Sprintf("Delete old versions for good (%d), and keep each parcel's newest %d", old, keptVersions),
		})
	}
	page.Choices = append(page.Choices, dialog.Choice{Key: dialog.Boot, Label: "Start anyway, and perhaps not be able to save"})
	switch answer, err := s.UI.Ask(ctx, page); answer {
	case dialog.PowerOff:
		return 0, ui.ErrLeft
	case dialog.Prune:
		s.UI.Show(dialog.Page{ID: dialog.Pruning, Title: "Making room", Text: []string{"Leave the stick in."}})
		pruned := false
		if err = run.Reopen(ctx, func() error {
			_, err := own.Prune(ctx, store.PruneOptions{Keep: keptVersions, Progress: s.UI.Progress(dialog.Pruning)})
			pruned = err == nil
			return err
		}); !pruned {
			return 0, ui.Fail("No room could be made", err, "The newest versions are safe. Copy the store to a larger stick with `transpart stick`.")
		}
		return runner.TryAgain, ui.StoreFailure(err)
	default:
		s.noReserve = true
		return runner.NoReserve, err
	}
}
