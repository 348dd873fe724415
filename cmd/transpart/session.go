package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/isr/control"
	"github.com/transpart/transpart/isr/session"
)

type sessionCommands struct {
	Attach  attachCommand  `cmd:"" help:"Serve a parcel's disk over NBD, and save it on SIGTERM or Ctrl-C."`
	Status  statusCommand  `cmd:"" help:"Show how a running session is doing, and what is not yet saved."`
	Suspend suspendCommand `cmd:"" help:"Save and end a running session."`
}

// sessionFlags are shared by the commands that put a parcel to use.
type sessionFlags struct {
	Cache      string        `placeholder:"DIR" help:"Keep the chunks in use in this folder, unencrypted, in files that vanish at exit. The default is /var/tmp."`
	CacheSize  bytesize.Size `placeholder:"SIZE" help:"Let the cache take this much at most. The default is nine tenths of what is free."`
	Control    string        `placeholder:"PATH" help:"Make a socket here for status, suspend and migrate."`
	Checkpoint time.Duration `default:"30s" help:"Make the disk durable this often. With 0, only when the cache or the store needs it."`
	Durability string        `enum:"checkpoint,flush" default:"checkpoint" help:"When the guest's writes become durable: at the next checkpoint, or before each of its flushes returns."`
	MaxUnsaved bytesize.Size `placeholder:"SIZE" help:"Slow the guest rather than let more than this be unsaved."`
	Discard    bool          `help:"Drop all changes at the end."`
	Prefetch   string        `enum:"auto,off,profile,adaptive,all" default:"auto" help:"How much to fetch ahead of the guest; auto is all from a local store, and adaptive from a remote one."`
	WriteBack  string        `enum:"early,late" default:"early" help:"Write a changed chunk to the store once the guest leaves it alone, or only at checkpoints."`
	Stats      string        `placeholder:"FILE" help:"At exit, write the session's figures to this file as JSON."`
}

// Validate is called by the parser.
func (f sessionFlags) Validate() error {
	switch {
	case f.Checkpoint < 0:
		return errors.New("--checkpoint cannot be negative: give a time such as 30s")
	case f.Discard && (f.Durability == "flush" || f.MaxUnsaved > 0):
		return errors.New("--discard saves nothing, so it cannot go with --durability flush or --max-unsaved")
	}
	return nil
}

func (f sessionFlags) cache() session.Cache {
	if f.Cache == "" {
		f.Cache = "/var/tmp"
	}
	return session.Cache{Dir: f.Cache, Limit: int64(f.CacheSize)}
}

func summary(s session.Stats) string {
	return fmt.Sprintf("Hit ratio %.1f%% of %d reads, stalled %.1f s. Read %v from the store, wrote %v. Not saved: %v.",
		100*s.HitRatio, s.Hits+s.Misses, s.StallSeconds,
		bytesize.Size(s.BytesRead), bytesize.Size(s.BytesWritten), bytesize.Size(s.UnsavedBytes))
}

func printResult(result control.Result) {
	if result.Added {
		fmt.Printf("Saved %s@%d.\n", result.Parcel, result.Version)
	} else {
		fmt.Printf("%s@%d is unchanged.\n", result.Parcel, result.Version)
	}
}

type controlFlag struct {
	Control control.Client `required:"" placeholder:"PATH" help:"The --control socket of the session."`
}

type statusCommand struct {
	controlFlag
	JSON bool `help:"Print all the figures as JSON."`
}

func (c statusCommand) Run(ctx context.Context) error {
	stats, err := c.Control.Status(ctx)
	switch {
	case err != nil:
		return err
	case c.JSON:
		return json.NewEncoder(os.Stdout).Encode(stats)
	}
	fmt.Printf("%s@%d has been in use for %.0f s, with %d checkpoints.\n%s\n",
		stats.Parcel, stats.Version, stats.Seconds, stats.Checkpoints, summary(stats))
	if stats.UnsavedSeconds > 0 {
		fmt.Printf("A crash now would lose the changes of the last %.0f s.\n", stats.UnsavedSeconds)
	}
	return nil
}

type suspendCommand struct{ controlFlag }

func (c suspendCommand) Run(ctx context.Context) error {
	result, err := c.Control.Suspend(ctx)
	if err == nil {
		printResult(result)
	}
	return err
}
