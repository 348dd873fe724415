// Package move has the pages of a migration, on the PC that sends and on the one that receives.
package move

import (
	"cmp"
	"context"
	"errors"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/transpart/transpart/initramfs/internal/journal"
	"github.com/transpart/transpart/initramfs/internal/network"
	"github.com/transpart/transpart/initramfs/internal/power"
	"github.com/transpart/transpart/initramfs/internal/task"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/base/wait"
	"github.com/transpart/transpart/internal/runner"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/isr/migrate"
)

// Port is where the appliance waits, so that people need not type one.
const Port = "7410"

// Mover is the step, and the part of a runner.User that follows a move.
type Mover struct {
	UI      ui.UI
	Undo    *task.Undo
	Journal *journal.Journal
	Network network.Network
	// Listen is the HOST:PORT on which to wait.
	Listen string
}

// Receive returns once a guest from another PC runs here.
func (m *Mover) Receive(ctx context.Context, config runner.Config, to migrate.Destination) (run *runner.Run, err error) {
	code := migrate.NewCode()
	to.Listen, to.Passphrase, to.Notice = m.Listen, []byte(code), func(text string) { m.UI.Status(dialog.Waiting, text) }
	reception, err := runner.Listen(ctx, config, to)
	if err != nil {
		return nil, err
	}
	m.Undo.Later(func() error {
		reception.Close()
		return nil
	})
	resume := m.Journal.Withhold() // only a guest that has arrived tells its name
	accepting := task.Start(ctx, func(ctx context.Context) { run, err = reception.Accept(ctx) })
	left := m.awaitSource(ctx, code, accepting.Done)
	// A guest that came just as the user left is here all the same.
	if accepting.Stop(); errors.Is(err, context.Canceled) {
		resume()
		return nil, cmp.Or(left, context.Cause(ctx), err)
	} else if err != nil {
		return nil, ui.Fail("The guest could not be received", err, "The other PC says what has become of it.")
	}
	m.Undo.Later(run.Close)
	m.Journal.Hide(run.Session.Version().Name)
	resume()
	return run, nil
}

// awaitSource shows how to reach this PC, anew whenever its addresses change, until done is closed.
func (m *Mover) awaitSource(ctx context.Context, code string, done <-chan struct{}) (err error) {
	for err == nil && !wait.Closed(done) {
		addresses := m.Network.Addresses()
		page := dialog.Page{ID: dialog.Waiting, Title: "Waiting for a guest", Text: []string{
			`On the other PC, press ` + power.Chord + `, choose "` + ui.Move.Label + `", and type these.`,
		}, Rows: []dialog.Row{{Tone: dialog.Good, Name: "Address", Summary: strings.Join(addresses, " or ")}, {Tone: dialog.Good, Name: "Pairing code", Summary: code}}}
		if len(addresses) == 0 {
			page.Tone, page.Rows, page.Text = dialog.Warning, nil, []string{"This PC has no network yet. Plug in a cable to the same network as the other PC."}
		}
		_, err = ui.Until(ctx, m.UI.Decide, page, task.Poll, func() bool { return wait.Closed(done) || !slices.Equal(m.Network.Addresses(), addresses) })
	}
	return err
}

func withPort(address string) (string, error) {
	if _, _, err := net.SplitHostPort(address); err != nil {
		address = net.JoinHostPort(address, Port)
	}
	return address, migrate.Request{To: address}.Validate()
}

// Away returns at the switch, or when the guest stays. It copies the disk
// first, since then a PC that is switched off too early costs the least.
func (m *Mover) Away(ctx context.Context, run *runner.Run) error {
	address, err := m.UI.Line(ctx, dialog.Page{ID: dialog.MoveAddress, Title: ui.Move.Label, Text: []string{
		`Start the other PC from a TransPart stick, and choose "` + ui.Receive.Label + `" in its boot menu. Then type the address that it shows.`,
	}}, withPort)
	var code string
	if err == nil {
		code, err = m.UI.Line(ctx, dialog.Page{ID: dialog.MoveCode, Title: ui.Move.Label, Text: []string{"Type the pairing code that it shows."}}, migrate.ParseCode)
	}
	if errors.Is(err, dialog.ErrBack) {
		return nil
	} else if err != nil {
		return err
	}
	moving := task.Start(ctx, func(ctx context.Context) {
		_, err = run.Source.Move(ctx, migrate.Request{To: address, Passphrase: []byte(code)}, nil)
	})
	answer := m.show(ctx, run, moving.Done, dialog.Page{
		ID: dialog.Moving, Title: "Moving " + run.Session.Version().Name, Text: []string{"It keeps running meanwhile."},
		Choices: []dialog.Choice{{Key: dialog.Back, Label: "Cancel, and keep it here"}},
	})
	switch moving.Stop(); {
	case wait.Closed(run.Source.Moved()) || answer == dialog.Back:
		return nil
	case errors.Is(err, migrate.ErrWrongPassphrase):
		return errors.New("that is not the other PC's pairing code, so nothing has moved. Choose the move again, and type the code as it is shown")
	}
	return err
}

// Following implements runner.User.
func (m *Mover) Following(ctx context.Context, run *runner.Run) {
	page := dialog.Page{
		ID: dialog.Following, Tone: dialog.Warning, Title: "Leave both PCs on", Text: []string{"The guest has moved, but is not yet saved on the PC that has it now."},
		Choices: []dialog.Choice{{Key: dialog.OK, Label: "Wait"}, {Key: dialog.PowerOff, Label: "Give up if the link stays broken, and lose what it did since it moved"}},
	}
	for run.Source.Switched() && ctx.Err() == nil {
		if m.show(ctx, run, nil, page) == dialog.PowerOff {
			run.GiveUp()
		}
	}
	<-ctx.Done()
}

// show keeps a page up to date until it is answered or done is closed.
func (m *Mover) show(ctx context.Context, run *runner.Run, done <-chan struct{}, page dialog.Page) string {
	report := m.UI.Progress(page.ID)
	answer, _ := ui.Until(ctx, m.UI.Ask, page, time.Second/4, func() bool { // no answer is no decision
		now := run.Source.Progress()
		status := now.Describe()
		if run.Arriving() {
			status = bytesize.Size(run.Arrival.Missing()).String() + " of the disk have yet to arrive."
		} else if now.Left > 0 {
			report(now.Done, now.Done+now.Left)
		}
		m.UI.Status(page.ID, status)
		return wait.Closed(done)
	})
	return answer
}
