package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"text/tabwriter"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/cli/progress"
	"github.com/transpart/transpart/isr/lab"
)

type preloadCommand struct {
	storeFlags
	Cache  string        `required:"" placeholder:"DIR" help:"Keep the chunks here, encrypted. attach and run use them when given the same --cache."`
	Budget bytesize.Size `required:"" placeholder:"SIZE" help:"Take at most this much space."`
}

func (c *preloadCommand) Run(ctx context.Context) (err error) {
	switch {
	case c.Cache == "":
		return usageError{errors.New("--cache is empty: give a folder")}
	case c.Budget < lab.SegmentSize:
		return usageError{fmt.Errorf("--budget is too small: give at least %v, with a unit, such as 20G", bytesize.Size(lab.SegmentSize))}
	}
	st, err := c.open(ctx, false)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, st.Close()) }()
	bar := progress.New("Preloading")
	result, err := lab.Preload(ctx, st, c.Cache, int64(c.Budget), bar.Set)
	if bar.Done(); errors.Is(err, context.Canceled) {
		return errors.New("interrupted: what was fetched is kept, and the next preload goes on from there")
	} else if err != nil {
		return err
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "PARCEL\tREQUESTS\tOF A START\tOF ALL")
	for _, p := range result.Parcels {
		fmt.Fprintf(table, "%s\t%.1f\t%.0f%%\t%.0f%%\n", p.Name, p.Requests, math.Floor(100*p.Start), math.Floor(100*p.All))
	}
	if err := table.Flush(); err != nil {
		return err
	}
	fmt.Printf("%s holds %v of chunks, of which %v were fetched now.\n", c.Cache, bytesize.Size(result.Bytes), bytesize.Size(result.Fetched))
	return nil
}
