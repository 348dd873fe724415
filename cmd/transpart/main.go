// Command transpart carries a virtual machine on a USB stick and runs it on
// the free disk space of a borrowed PC.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/transpart/transpart/internal/cli/manual"
	"github.com/transpart/transpart/isr/machine"
)

// version is set by the Makefile.
var version = "unknown"

const (
	exitFailed = 1
	exitUsage  = 2
)

// commandLine is the whole grammar. Each command has a Run(context.Context) error.
type commandLine struct {
	Version kong.VersionFlag `help:"Print the version."`

	Stick   stickCommands   `embed:"" group:"Sticks"`
	Guest   guestCommands   `embed:"" group:"Running a parcel"`
	Session sessionCommands `embed:"" group:"Running a parcel"`
	Migrate migrateCommands `embed:"" group:"Running a parcel"`
	Store   storeCommands   `embed:"" group:"Parcels and stores"`
	Lab     labCommands     `embed:"" group:"Labs"`
	Scan    scanCommands    `embed:"" group:"Host disks"`
	Borrow  borrowCommands  `embed:"" group:"Host disks"`
	Manual  manualCommands  `embed:"" group:"Help"`
}

// usageError marks a mistake in the command line that only a command's Run can see.
type usageError struct{ error }

// endSignals leave out SIGHUP under nohup, since listening for it would undo that.
var endSignals = func() []os.Signal {
	if signal.Ignored(syscall.SIGHUP) {
		return []os.Signal{os.Interrupt, syscall.SIGTERM}
	}
	return []os.Signal{os.Interrupt, syscall.SIGTERM, syscall.SIGHUP}
}()

func main() {
	os.Exit(run(os.Args[1:]))
}

func run(args []string) int {
	// The first signal asks the command to finish in good order, which may
	// mean saving. Later ones are ignored, so that impatience loses nothing.
	ctx, stop := signal.NotifyContext(context.Background(), endSignals...)
	defer stop()

	parser := kong.Must(&commandLine{},
		kong.Name("transpart"),
		kong.Description(overview),
		kong.PostBuild(manual.DescribeFlags),
		kong.Vars{"version": "transpart " + version, "cpus": strings.Join(machine.CPUModels(), ",")},
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, WrapUpperBound: 120}),
		kong.BindTo(ctx, (*context.Context)(nil)),
	)
	switch {
	case len(args) == 0:
		// Help that was not asked for is a complaint about usage.
		parser.Stdout, parser.Exit, args = os.Stderr, func(int) { os.Exit(exitUsage) }, []string{"--help"}
	case args[0] == "help":
		args = append(args[1:], "--help")
	}
	command, err := parser.Parse(args)
	if err != nil {
		err = usageError{err}
	} else {
		err = command.Run()
	}
	if err == nil {
		return 0
	}
	fmt.Fprintln(os.Stderr, "transpart:", err)
	if errors.As(err, &usageError{}) {
		fmt.Fprintln(os.Stderr, "Add --help to see the usage.")
		return exitUsage
	}
	return exitFailed
}
