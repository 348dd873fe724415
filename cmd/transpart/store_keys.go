package main

import (
	"context"
	"fmt"
	"os"
	"text/tabwriter"

	"github.com/transpart/transpart/internal/cli/passphrase"
	"github.com/transpart/transpart/isr/store"
)

type newPassphraseFlag struct {
	NewPassphraseFile string `placeholder:"FILE" help:"Read the new passphrase from a file, not from TRANSPART_NEW_PASSPHRASE or a prompt."`
}

func (f newPassphraseFlag) newPassphrase(ctx context.Context) ([]byte, error) {
	return passphrase.Source{File: f.NewPassphraseFile, Variable: passphrase.NewVariable, Flag: "--new-passphrase-file", Prompt: "New passphrase"}.Read(ctx, true)
}

type passwdCommand struct {
	storeFlags
	newPassphraseFlag
}

func (c *passwdCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(s *store.Store) error {
		secret, err := c.newPassphrase(ctx)
		if err == nil {
			err = s.ChangePassphrase(ctx, secret)
		}
		if err == nil {
			fmt.Println("The passphrase is changed. Copies of the store made earlier keep the old one.")
		}
		return err
	})
}

type recoveryKeyCommand struct{ storeFlags }

func (c *recoveryKeyCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(s *store.Store) error {
		key, err := s.NewRecoveryKey(ctx)
		if err == nil {
			fmt.Println(key)
			fmt.Fprintln(os.Stderr, "Print this key and keep it away from the stick. It works wherever the passphrase does, and replaces any earlier recovery key.")
		}
		return err
	})
}

type keyCommands struct {
	List   keyListCommand   `cmd:"" help:"List the keys, and the store's identity."`
	Add    keyAddCommand    `cmd:"" help:"Add a passphrase."`
	Remove keyRemoveCommand `cmd:"" help:"Remove a passphrase."`
}

type keyListCommand struct{ storeFlags }

func (c *keyListCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(s *store.Store) error {
		fmt.Println("Store", s.ID())
		table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "LABEL\tGRANTS")
		for _, key := range s.Keys() {
			grants := "reading"
			if key.Writes {
				grants += " and writing"
			}
			if key.Current {
				grants += " (in use)"
			}
			fmt.Fprintf(table, "%s\t%s\n", key.Label, grants)
		}
		return table.Flush()
	})
}

type keyAddCommand struct {
	storeFlags
	newPassphraseFlag
	ReadOnly bool   `help:"Grant only reading, as for a kiosk. Its holder can neither change nor forge a parcel."`
	Label    string `arg:"" name:"LABEL" help:"What to call the key. This is not secret."`
}

func (c *keyAddCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(s *store.Store) error {
		secret, err := c.newPassphrase(ctx)
		if err == nil {
			err = s.AddKey(ctx, c.Label, secret, !c.ReadOnly)
		}
		if err == nil {
			fmt.Printf("Added the key %s.\n", c.Label)
		}
		return err
	})
}

type keyRemoveCommand struct {
	storeFlags
	Label string `arg:"" name:"LABEL" help:"The key, as 'key list' shows it."`
}

func (c *keyRemoveCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(s *store.Store) error {
		err := s.RemoveKey(ctx, c.Label)
		if err == nil {
			fmt.Printf("Removed the key %s.\n", c.Label)
		}
		return err
	})
}
