package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/transpart/transpart/devmapper"
	"github.com/transpart/transpart/freeblocks"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/disk/hostdisk"
)

type borrowCommands struct {
	Borrow  borrowCommand  `cmd:"" help:"Make one encrypted device of the free space on a PC's disks. Deleted files there become unrecoverable."`
	Release releaseCommand `cmd:"" help:"Give the borrowed space back, and forget its key."`
}

type borrowCommand struct {
	MinSize    bytesize.Size `default:"1G" help:"Fail if the disks lend less than this."`
	MaxSize    bytesize.Size `placeholder:"SIZE" help:"Take no more than this, from the fastest disks first. The default is all."`
	Swap       bytesize.Size `default:"2G" help:"Turn on this much swap, but a quarter of the device at most."`
	Mount      string        `placeholder:"DIR" help:"Mount the device's ext4 here."`
	NoEncrypt  bool          `help:"Leave what is written readable on the PC's disks."`
	MinExtent  bytesize.Size `default:"4M" help:"Leave out shorter runs of free space."`
	MaxExtents int           `default:"100000" help:"Take no more runs than this, the largest first."`
	Keys       ownerKeys     `embed:""`
	Disks      []string      `arg:"" name:"DISK" help:"All of the PC's disks, as devices or raw image files."`
}

func (c *borrowCommand) Validate() error {
	switch {
	case c.MaxSize > 0 && c.MaxSize < c.MinSize:
		return fmt.Errorf("--max-size %v is below --min-size %v: change one of them", c.MaxSize, c.MinSize)
	case c.MaxExtents < 1:
		return errors.New("--max-extents must be at least 1")
	}
	return nil
}

func (c *borrowCommand) Run(ctx context.Context) error {
	// An earlier borrow holds the disks, which the scan would only call in use.
	if borrowed, err := devmapper.Borrowed(); err != nil {
		return err
	} else if borrowed {
		return devmapper.ErrAlreadyBorrowed
	}
	host, err := hostdisk.Open(c.Disks, true)
	if err != nil {
		return err
	}
	defer host.Close()
	report, err := c.Keys.scan(ctx, host, freeblocks.Options{
		MinExtent: max(int64(c.MinExtent), freeblocks.Alignment), MaxExtents: c.MaxExtents, Want: int64(c.MaxSize),
	})
	if err != nil {
		return err
	}
	printRefusals(report)
	options := devmapper.Options{MinSize: int64(c.MinSize), Swap: int64(c.Swap), Mount: c.Mount, NoEncrypt: c.NoEncrypt}
	options.Hold, options.Handover = host.Handover(report.Extents)
	device, err := devmapper.Borrow(ctx, report, options)
	if errors.As(err, new(*devmapper.TooSmallError)) {
		return fmt.Errorf("%w: give more disks, free space on them, or lower --min-size", err)
	} else if err != nil {
		return err
	}
	fmt.Fprintf(os.Stderr, "Borrowed %v in %d extents: %v of ext4 and %v of swap. `transpart release` gives it back.\n",
		bytesize.Size(report.TotalBytes), len(report.Extents), bytesize.Size(device.Size), bytesize.Size(device.SwapSize))
	if c.NoEncrypt {
		fmt.Fprintln(os.Stderr, "It is not encrypted: what is written there stays readable on this PC.")
	}
	fmt.Println(device.Path)
	return nil
}

// printRefusals is silent under a veto, which the error then explains.
func printRefusals(report freeblocks.Report) {
	for _, volume := range report.Volumes {
		if volume.Verdict == freeblocks.Lend || report.Veto != nil {
			continue
		}
		fmt.Fprintf(os.Stderr, "%s lends nothing (%s). %s\n", place(volume), volume.Reason, volume.Message)
	}
}

type releaseCommand struct{}

func (*releaseCommand) Run(ctx context.Context) error {
	switch err := devmapper.Release(ctx); {
	case errors.Is(err, devmapper.ErrNothingBorrowed):
		fmt.Fprintln(os.Stderr, "Nothing is borrowed.")
	case err != nil:
		return err
	default:
		fmt.Fprintln(os.Stderr, "The borrowed space is released.")
	}
	return nil
}
