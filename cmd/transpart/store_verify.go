package main

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/cli/passphrase"
	"github.com/transpart/transpart/internal/cli/progress"
	"github.com/transpart/transpart/isr/store"
)

type verifyCommand struct {
	storeFlags
	Repair               bool   `help:"Rebuild a lost index from the packs, restore a bad head or key file from its twin, and drop bad chunks so that an import or pull puts them back."`
	Backup               string `placeholder:"STORE" help:"With --repair: take the lost chunks from this other store, which is only read."`
	BackupPassphraseFile string `placeholder:"FILE" help:"The passphrase of --backup, if it differs. TRANSPART_BACKUP_PASSPHRASE does the same."`
	JSON                 bool   `help:"Print the report as JSON."`
}

func (c *verifyCommand) Run(ctx context.Context) error {
	switch {
	case c.Backup == "" && c.BackupPassphraseFile != "":
		return usageError{errors.New("--backup-passphrase-file is for a backup: name that with --backup")}
	case c.Backup != "" && !c.Repair:
		return usageError{errors.New("--backup is for mending the store: add --repair, or give the backup as --store to verify it")}
	case c.Backup != "" && (c.Backup == c.Store || sameFile(c.Backup, c.Store)):
		return usageError{errors.New("--store and --backup are the same: give two stores")}
	}
	return c.use(ctx, func(s *store.Store) error {
		before, report, err := c.examine(ctx, s)
		if err != nil {
			return err
		}
		if !c.JSON {
			printVerification(before, report)
		} else if err := printIndentedJSON(report); err != nil {
			return err
		}
		switch {
		case len(report.Damaged) > 0 && c.Backup != "":
			return errors.New("the store is still damaged, since the backup lacks the rest: try another one, get out what is left with `transpart export --salvage`, or roll back to a version that is whole")
		case len(report.Damaged) > 0:
			return errors.New("the store is damaged: get out what is left with `transpart export --salvage`, or roll back to a version that is whole; `verify --repair --backup STORE` mends it, and so does an import of the same disk after `verify --repair`")
		case !report.OK():
			return errors.New("the store is damaged, but no version has lost data: mend it with `transpart verify --repair`, and back it up, since its drive may be failing")
		}
		return nil
	})
}

// examine returns also the report from before a repair.
func (c *verifyCommand) examine(ctx context.Context, s *store.Store) (before, report store.Report, err error) {
	bar := progress.New("Verifying")
	defer bar.Done()
	switch {
	case !c.Repair:
		report, err = s.Verify(ctx, bar.Set)
		return before, report, err
	case c.Backup == "":
		return s.Repair(ctx, bar.Set)
	}
	backup, err := c.openSecond(ctx, c.Backup, false, passphrase.Source{File: c.BackupPassphraseFile, Variable: "TRANSPART_BACKUP_PASSPHRASE", Flag: "--backup-passphrase-file"})
	if err != nil {
		return before, report, err
	}
	before, report, err = s.RepairFrom(ctx, backup, bar.Set)
	return before, report, errors.Join(err, backup.Close())
}

func printVerification(before, report store.Report) {
	for _, fault := range before.Faults {
		if !slices.Contains(report.Faults, fault) {
			fmt.Printf("replaced %s: %s\n", fault.Object, fault.Problem)
		}
	}
	if report.Restored > 0 {
		fmt.Printf("Chunks taken from the backup: %d.\n", report.Restored)
	}
	for _, fault := range report.Faults {
		fmt.Printf("bad %s: %s\n", fault.Object, fault.Problem)
	}
	for _, damage := range report.Damaged {
		fmt.Printf("%v has lost %v of its disk", damage.Ref, bytesize.Size(damage.Disk))
		if damage.Other > 0 {
			fmt.Printf(" and %v of its memory and devices", bytesize.Size(damage.Other))
		}
		fmt.Println()
	}
	if report.OK() {
		fmt.Printf("The store is sound (versions: %d, read: %v).\n", report.Versions, bytesize.Size(report.Bytes))
	}
}
