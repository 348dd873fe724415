package main

import (
	"context"
	"errors"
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
	rekeyFlags
	newPassphraseFlag
}

func (c *passwdCommand) Run(ctx context.Context) error {
	return c.rekey(ctx, func(s *store.Store) error {
		secret, err := c.newPassphrase(ctx)
		if err == nil {
			err = s.ChangePassphrase(ctx, secret)
		}
		if err == nil {
			fmt.Println("The passphrase is changed. Copies of the store made earlier keep the old one.")
			warnOfFormat1(s, "the old passphrase")
		}
		return err
	})
}

func warnOfFormat1(s *store.Store, old string) {
	if s.Format() == 1 {
		fmt.Fprintf(os.Stderr, "This store has format 1, where %s and a copy of the old key file still read all that is saved. To end that, run `transpart upgrade` and then `transpart passwd`.\n", old)
	}
}

type recoveryKeyCommand struct{ rekeyFlags }

func (c *recoveryKeyCommand) Run(ctx context.Context) error {
	return c.rekey(ctx, func(s *store.Store) error {
		if s.HasRecoveryKey() { // said first, since a power cut may come before the new one is shown
			fmt.Fprintln(os.Stderr, "This replaces the store's recovery key. If it is interrupted, run it again. Backups keep the earlier key.")
		}
		key, err := s.NewRecoveryKey(ctx)
		if err == nil {
			err = printKey(key, "no earlier recovery key works, so make another")
		}
		if err == nil {
			fmt.Fprintln(os.Stderr, "Print this key and keep it away from the stick. It works wherever the passphrase does, and replaces any earlier recovery key.")
		}
		return err
	})
}

func printKey(key, remedy string) error {
	if _, err := fmt.Println(key); err != nil {
		return fmt.Errorf("the new key is set, but could not be printed (%w): %s", err, remedy)
	}
	return nil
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
		if s.SignerID() != s.ID() {
			fmt.Println("Signer", s.SignerID(), "(as --store-id, it also refuses those who could write earlier)")
		}
		fmt.Println("Format", s.Format())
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
			if key.Older && s.Format() > 1 {
				grants += " (from format 1)"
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
	Random   bool   `help:"Make up the key and print it. It cannot be guessed, so the store opens with it at once."`
	Label    string `arg:"" name:"LABEL" help:"What to call the key. This is not secret."`
}

func (c *keyAddCommand) Run(ctx context.Context) error {
	if c.Random && c.NewPassphraseFile != "" {
		return usageError{errors.New("--random makes up the key: leave out that, or --new-passphrase-file")}
	}
	return c.use(ctx, func(s *store.Store) error {
		if c.Random {
			key, err := s.AddRandomKey(ctx, c.Label, !c.ReadOnly)
			if err != nil {
				return err
			}
			fmt.Fprintf(os.Stderr, "Added the key %s, which is shown only this once.\n", c.Label)
			return printKey(key, "remove it and add another")
		}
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
	rekeyFlags
	Label string `arg:"" name:"LABEL" help:"The key, as 'key list' shows it."`
}

func (c *keyRemoveCommand) Run(ctx context.Context) error {
	return c.rekey(ctx, func(s *store.Store) error {
		err := s.RemoveKey(ctx, c.Label)
		if err == nil {
			fmt.Printf("Removed the key %s.\n", c.Label)
			warnOfFormat1(s, "that key")
		}
		return err
	})
}
