package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/cli/progress"
	"github.com/transpart/transpart/isr/store"
)

type pruneCommand struct {
	storeFlags
	Keep        *int           `placeholder:"N" help:"Keep the newest N versions of each parcel. A version stays if any --keep flag keeps it. Without such a flag no version is deleted."`
	KeepDaily   *int           `placeholder:"N" help:"Keep the newest version of each of the last N days that have one."`
	KeepWeekly  *int           `placeholder:"N" help:"Keep the newest version of each of the last N weeks that have one."`
	KeepMonthly *int           `placeholder:"N" help:"Keep the newest version of each of the last N months that have one."`
	Grace       *time.Duration `placeholder:"TIME" help:"Keep the chunks of deleted versions this long, for PCs that read them over the network. The default is 24h for a store that is remote, is being served or has a reading key, and else 0."`
	DryRun      bool           `short:"n" help:"Only show which versions would go, and about how much room that would free."`
	Name        parcelName     `arg:"" optional:"" name:"NAME" help:"Apply the --keep flags to this parcel only."`
}

func (c *pruneCommand) Run(ctx context.Context) error {
	options := store.PruneOptions{Name: string(c.Name), Grace: c.Grace, DryRun: c.DryRun}
	for _, flag := range []struct {
		name        string
		given, into *int
	}{
		{"--keep", c.Keep, &options.Keep},
		{"--keep-daily", c.KeepDaily, &options.KeepDaily},
		{"--keep-weekly", c.KeepWeekly, &options.KeepWeekly},
		{"--keep-monthly", c.KeepMonthly, &options.KeepMonthly},
	} {
		if flag.given == nil {
			continue
		}
		if *flag.into = *flag.given; *flag.given < 1 {
			return usageError{fmt.Errorf("%s must be at least 1, or be left out: to delete a whole parcel, use `transpart remove`", flag.name)}
		}
	}
	if c.Grace != nil && *c.Grace < 0 {
		return usageError{errors.New("--grace cannot be negative: give 0, or a time such as 24h")}
	}
	return c.use(ctx, func(s *store.Store) error { return prune(ctx, s, options) })
}

func prune(ctx context.Context, s *store.Store, options store.PruneOptions) error {
	versions, err := allVersions(ctx, s)
	if err != nil {
		return err
	}
	bar := progress.New("Repacking")
	options.Progress = bar.Set
	result, err := s.Prune(ctx, options)
	bar.Done()
	removed, freed := "Removed", "Freed"
	if options.DryRun {
		removed, freed = "Would remove", "Would free about"
	}
	// Versions go first, so they are gone even if the rest has failed.
	for _, ref := range result.Removed {
		fmt.Printf("%s %v.", removed, ref)
		if v, known := versions[ref]; known {
			fmt.Printf(" It is from %s: %s.", v.Time.Local().Format(timeInTables), v.Cause)
		}
		fmt.Println()
	}
	if err != nil {
		return err
	}
	fmt.Printf("%s %v.\n", freed, bytesize.Size(result.Freed))
	switch {
	case !result.RetainedUntil.IsZero():
		fmt.Fprintf(os.Stderr, "PCs may still be reading the removed versions, so their chunks stay. Prune again after %s, or with --grace 0.\n",
			result.RetainedUntil.Local().Format(timeInTables))
	case result.Retained > 0:
		fmt.Fprintln(os.Stderr, "Another command is reading a removed version, so its chunks stay. Prune again when that has ended.")
	}
	return nil
}

func allVersions(ctx context.Context, s *store.Store) (map[store.Ref]store.Version, error) {
	parcels, err := s.Parcels(ctx)
	versions := map[store.Ref]store.Version{}
	for _, parcel := range parcels {
		log, _ := s.Log(ctx, parcel.Name) // it may just have been removed
		for _, v := range log {
			versions[v.Ref()] = v
		}
	}
	return versions, err
}
