package testguest

import (
	"context"
	"fmt"
	"io"
	"os/exec"
	"syscall"
	"time"
)

// Plain is a guest in an emulating QEMU with nothing of TransPart's around it.
type Plain struct {
	*Console

	qemu  *exec.Cmd
	ended chan struct{}
}

// Boot starts a BIOS guest with no network from a raw disk: a file, a device,
// or "nbd+unix:///?socket=PATH". The guest writes to the disk.
func Boot(ctx context.Context, disk, memory string) (*Plain, error) {
	qemu := exec.CommandContext(ctx, "qemu-system-x86_64", "-nodefaults", "-M", "q35", "-m", memory,
		"-cpu", "qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt,+aes,+pclmulqdq", "-device", "VGA", "-device", "virtio-rng-pci",
		"-display", "none", "-serial", "stdio", "-drive", "if=virtio,format=raw,discard=unmap,file="+disk)
	qemu.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	input, err := qemu.StdinPipe()
	if err != nil {
		return nil, err
	}
	output, printed := io.Pipe()
	qemu.Stdout, qemu.Stderr = printed, printed
	if err := qemu.Start(); err != nil {
		return nil, err
	}
	guest := &Plain{NewConsole(output, input), qemu, make(chan struct{})}
	go func() {
		printed.CloseWithError(qemu.Wait())
		close(guest.ended)
	}()
	return guest, nil
}

// PowerOff has the guest shut down from its shell, and waits for that.
func (p *Plain) PowerOff() error {
	if err := p.Type("poweroff\n"); err != nil {
		return err
	}
	select {
	case <-p.ended:
	case <-time.After(5 * time.Minute):
		return fmt.Errorf("the guest does not power off; it showed:\n%s", p.Transcript())
	}
	if !p.qemu.ProcessState.Success() {
		return fmt.Errorf("QEMU ended with %s", p.qemu.ProcessState)
	}
	return nil
}

// Close cuts the guest's power, if it still runs.
func (p *Plain) Close() {
	_ = p.qemu.Process.Kill() // fails only if it has ended already
	<-p.ended
}
