package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"github.com/transpart/transpart/image"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/cli/passphrase"
	"github.com/transpart/transpart/internal/cli/progress"
)

type stickCommands struct {
	Stick stickCommand `cmd:"" help:"Write a bootable stick with a copy of a store."`
	Try   tryCommand   `cmd:"" help:"Boot a stick in an emulated PC."`
}

type stickCommand struct {
	Out    string        `required:"" placeholder:"FILE|DEVICE" help:"The image file or the USB drive to write."`
	Store  string        `xor:"content" placeholder:"STORE" help:"The store to copy: a folder or another stick. The default is TRANSPART_STORE."`
	Empty  bool          `xor:"content" help:"Copy no store. At its first boot the stick asks for a passphrase and a disk image."`
	Update bool          `xor:"content,size" help:"Replace only the system of a stick, and keep its store and settings."`
	Size   bytesize.Size `xor:"size" placeholder:"SIZE" help:"The size of an image file; a drive is always filled. The default is 8G, or more for a large store."`
	Yes    bool          `short:"y" help:"Overwrite without asking."`
	// The store is copied as it is, still encrypted.
	PassphraseFile string `hidden:""`
}

func (c *stickCommand) Run(ctx context.Context) error {
	if c.Store == "" && !c.Empty && !c.Update {
		// The parser would take the variable for a flag that contradicts those two.
		if c.Store = os.Getenv("TRANSPART_STORE"); c.Store == "" {
			return usageError{errors.New("say what goes on the stick: --store STORE, --empty or --update")}
		}
	}
	system, err := image.FindSystem()
	if err != nil {
		return err
	}
	if c.Update {
		if err := system.Update(ctx, c.Out); err != nil {
			return err
		}
		fmt.Printf("%s has the new system. Its store and settings are as they were.\n", c.Out)
		return nil
	}
	var steps progressSteps
	defer steps.done()
	err = system.Write(ctx, c.Out, image.Options{
		Store: c.Store, Size: int64(c.Size), Progress: steps.set,
		Confirm: func(target image.Target) error { return c.confirm(ctx, target) },
	})
	if steps.done(); err == nil {
		fmt.Printf("%s is ready to boot.\n", c.Out)
	}
	return err
}

func (c *stickCommand) confirm(ctx context.Context, target image.Target) error {
	kind := "file of " + bytesize.Size(target.Size).String()
	if target.Device {
		kind = fmt.Sprintf("drive of %s (%s)", bytesize.Size(target.Size), cmp.Or(target.Model, "no model name"))
	}
	fmt.Fprintf(os.Stderr, "%s is a %s. All that is on it will be erased.\n", target.Path, kind)
	if target.Stick {
		fmt.Fprintln(os.Stderr, "It is a stick already. To keep its parcels and renew only its system, use --update.")
	}
	if c.Yes {
		return nil
	}
	fmt.Fprint(os.Stderr, "Type yes to go on: ")
	typed := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n') // no answer is not yes
		typed <- line
	}()
	select {
	case line := <-typed:
		if answer := strings.ToLower(strings.TrimSpace(line)); answer == "yes" || answer == "y" {
			return nil
		}
	case <-ctx.Done():
	}
	fmt.Fprintln(os.Stderr)
	return fmt.Errorf("%s was left as it was: answer yes, or add --yes, to overwrite it", target.Path)
}

// progressSteps shows a bar for each step of a job in turn.
type progressSteps struct {
	step string
	bar  *progress.Bar
}

func (p *progressSteps) set(step string, done, total int64) {
	if step != p.step {
		p.done()
		p.step, p.bar = step, progress.New(step)
	}
	p.bar.Set(done, total)
}

func (p *progressSteps) done() {
	if p.bar != nil {
		p.bar.Done()
	}
}

type tryCommand struct {
	Stick          string        `required:"" placeholder:"FILE" help:"The stick to boot. What the session saves is written to it."`
	Disk           []string      `sep:"none" placeholder:"FILE" help:"A raw image to be a disk of the PC. Its free space is overwritten. May be repeated."`
	Firmware       string        `enum:"bios,uefi,secure-boot" default:"bios" placeholder:"KIND" help:"The PC's firmware."`
	Memory         bytesize.Size `default:"3G" placeholder:"SIZE" help:"The PC's RAM."`
	Network        bool          `help:"Give the PC a wired link, through NAT."`
	Headless       bool          `help:"Open no window. Answer the passphrase and consent over the serial port, which then is the guest's console."`
	Parcel         string        `placeholder:"NAME" help:"With --headless, the parcel to choose. The default is the one saved last."`
	PassphraseFile string        `placeholder:"FILE" help:"With --headless, read the passphrase from this file."`
	SuspendAfter   time.Duration `placeholder:"TIME" help:"Suspend the guest once it has run this long, such as 20s."`
}

func (c *tryCommand) Run(ctx context.Context) error {
	const leastMemory = 640 * bytesize.MiB
	if c.SuspendAfter < 0 || c.Memory < leastMemory {
		return usageError{errors.New("--suspend-after cannot be negative, and --memory must be at least 640M")}
	}
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	defer signal.Stop(signals)
	trial := image.Trial{
		Stick: c.Stick, Disks: c.Disk, Firmware: c.Firmware, Memory: int64(c.Memory), Network: c.Network,
		Parcel: c.Parcel, SuspendAfter: c.SuspendAfter, Signals: signals, Tell: tellBesideConsole,
	}
	if !c.Headless {
		return trial.Run(ctx)
	}
	source := passphrase.Source{File: c.PassphraseFile, Variable: passphrase.Variable, Flag: "--passphrase-file", Prompt: "Passphrase"}
	secret, err := source.Read(ctx, false)
	if err != nil {
		return err
	}
	trial.Passphrase, trial.Output, trial.Input = secret, os.Stdout, os.Stdin
	// Keys go to the guest one by one, once it runs. Until then Ctrl+C stops this command.
	if keyboard := int(os.Stdin.Fd()); term.IsTerminal(keyboard) {
		if !inForeground(keyboard) {
			trial.Input = nil
		} else if before, err := term.GetState(keyboard); err == nil {
			defer term.Restore(keyboard, before) //nolint:errcheck // the terminal may have gone
			trial.Running = func() { _, _ = term.MakeRaw(keyboard) }
		}
	}
	return trial.Run(ctx)
}

// tellBesideConsole prints a line on a terminal that may be raw, and in the middle of the guest's output.
func tellBesideConsole(sentence string) {
	if term.IsTerminal(int(os.Stderr.Fd())) {
		sentence = "\r\n" + sentence + "\r"
	}
	fmt.Fprintln(os.Stderr, sentence)
}

// inForeground reports whether reading the terminal is allowed. A background job would be stopped for it.
func inForeground(terminal int) bool {
	group, err := unix.IoctlGetInt(terminal, unix.TIOCGPGRP)
	return err == nil && group == unix.Getpgrp()
}
