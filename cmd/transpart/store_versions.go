package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/term"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/cli/progress"
	"github.com/transpart/transpart/isr/store"
)

type rollbackCommand struct {
	storeFlags
	Ref parcelRef `arg:"" name:"NAME@N" help:"The version to go back to. No version is deleted."`
}

func (c *rollbackCommand) Run(ctx context.Context) error {
	if c.Ref.Version == 0 {
		return usageError{fmt.Errorf("say which version to go back to, as in %s@1: `transpart log` lists them", c.Ref.Name)}
	}
	return c.use(ctx, func(s *store.Store) error {
		v, err := s.Rollback(ctx, c.Ref.Ref)
		if err == nil {
			fmt.Printf("Added %v, which equals %v.\n", v.Ref(), c.Ref)
		}
		return err
	})
}

type cloneCommand struct {
	storeFlags
	From parcelRef  `arg:"" name:"NAME[@N]" help:"The parcel to start from."`
	Name parcelName `arg:"" name:"NEW" help:"The new parcel."`
}

func (c *cloneCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(s *store.Store) error {
		v, err := s.Clone(ctx, c.From.Ref, string(c.Name))
		if err == nil {
			fmt.Printf("Made %v from %v.\n", v.Ref(), v.Parent)
		}
		return err
	})
}

type resizeCommand struct {
	storeFlags
	Shrink bool       `help:"Allow a smaller size, which cuts off the end of the disk."`
	Cold   bool       `help:"If the parcel is suspended, let the new version boot afresh."`
	Name   parcelName `arg:"" name:"NAME" help:"The parcel."`
	Size   string     `arg:"" name:"SIZE" help:"The new size, such as 64G, or with + the amount to add."`
}

func (c *resizeCommand) Run(ctx context.Context) error {
	text, relative := strings.CutPrefix(c.Size, "+")
	amount, err := bytesize.Parse(text)
	if err == nil && (amount == 0 || amount%512 != 0 || amount > store.MaxImageSize) {
		err = fmt.Errorf("a disk cannot be resized by or to %d bytes: give a multiple of 512 up to 1024T, such as 64G", amount)
	}
	if err != nil {
		return usageError{err}
	}
	return c.use(ctx, func(s *store.Store) error {
		var before int64
		v, err := s.Resize(ctx, string(c.Name), c.Cold, func(old int64) (int64, error) {
			if before = old; relative {
				return old + int64(amount), nil
			}
			if int64(amount) < old && !c.Shrink {
				return 0, fmt.Errorf("%v is less than the disk's %v: shrink the guest's partitions first, then add --shrink", amount, bytesize.Size(old))
			}
			return int64(amount), nil
		})
		if errors.Is(err, store.ErrSuspended) {
			return fmt.Errorf("%w: shut the guest down first, or add --cold", err)
		} else if err != nil {
			return err
		}
		fmt.Printf("%v has a disk of %v.\n", v.Ref(), bytesize.Size(v.Disk.Size))
		if v.Disk.Size > before {
			fmt.Fprintln(os.Stderr, "To use the room, grow the partition and its filesystem inside the guest.")
		}
		return nil
	})
}

type removeCommand struct {
	storeFlags
	Yes bool      `short:"y" help:"Do not ask. Without a terminal nothing is asked anyway."`
	Ref parcelRef `arg:"" name:"NAME[@N]" help:"A parcel with all its versions, or one version."`
}

func (c *removeCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(s *store.Store) error {
		if _, err := s.Version(ctx, c.Ref.Ref); err != nil {
			return err
		}
		if !c.Yes && term.IsTerminal(int(os.Stdin.Fd())) && !agrees(ctx, fmt.Sprintf("Delete %v for good?", c.Ref)) {
			return errors.New("nothing was removed")
		}
		if err := s.Remove(ctx, c.Ref.Ref); err != nil {
			return err
		}
		fmt.Printf("Removed %v.\n", c.Ref)
		if err := prune(ctx, s, store.PruneOptions{}); err != nil {
			fmt.Fprintf(os.Stderr, "Its room stays taken until the next `transpart prune`, because %v.\n", err)
		}
		return nil
	})
}

// agrees asks on the terminal. After Ctrl-C the read is left for the process's exit to end.
func agrees(ctx context.Context, question string) bool {
	fmt.Fprint(os.Stderr, question, " [y/N] ")
	answer := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n')
		answer <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case word := <-answer:
		return word == "y" || word == "yes"
	case <-ctx.Done():
		return false
	}
}

type pruneCommand struct {
	storeFlags
	Keep  *int           `placeholder:"N" help:"Keep only the newest N versions of each parcel. Without this no version is deleted."`
	Grace *time.Duration `placeholder:"TIME" help:"Keep the chunks of deleted versions this long, for PCs that read them over the network. The default is 24h for a store that is remote, is being served or has a reading key, and else 0."`
	Name  parcelName     `arg:"" optional:"" name:"NAME" help:"Apply --keep to this parcel only."`
}

func (c *pruneCommand) Run(ctx context.Context) error {
	options := store.PruneOptions{Name: string(c.Name), Grace: c.Grace}
	if c.Keep != nil {
		if options.Keep = *c.Keep; options.Keep < 1 {
			return usageError{errors.New("--keep must be at least 1: to delete a whole parcel, use `transpart remove`")}
		}
	}
	if c.Grace != nil && *c.Grace < 0 {
		return usageError{errors.New("--grace cannot be negative: give 0, or a time such as 24h")}
	}
	return c.use(ctx, func(s *store.Store) error { return prune(ctx, s, options) })
}

func prune(ctx context.Context, s *store.Store, options store.PruneOptions) error {
	bar := progress.New("Repacking")
	options.Progress = bar.Set
	result, err := s.Prune(ctx, options)
	if bar.Done(); err != nil {
		return err
	}
	for _, ref := range result.Removed {
		fmt.Printf("Removed %v.\n", ref)
	}
	fmt.Printf("Freed %v.\n", bytesize.Size(result.Freed))
	switch {
	case !result.RetainedUntil.IsZero():
		fmt.Fprintf(os.Stderr, "PCs may still be reading the removed versions, so their chunks stay. Prune again after %s, or with --grace 0.\n",
			result.RetainedUntil.Local().Format(timeInTables))
	case result.Retained > 0:
		fmt.Fprintln(os.Stderr, "Another command is reading a removed version, so its chunks stay. Prune again when that has ended.")
	}
	return nil
}
