package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/term"

	"github.com/transpart/transpart/internal/base/bytesize"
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
