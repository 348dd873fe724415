package emulatedpc

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/digitalocean/go-qemu/qmp"

	"github.com/transpart/transpart/internal/stick/dialog"
)

// pollInterval is how often a state that sends no event is looked at.
const pollInterval = 50 * time.Millisecond

// PC is a running emulated PC. Close must be called.
type PC struct {
	dir     string
	process *os.Process
	monitor *qmp.SocketMonitor
	input   io.Writer
	output  *transcript
	// nextPage is where in the output Await goes on.
	nextPage int
	// unanswered is the last page that Await came across, until Answer is called.
	unanswered dialog.ID

	off chan struct{}
	err error // why it is off, once it is
}

// Start switches a PC on. The context bounds only that.
func Start(ctx context.Context, config Config) (*PC, error) {
	dir, err := os.MkdirTemp("", "transpart-pc-")
	if err != nil {
		return nil, err
	}
	pc := &PC{dir: dir, output: newTranscript(config.Echo), off: make(chan struct{})}
	if err := pc.launch(config); err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	// The monitor's greeting has no deadline of its own.
	keep := context.AfterFunc(ctx, pc.CutPower)
	if err := pc.connect(ctx); !keep() || err != nil {
		pc.Close()
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	return pc, nil
}

func (pc *PC) launch(config Config) error {
	args, err := config.arguments(pc.dir)
	if err != nil {
		return err
	}
	var complaints bytes.Buffer
	cmd := exec.Command("qemu-system-x86_64", args...)
	cmd.Stdout, cmd.Stderr = pc.output, &complaints
	// In a group of its own, Ctrl+C at the terminal does not cut its power.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	if pc.input, err = cmd.StdinPipe(); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("starting the emulated PC (is qemu-system-x86 installed?): %w", err)
	}
	pc.process = cmd.Process
	go func() {
		if err := cmd.Wait(); err != nil {
			pc.err = fmt.Errorf("the emulated PC stopped (%w): %s", err, bytes.TrimSpace(complaints.Bytes()))
		}
		close(pc.off)
		pc.output.end()
	}()
	return nil
}

func (pc *PC) connect(ctx context.Context) error {
	return pc.poll(ctx, func() bool {
		monitor, err := qmp.NewSocketMonitor("unix", filepath.Join(pc.dir, "qmp"), time.Second)
		if err != nil || monitor.Connect() != nil {
			return false
		}
		pc.monitor = monitor
		return true
	})
}

// errOff ends a wait for something that a PC without power will never do.
var errOff = errors.New("the emulated PC is off")

func (pc *PC) poll(ctx context.Context, done func() bool) error {
	for !done() {
		select {
		case <-pc.off:
			return pc.whyOff()
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(pollInterval):
		}
	}
	return nil
}

func (pc *PC) whyOff() error {
	if <-pc.off; pc.err != nil {
		return pc.err
	}
	return errOff
}

// Wait waits until the PC has switched itself off.
func (pc *PC) Wait(ctx context.Context) error {
	select {
	case <-pc.off:
		return pc.err
	case <-ctx.Done():
		return fmt.Errorf("the emulated PC is still on: %w", context.Cause(ctx))
	}
}

// CutPower stops the PC at once. What its drives had accepted stays.
func (pc *PC) CutPower() {
	_ = pc.process.Kill() // it may be off already
	<-pc.off
}

// Close cuts the power, if the PC is still on, and deletes its temporary files.
func (pc *PC) Close() {
	pc.CutPower()
	if pc.monitor != nil {
		_ = pc.monitor.Disconnect()
	}
	_ = os.RemoveAll(pc.dir)
}

// Log returns what the PC's kernel and the appliance have logged so far.
func (pc *PC) Log() string {
	log, _ := os.ReadFile(filepath.Join(pc.dir, "log")) // there is none before QEMU starts
	return string(log)
}

// AwaitLog waits until the log has the given text.
func (pc *PC) AwaitLog(ctx context.Context, text string) error {
	return pc.poll(ctx, func() bool { return bytes.Contains([]byte(pc.Log()), []byte(text)) })
}

// Monitor runs a command of QEMU's human monitor, and returns what it printed.
func (pc *PC) Monitor(command string) (string, error) {
	line, err := json.Marshal(command)
	if err != nil {
		return "", err
	}
	raw, err := pc.monitor.Run(fmt.Appendf(nil, `{"execute": "human-monitor-command", "arguments": {"command-line": %s}}`, line))
	if err != nil {
		return "", fmt.Errorf("%s: %w", command, err)
	}
	var response struct{ Return string }
	err = json.Unmarshal(raw, &response)
	return response.Return, err
}

// Activity returns a count that grows when the PC prints or uses a drive. It
// blocks while QEMU itself is stuck.
func (pc *PC) Activity() (int64, error) {
	raw, err := pc.monitor.Run([]byte(`{"execute": "query-blockstats"}`))
	if err != nil {
		return 0, err
	}
	var response struct {
		Return []struct {
			Stats struct {
				Read    int64 `json:"rd_bytes"`
				Written int64 `json:"wr_bytes"`
			}
		}
	}
	err = json.Unmarshal(raw, &response)
	printed, _, _ := pc.output.sofar()
	count := int64(len(printed))
	for _, drive := range response.Return {
		count += drive.Stats.Read + drive.Stats.Written
	}
	return count, err
}

// do runs a monitor command that prints something only when it fails.
func (pc *PC) do(command string) error {
	complaint, err := pc.Monitor(command)
	if complaint != "" {
		return fmt.Errorf("%s: %s", command, complaint)
	}
	return err
}

// PressPower presses the power button briefly.
func (pc *PC) PressPower() error { return pc.do("system_powerdown") }

// PullStick pulls out a stick that is on USB3.
func (pc *PC) PullStick() error { return pc.do("device_del " + stickID) }

// PlugStick puts the stick back.
func (pc *PC) PlugStick(ctx context.Context) error {
	// The old device may take a moment to go.
	var err error
	waited := pc.poll(ctx, func() bool {
		err = pc.do(fmt.Sprintf("device_add usb-storage,bus=usb3.0,removable=on,id=%s,drive=%[1]s", stickID))
		return err == nil
	})
	return errors.Join(waited, err)
}
