package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/initramfs/internal/display"
	"github.com/transpart/transpart/internal/stick/layout"
)

// rescueShell runs u-root's shell on the screen and, if asked, on the serial
// port, until one of them exits. The stick's system is loaded if it can be.
func (a *appliance) rescueShell(ctx context.Context) error {
	loading, stop := context.WithTimeout(ctx, stickPatience)
	defer stop()
	if _, err := a.loadSystem(loading); err != nil {
		log.Print(err)
	}
	ended := make(chan error, 2)
	if a.has(layout.SerialParameter) {
		go func() { ended <- runShell(openSerialPort()) }()
	}
	go func() { ended <- runShell(os.OpenFile(display.ConsolePath, os.O_RDWR|unix.O_NOCTTY, 0)) }()
	log.Printf("the shell has ended: %v", <-ended)
	return errShellEnded
}

func runShell(terminal *os.File, err error) error {
	if err != nil {
		return err
	}
	const showCursor = "\033[?25h"
	fmt.Fprint(terminal, showCursor, "TransPart's rescue shell. Nothing is borrowed, and nothing here protects the PC's disks.\n"+
		"`ls /bbin` lists the commands, `dmesg` shows the log, and `exit` switches off.\n")
	shell := exec.Command("/bbin/gosh")
	shell.Stdin, shell.Stdout, shell.Stderr = terminal, terminal, terminal
	shell.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	return shell.Run()
}
