package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/base/wait"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/testing/hostfixture"
	"github.com/transpart/transpart/internal/testing/testguest"
)

// trial is a running `transpart try`, with the guest's console on its standard streams.
type trial struct {
	command *exec.Cmd
	console *testguest.Console
	disk    string
	before  int64 // what the disk's image took up
	ended   chan struct{}
	err     error
}

func (j *journey) boot(ctx context.Context, firmware string, disk *hostfixture.Disk) error {
	// The PC outlives this step.
	cmd := j.command(context.WithoutCancel(ctx), "try", "--stick", j.path("stick.img"), "--disk", disk.Path, "--firmware", firmware, "--headless")
	var complaints bytes.Buffer
	output, printed := io.Pipe()
	cmd.Stdout, cmd.Stderr = printed, &complaints
	input, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	pc := &trial{command: cmd, disk: disk.Path, before: allocated(disk.Path), ended: make(chan struct{})}
	if err := cmd.Start(); err != nil {
		return err
	}
	go func() {
		if err := cmd.Wait(); err != nil {
			pc.err = fmt.Errorf("%w: %s", err, &complaints)
		}
		close(pc.ended)
		printed.Close()
	}()
	pc.console, j.pc = testguest.NewConsole(output, input), pc
	if _, err := pc.console.WaitFor(ctx, "["+string(dialog.Running)+"]"); err != nil {
		pc.abort()
		return errors.Join(pc.err, err)
	}
	consent, found := pc.page(dialog.Consent)
	if _, failed := pc.page(dialog.NothingToLend); failed || !found {
		return fmt.Errorf("nothing was borrowed:\n%s", pc.console.Transcript())
	}
	for _, line := range consent.Text {
		if strings.Contains(line, ": lends ") {
			j.say("%s", line)
		}
	}
	return pc.console.Ready(ctx)
}

func (j *journey) suspend(ctx context.Context) error {
	// A short session may not have left the PC's memory yet, and its disk would then prove nothing.
	for allocated(j.pc.disk)-j.pc.before < bytesize.MiB {
		if wait.Sleep(ctx, time.Second/4) != nil {
			return errors.New("the session wrote next to nothing to the space that it borrowed")
		}
	}
	if err := j.pc.command.Process.Signal(os.Interrupt); err != nil {
		return err
	}
	if _, err := j.pc.console.WaitFor(ctx, "Safe to remove"); err != nil {
		return err
	}
	select {
	case <-j.pc.ended:
	case <-ctx.Done():
		return ctx.Err()
	}
	if saved, found := j.pc.page(dialog.Saved); found {
		j.say("%s", saved.Text[0])
	}
	j.say("the session wrote %s to the PC's free blocks", bytesize.Size(allocated(j.pc.disk)-j.pc.before))
	return j.pc.err
}

// page returns the first page of a kind that the appliance has shown.
func (t *trial) page(id dialog.ID) (dialog.Page, bool) {
	rest := []byte(strings.ReplaceAll(strings.ReplaceAll(t.console.Transcript(), "\r", ""), "\n", "\r\n"))
	for {
		page, end := dialog.FindPrinted(rest)
		if end == 0 || page.ID == id {
			return page, end > 0
		}
		rest = rest[end:]
	}
}

// abort switches off a PC that is still on.
func (t *trial) abort() {
	if t != nil {
		_ = t.command.Process.Kill()
		<-t.ended
	}
}

// allocated is how much of a sparse file has been written.
func allocated(path string) int64 {
	var stat syscall.Stat_t
	_ = syscall.Stat(path, &stat) // a missing disk fails the step itself
	return stat.Blocks * 512
}
