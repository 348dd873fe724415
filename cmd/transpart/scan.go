package main

import (
	"context"
	"encoding/json"
	"errors"
	"os"

	"github.com/transpart/transpart/freeblocks"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/cli/scantable"
	"github.com/transpart/transpart/internal/disk/hostdisk"
)

type scanCommands struct {
	Scan scanCommand `cmd:"" help:"Show what a PC's disks would lend, and why not. Only reads."`
}

type scanCommand struct {
	JSON       bool          `name:"json" help:"Print the verdicts and extents as JSON."`
	MinExtent  bytesize.Size `default:"4M" placeholder:"SIZE" help:"Leave out runs of free space below this size."`
	MaxExtents int           `default:"100000" placeholder:"N" help:"Keep only this many of the largest runs."`
	Disks      []string      `arg:"" name:"DISK" help:"All the disks of one PC: devices or raw image files."`
}

func (c *scanCommand) Run(ctx context.Context) error {
	if c.MaxExtents < 1 {
		return usageError{errors.New("--max-extents must be 1 or more")}
	}
	host, err := hostdisk.Open(c.Disks, false)
	if err != nil {
		return err
	}
	defer host.Close()
	report, err := host.Scan(ctx, freeblocks.Options{MinExtent: max(int64(c.MinExtent), freeblocks.Alignment), MaxExtents: c.MaxExtents})
	if err != nil {
		return err
	}
	if !c.JSON {
		_, err := os.Stdout.WriteString(scantable.Format(host.Disks(), report))
		return err
	}
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetIndent("", "  ")
	return encoder.Encode(report)
}
