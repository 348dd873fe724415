package main

import (
	"context"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/cli/progress"
	"github.com/transpart/transpart/isr/store"
)

const timeInTables = "2006-01-02 15:04"

type listCommand struct {
	storeFlags
	JSON bool `help:"Print the latest version of each parcel as JSON."`
}

func (c *listCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(s *store.Store) error {
		parcels, err := s.Parcels(ctx)
		switch {
		case err != nil:
			return err
		case c.JSON:
			return printIndentedJSON(parcels)
		case len(parcels) == 0:
			fmt.Fprintln(os.Stderr, "The store has no parcels. Add one with `transpart import`.")
			return nil
		}
		table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "NAME\tVERSION\tSAVED\tSTATE\tDISK\tMEMORY\tFIRMWARE\tPARENT")
		for _, v := range parcels {
			state, parent := "off", "-"
			if v.Suspended != nil {
				state = "suspended"
			} else if v.Cause == store.Recovered {
				state = "recovered"
			}
			if v.Parent != nil {
				parent = v.Parent.String()
			}
			fmt.Fprintf(table, "%s\t%d\t%s\t%s\t%v\t%v\t%s\t%s\n", v.Name, v.Number, v.Time.Local().Format(timeInTables),
				state, bytesize.Size(v.Disk.Size), bytesize.Size(v.Machine.Memory), v.Machine.Firmware, parent)
		}
		return table.Flush()
	})
}

type logCommand struct {
	storeFlags
	JSON bool       `help:"Print the versions as JSON."`
	Name parcelName `arg:"" name:"NAME" help:"The parcel."`
}

type logEntry struct {
	store.Version
	Alone int64 `json:"alone_bytes"`
}

func (c *logCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(s *store.Store) error {
		log, err := s.Log(ctx, string(c.Name))
		if err != nil {
			return err
		}
		bar := progress.New("Reading the maps")
		alone, err := s.HeldAlone(ctx, log, bar.Set)
		if bar.Done(); err != nil {
			return err
		}
		entries := make([]logEntry, len(log))
		for i, v := range log {
			entries[i] = logEntry{v, alone[i]}
		}
		if c.JSON {
			return printIndentedJSON(entries)
		}
		table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "VERSION\tSAVED\tCAUSE\tDISK\tMEMORY\tALONE\tNOTE")
		for _, v := range entries {
			memory := "-"
			if v.Suspended != nil {
				memory = bytesize.Size(v.Suspended.Memory.Size).String()
			}
			fmt.Fprintf(table, "%v\t%s\t%s\t%v\t%s\t%v\t%s\n", v.Ref(), v.Time.Local().Format(timeInTables), v.Cause,
				bytesize.Size(v.Disk.Size), memory, bytesize.Size(v.Alone), strings.Join(strings.Fields(v.Note), " "))
		}
		return table.Flush()
	})
}
