package main

import (
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/initramfs/internal/display"
	"github.com/transpart/transpart/initramfs/internal/finish"
	"github.com/transpart/transpart/initramfs/internal/journal"
	"github.com/transpart/transpart/initramfs/internal/medium"
	"github.com/transpart/transpart/initramfs/internal/task"
)

const (
	// crashArgument tells a process that the one before it died.
	crashArgument = "after-crash"
	kioskMark     = "/run/kiosk"
)

func crashed() bool { return slices.Contains(os.Args[1:], crashArgument) }

// supervise is all that process 1 does, since the kernel panics when that
// process ends. The session runs in a child, and a second child clears up if
// the first dies.
func supervise() {
	signal.Notify(make(chan os.Signal, 1)) // no signal may end this process
	err := mountBasics()
	if records := journal.UseKernel(); err == nil {
		if err = runChild(records); err != nil {
			log.Print(err)
			_ = unix.Kill(-1, unix.SIGKILL) // QEMU and the X server, if they were running
			err = runChild(records, crashArgument)
		}
	}
	if err != nil {
		lastWords(err)
	}
	unix.Sync()
	lastAct := unix.LINUX_REBOOT_CMD_POWER_OFF
	if finish.Restarts(kioskMark) {
		lastAct = unix.LINUX_REBOOT_CMD_RESTART
	}
	for {
		log.Print(unix.Reboot(lastAct))
		time.Sleep(time.Hour)
	}
}

func mountBasics() error {
	for _, m := range []struct{ kind, dir, options string }{
		{"devtmpfs", "/dev", ""}, {"proc", "/proc", ""}, {"sysfs", "/sys", ""},
		{"tmpfs", "/run", "mode=755,size=100%"}, {"tmpfs", "/tmp", "mode=1777"},
	} {
		if err := unix.Mount(m.kind, m.dir, m.kind, unix.MS_NOSUID, m.options); err != nil {
			return fmt.Errorf("mounting %s: %w", m.dir, err)
		}
	}
	task.Tune("/proc/sys/kernel/sysrq", "0") // these keys are meant for the guest, and could reset the PC
	return errors.Join(
		medium.PrepareMounts(),
		unix.Reboot(unix.LINUX_REBOOT_CMD_CAD_OFF), // Ctrl+Alt+Del is for the guest
	)
}

// runChild also collects the orphans that fall to process 1.
func runChild(records *journal.Journal, args ...string) error {
	printed, output, err := os.Pipe()
	if err != nil {
		return err
	}
	var logging sync.WaitGroup
	logging.Go(func() { records.Crash(log.Default(), printed) })
	defer func() {
		output.Close()
		// A program that the child started may still hold the pipe.
		_ = printed.SetReadDeadline(time.Now().Add(5 * time.Second))
		logging.Wait()
		printed.Close()
	}()
	child, err := syscall.ForkExec("/init", append([]string{"transpart"}, args...), &syscall.ProcAttr{
		Env:   []string{"PATH=/usr/sbin:/usr/bin:/bbin", "HOME=/tmp", "TERM=linux", "SSL_CERT_DIR=/usr/share/ca-certificates/mozilla"},
		Files: []uintptr{os.Stdin.Fd(), output.Fd(), output.Fd()},
	})
	for err == nil || errors.Is(err, unix.EINTR) {
		var status unix.WaitStatus
		var ended int
		if ended, err = unix.Wait4(-1, &status, 0, nil); ended != child {
			continue
		}
		if status.ExitStatus() == 0 {
			return nil
		}
		return fmt.Errorf("the session's process ended with status %#x", uint32(status))
	}
	return err
}

// lastWords is for when not even a page can be shown.
func lastWords(err error) {
	log.Print(err)
	_ = display.ShowDialogue()
	_ = os.WriteFile(display.ConsolePath, fmt.Appendf(nil, "\033cTransPart cannot go on: %v.\r\n"+
		"What was saved on the stick is safe. Renew its system with `transpart stick --update`.\r\n"+
		"This PC switches off in a minute.\r\n", err), 0)
	time.Sleep(time.Minute)
}
