package qemu

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// Capabilities of QEMU's migration.
const (
	// skipMemory leaves the guest's RAM out of the stream, since the caller has it as a file.
	skipMemory = "x-ignore-shared"
	// holdSwitch stops a migration between pausing the guest and sending its last state.
	holdSwitch = "pause-before-switchover"
	// converge slows a guest that changes its memory faster than it can be sent.
	converge = "auto-converge"
)

// SaveDevices writes the state of a paused guest, but for its RAM, to w.
// Continue lets the guest run on afterwards.
func (p *Process) SaveDevices(ctx context.Context, w io.Writer) error {
	ours, theirs, err := SocketPair()
	if err != nil {
		return err
	}
	defer ours.Close()
	err = p.migrate(ctx, "migrate", theirs, skipMemory)
	theirs.Close()
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { ours.Close() })()
	if _, err := io.Copy(w, ours); err != nil {
		return errors.Join(err, p.CancelMigration(context.WithoutCancel(ctx)))
	}
	return p.awaitMigration(ctx, "completed")
}

// LoadDevices gives a QEMU that was started as Incoming what SaveDevices
// wrote. The guest stays paused. QEMU ends if it cannot use the state.
func (p *Process) LoadDevices(ctx context.Context, r io.Reader) error {
	ours, theirs, err := SocketPair()
	if err != nil {
		return err
	}
	err = p.migrate(ctx, "migrate-incoming", theirs, skipMemory)
	theirs.Close()
	if err != nil {
		ours.Close()
		return err
	}
	defer context.AfterFunc(ctx, func() { ours.Close() })()
	// QEMU may hang up before the description that ends the stream, so only its verdict counts.
	_, _ = io.Copy(ours, r)
	ours.Close()
	return p.awaitArrival(ctx)
}

// Send starts copying the running guest, RAM included, into a socket. It
// returns when little is left, with the guest paused and its disk idle. Either
// FinishSend or CancelMigration must follow, also after an error.
func (p *Process) Send(ctx context.Context, socket *os.File) error {
	if p.emulated && p.monitor.qmp.Version.QEMU.Major == 8 {
		return fmt.Errorf("QEMU %s damages the memory of an emulated guest that it moves; use KVM or QEMU 9, or suspend the guest and push it", p.Version())
	}
	if err := p.migrate(ctx, "migrate", socket, holdSwitch, converge); err != nil {
		return err
	}
	return p.awaitMigration(ctx, "pre-switchover")
}

// downtime is the pause in milliseconds that a migration aims for.
//
// Before 9.0, the emulator's TLB stays writable when the dirty bitmap is cleared,
// so a second pass over a running guest's memory misses writes. With 0, QEMU 7
// makes one pass and then pauses the guest. QEMU 8 would go on, so Send refuses it.
func (p *Process) downtime() int {
	if p.emulated && p.monitor.qmp.Version.QEMU.Major < 8 {
		return 0
	}
	return 100
}

// FinishSend sends the rest. The guest stays paused.
func (p *Process) FinishSend(ctx context.Context) error {
	err := p.do(ctx, request{command: "migrate-continue", arguments: struct {
		State string `json:"state"`
	}{"pre-switchover"}})
	if err != nil {
		return err
	}
	return p.awaitMigration(ctx, "completed")
}

// Receive gives a QEMU that was started as Incoming what Send writes, and
// returns when the guest has arrived, paused.
func (p *Process) Receive(ctx context.Context, socket *os.File) error {
	if err := p.migrate(ctx, "migrate-incoming", socket); err != nil {
		return err
	}
	return p.awaitArrival(ctx)
}

// CancelMigration ends a migration if one is under way, and waits for that.
func (p *Process) CancelMigration(ctx context.Context) error {
	if err := p.do(ctx, request{command: "migrate_cancel"}); err != nil {
		return err
	}
	return poll(ctx, func() (bool, error) {
		progress, err := p.Migration(ctx)
		return progress.Status != "cancelling", err
	})
}

// migrate starts a migration through socket with just the given capabilities.
func (p *Process) migrate(ctx context.Context, command string, socket *os.File, capabilities ...string) error {
	type setting struct {
		Capability string `json:"capability"`
		State      bool   `json:"state"`
	}
	settings := []setting{{skipMemory, false}, {holdSwitch, false}, {converge, false}}
	for _, name := range capabilities {
		settings = append(settings, setting{name, true})
	}
	const (
		name      = "stream"
		unlimited = 1 << 40 // bytes a second; whoever reads the socket sets the pace
	)
	for _, r := range []request{
		{command: "migrate-set-capabilities", arguments: struct {
			Capabilities []setting `json:"capabilities"`
		}{settings}},
		{command: "migrate-set-parameters", arguments: struct {
			Bandwidth int64 `json:"max-bandwidth"`
			Downtime  int   `json:"downtime-limit"`
		}{unlimited, p.downtime()}},
		{command: "getfd", file: socket, arguments: struct {
			Name string `json:"fdname"`
		}{name}},
		{command: command, arguments: struct {
			URI string `json:"uri"`
		}{"fd:" + name}},
	} {
		if err := p.do(ctx, r); err != nil {
			return err
		}
	}
	return nil
}

// Progress is the state of a migration.
type Progress struct {
	Status string
	Error  string `json:"error-desc"`
	RAM    struct{ Transferred, Remaining int64 }
}

// Migration returns the state of the latest migration.
func (p *Process) Migration(ctx context.Context) (Progress, error) {
	var progress Progress
	err := p.do(ctx, request{command: "query-migrate", result: &progress})
	return progress, err
}

func (p *Process) awaitMigration(ctx context.Context, status string) error {
	return poll(ctx, func() (bool, error) {
		progress, err := p.Migration(ctx)
		if progress.Status == "failed" || progress.Status == "cancelled" {
			err = fmt.Errorf("QEMU's transfer of the guest's state %s: %s", progress.Status, progress.Error)
		}
		return progress.Status == status && err == nil, err
	})
}

func (p *Process) awaitArrival(ctx context.Context) error {
	return poll(ctx, func() (bool, error) {
		var guest struct{ Status string }
		err := p.do(ctx, request{command: "query-status", result: &guest})
		return guest.Status != "inmigrate", err
	})
}

// SocketPair returns two connected sockets. Closing ours interrupts its reads and writes.
func SocketPair() (ours, theirs *os.File, err error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	if err := unix.SetNonblock(fds[0], true); err != nil {
		return nil, nil, errors.Join(err, unix.Close(fds[0]), unix.Close(fds[1]))
	}
	return os.NewFile(uintptr(fds[0]), "socket"), os.NewFile(uintptr(fds[1]), "socket"), nil
}
