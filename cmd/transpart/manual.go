package main

import (
	"fmt"
	"os"

	"github.com/alecthomas/kong"

	"github.com/transpart/transpart/internal/cli/manual"
)

type manualCommands struct {
	Completion completionCommand `cmd:"" help:"Print the script that gives a shell completion for transpart."`
	Man        manCommand        `cmd:"" help:"Print the man page."`
	Complete   completeCommand   `cmd:"" hidden:"" help:"List what may complete a command line. The completion scripts call this."`
}

type completionCommand struct {
	Shell string `arg:"" name:"SHELL" enum:"bash,zsh,fish" help:"The shell: bash, zsh or fish."`
}

func (c *completionCommand) Run() error {
	script, err := manual.Script(c.Shell)
	if err == nil {
		_, err = os.Stdout.Write(script)
	}
	return err
}

type manCommand struct{}

func (manCommand) Run(parsed *kong.Context) error {
	return manual.WritePage(os.Stdout, parsed.Model, version)
}

type completeCommand struct {
	Words []string `arg:"" optional:""`
}

func (c *completeCommand) Run(parsed *kong.Context) error {
	for _, word := range manual.Complete(parsed.Model, c.Words) {
		fmt.Println(word)
	}
	return nil
}
