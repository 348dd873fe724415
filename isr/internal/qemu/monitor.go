package qemu

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/digitalocean/go-qemu/qmp"
)

// monitor is the QMP connection.
type monitor struct {
	qmp *qmp.SocketMonitor

	diskFull   chan struct{} // has a value after the guest was paused for lack of space
	closed     chan struct{} // closed after the last event
	poweredOff bool          // set before closed is closed
	restarted  bool          // likewise
}

func connect(socket string) (*monitor, error) {
	connection, err := qmp.NewSocketMonitor("unix", socket, time.Minute)
	if err != nil {
		return nil, err
	}
	if err := connection.Connect(); err != nil {
		return nil, errors.Join(err, connection.Disconnect())
	}
	events, err := connection.Events(context.Background())
	if err != nil {
		return nil, errors.Join(err, connection.Disconnect())
	}
	m := &monitor{qmp: connection, diskFull: make(chan struct{}, 1), closed: make(chan struct{})}
	go m.watch(events)
	return m, nil
}

// watch reads events until QEMU ends.
func (m *monitor) watch(events <-chan qmp.Event) {
	defer close(m.closed)
	defer m.qmp.Disconnect() //nolint:errcheck // nothing is left to send
	for event := range events {
		switch {
		case event.Event == "SHUTDOWN":
			m.restarted = m.restarted || event.Data["reason"] == "guest-reset"
			m.poweredOff = m.poweredOff || m.restarted || event.Data["reason"] == "guest-shutdown"
		case event.Event == "BLOCK_IO_ERROR" && event.Data["action"] == "stop":
			select {
			case m.diskFull <- struct{}{}:
			default:
			}
		}
	}
}

// request is one QMP command. Its arguments and result are structs with QMP's names.
type request struct {
	command   string
	arguments any
	result    any
	file      *os.File // passed along with the command
}

// do sends a request and waits for the answer. If ctx ends first, QEMU still carries it out.
func (p *Process) do(ctx context.Context, r request) error {
	message, err := json.Marshal(qmp.Command{Execute: r.command, Args: r.arguments})
	if err != nil {
		return err
	}
	var answer []byte
	answered := make(chan error, 1)
	go func() {
		var err error
		answer, err = p.monitor.qmp.RunWithFile(message, r.file)
		answered <- err
	}()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case err = <-answered:
	}
	// The library reports a connection that closed as an empty answer.
	if errors.As(err, new(*net.OpError)) || errors.As(err, new(*json.SyntaxError)) {
		p.Kill()
		return p.Failure()
	}
	if err != nil {
		return fmt.Errorf("QEMU refused %s: %w", r.command, err)
	}
	if r.result == nil {
		return nil
	}
	return json.Unmarshal(answer, &struct{ Return any }{r.result})
}

// poll asks until check is content or fails.
func poll(ctx context.Context, check func() (bool, error)) error {
	for {
		if done, err := check(); done || err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(5 * time.Millisecond):
		}
	}
}
