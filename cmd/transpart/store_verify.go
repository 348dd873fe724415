package main

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/cli/progress"
	"github.com/transpart/transpart/isr/store"
)

type verifyCommand struct {
	storeFlags
	Repair bool `help:"Rebuild a lost index from the packs, restore a bad head or key file from its twin, and drop bad chunks so that an import or pull puts them back."`
	JSON   bool `help:"Print the report as JSON."`
}

func (c *verifyCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(s *store.Store) (err error) {
		bar := progress.New("Verifying")
		var before, report store.Report
		if c.Repair {
			before, report, err = s.Repair(ctx, bar.Set)
		} else {
			report, err = s.Verify(ctx, bar.Set)
		}
		if bar.Done(); err != nil {
			return err
		}
		if !c.JSON {
			printVerification(before, report)
		} else if err := printIndentedJSON(report); err != nil {
			return err
		}
		switch {
		case len(report.Damaged) > 0:
			return errors.New("the store is damaged: get out what is left with `transpart export --salvage`, or roll back to a version that is whole; after `verify --repair`, a pull from a backup or an import of the same disk mends it")
		case !report.OK():
			return errors.New("the store is damaged, but no version has lost data: mend it with `transpart verify --repair`, and back it up, since its drive may be failing")
		}
		return nil
	})
}

func printVerification(before, report store.Report) {
	for _, fault := range before.Faults {
		if !slices.Contains(report.Faults, fault) {
			fmt.Printf("replaced %s: %s\n", fault.Object, fault.Problem)
		}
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
