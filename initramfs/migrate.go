package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"github.com/transpart/transpart/initramfs/internal/power"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/isr/migrate"
	"github.com/transpart/transpart/isr/session"
)

// migrationPort is where the appliance waits, so that people need not type a port.
const migrationPort = "7410"

var (
	errReceive    = errors.New("the user chose to receive a guest")
	receiveChoice = dialog.Choice{Key: dialog.Receive, Label: "Receive a running guest from another PC"}
	moveChoice    = dialog.Choice{Key: dialog.Move, Label: "Move it to another PC"}
)

// receive takes the place of starting a parcel. It returns once a guest runs.
func (a *appliance) receive(ctx context.Context, scan *task[survey]) error {
	a.configureGuest(ctx)
	a.config.Progress = a.progress(dialog.Saving)
	cache, err := a.borrow(ctx, scan)
	if err != nil {
		return err
	}
	if err := a.startDisplay(ctx); err != nil {
		return &failure{"A guest cannot be shown on this PC's screen", err, "Try another PC, or the boot menu's entry for the serial port."}
	}
	code := migrate.NewCode()
	receiver, err := migrate.Listen(ctx, migrate.Destination{
		Listen: ":" + migrationPort, Passphrase: []byte(code), Store: a.store, Cache: cache, Machine: a.config,
		Options: session.Options{Checkpoint: a.settings.Checkpoint, Notify: a.news.add},
		Notice:  func(text string) { a.dialog.Update(dialog.Waiting, func(page *dialog.Page) { page.Status = text }) },
		Trouble: a.news.notice,
	})
	if err != nil {
		return err
	}
	accepting := start(ctx, receiver.Accept)
	a.later(func() error {
		if arrival, _ := accepting.stop(); arrival != nil {
			arrival.Close()
		}
		receiver.Close()
		return nil
	})
	if err = a.awaitSource(ctx, code, accepting.done); err != nil {
		accepting.cancel()
	}
	// A guest that came just as the user left is here all the same.
	arrival, errArrival := accepting.wait()
	if errors.Is(errArrival, context.Canceled) {
		return err
	} else if errArrival != nil {
		return &failure{"The guest could not be received", errArrival, "The other PC says what has become of it."}
	}
	a.arrival, a.session, a.guest = arrival, arrival.Session, arrival.Guest
	a.parcels = append(a.parcels, a.session.Version().Name)
	a.connectGuest()
	return nil
}

// awaitSource shows how to reach this PC, anew whenever its addresses change, until done is closed.
func (a *appliance) awaitSource(ctx context.Context, code string, done <-chan struct{}) error {
	for !isDone(done) {
		address := ownAddresses()
		page := dialog.Page{ID: dialog.Waiting, Title: "Waiting for a guest", Text: []string{
			`On the other PC, press ` + power.Chord + `, choose "` + moveChoice.Label + `", and type these.`,
		}, Rows: []dialog.Row{{Tone: dialog.Good, Name: "Address", Summary: address}, {Tone: dialog.Good, Name: "Pairing code", Summary: code}}}
		if address == "" {
			page.Tone, page.Rows, page.Text = dialog.Warning, nil, []string{"This PC has no network yet. Plug in a cable to the same network as the other PC."}
		}
		asking, stop := context.WithCancel(ctx)
		go every(asking, pollInterval, func() bool {
			if isDone(done) || ownAddresses() != address {
				stop()
			}
			return true
		})
		_, err := a.decide(asking, page)
		if stop(); ctx.Err() != nil || !errors.Is(err, context.Canceled) {
			return err
		}
	}
	return nil
}

func isDone(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}

func ownAddresses() string {
	var found []string
	addresses, _ := net.InterfaceAddrs() // with none, the page says that there is no network
	for _, address := range addresses {
		if network, ok := address.(*net.IPNet); ok && network.IP.To4() != nil && !network.IP.IsLoopback() {
			found = append(found, network.IP.String())
		}
	}
	return strings.Join(found, " or ")
}

// askLine asks until accept takes the answer. An empty answer goes back.
func (a *appliance) askLine(ctx context.Context, page dialog.Page, accept func(string) (string, error)) (string, error) {
	page.Secret, page.Revealed = true, true
	for {
		typed, err := a.dialog.Ask(ctx, page)
		if typed = strings.TrimSpace(typed); err == nil && typed == "" {
			err = dialog.ErrBack
		}
		if err != nil {
			return "", err
		}
		accepted, err := accept(typed)
		if err == nil {
			return accepted, nil
		}
		page.Tone, page.Status = dialog.Warning, sentence(err)
	}
}

func withPort(address string) (string, error) {
	if _, _, err := net.SplitHostPort(address); err != nil {
		address = net.JoinHostPort(address, migrationPort)
	}
	return address, migrate.Request{To: address}.Validate()
}

// moveAway returns at the switch, or when the guest stays. It copies the disk
// first, since then a PC that is switched off too early costs the least.
func (a *appliance) moveAway(ctx context.Context) error {
	address, err := a.askLine(ctx, dialog.Page{ID: dialog.MoveAddress, Title: moveChoice.Label, Text: []string{
		`Start the other PC from a TransPart stick, and choose "` + receiveChoice.Label + `" in its boot menu. Then type the address that it shows.`,
	}}, withPort)
	var code string
	if err == nil {
		code, err = a.askLine(ctx, dialog.Page{ID: dialog.MoveCode, Title: moveChoice.Label, Text: []string{"Type the pairing code that it shows."}}, migrate.ParseCode)
	}
	if errors.Is(err, dialog.ErrBack) {
		return nil
	} else if err != nil {
		return err
	}
	moving := start(ctx, func(ctx context.Context) (migrate.Summary, error) {
		return a.source.Move(ctx, migrate.Request{To: address, Passphrase: []byte(code)}, nil)
	})
	answer := a.showMigration(ctx, moving.done, dialog.Page{
		ID: dialog.Moving, Title: "Moving " + a.session.Version().Name, Text: []string{"It keeps running meanwhile."},
		Choices: []dialog.Choice{{Key: dialog.Back, Label: "Cancel, and keep it here"}},
	})
	_, err = moving.stop()
	switch {
	case isDone(a.source.Moved()) || answer == dialog.Back:
		return nil
	case errors.Is(err, migrate.ErrWrongPassphrase):
		return errors.New("that is not the other PC's pairing code, so nothing has moved. Choose the move again, and type the code as it is shown")
	}
	return err
}

// showMigration keeps a page up to date until it is answered or done is closed.
func (a *appliance) showMigration(ctx context.Context, done <-chan struct{}, page dialog.Page) string {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	report := a.progress(page.ID)
	go every(ctx, time.Second/4, func() bool {
		if isDone(done) {
			stop()
		}
		now := a.source.Progress()
		status := now.Describe()
		if a.arriving() {
			status = bytesize.Size(a.arrival.Missing()).String() + " of the disk have yet to arrive."
		} else if now.Left > 0 {
			report(now.Done, now.Done+now.Left)
		}
		a.dialog.Update(page.ID, func(page *dialog.Page) { page.Status = status })
		return true
	})
	answer, _ := a.dialog.Ask(ctx, page) // no answer is no decision
	return answer
}

func (a *appliance) arriving() bool { return a.arrival != nil && !isDone(a.arrival.Durable()) }

// settleMigration comes before saving. It reports whether the session is over, with nothing to save.
func (a *appliance) settleMigration(ctx context.Context) (over bool, err error) {
	stopping := start(ctx, a.source.Stop)
	page := dialog.Page{
		ID: dialog.Following, Tone: dialog.Warning, Title: "Leave both PCs on", Text: []string{"The guest has moved, but is not yet saved on the PC that has it now."},
		Choices: []dialog.Choice{{Key: dialog.OK, Label: "Wait"}, {Key: dialog.PowerOff, Label: "Give up if the link stays broken, and lose what it did since it moved"}},
	}
	for a.source.Switched() && !isDone(stopping.done) && ctx.Err() == nil {
		if a.showMigration(ctx, stopping.done, page) == dialog.PowerOff {
			stopping.cancel()
		}
	}
	moved, err := stopping.wait()
	if err != nil {
		return true, &failure{"The move did not finish", err, "Start the first PC's stick again to boot the guest from there."}
	}
	if v := a.session.Version(); moved {
		a.outcome = append(a.outcome, fmt.Sprintf("%s has %s, and is saved there. This stick keeps its disk as it was then, as version %d.", v.Name, v.Note, v.Number))
	}
	return moved, nil
}

// connectGuest follows the start of a guest, however it came.
func (a *appliance) connectGuest() {
	a.source = migrate.NewSource(a.session, a.guest, a.arrival)
	tune(fmt.Sprintf("/proc/%d/oom_score_adj", a.guest.Pid()), "0") // it would inherit ours
	if a.serial != nil {
		go io.Copy(a.guest.SerialInput(), a.serial) //nolint:errcheck // it ends with the guest
	}
}
