package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/transpart/transpart/isr/store"
)

// openOriginal opens the store whose recovery key a new backup gets.
func (c *pushCommand) openOriginal(ctx context.Context, _ bool) (_ *store.Store, err error) {
	options := c.storeOptions(ctx, false)
	options.OlderKey = func(key store.Key) ([]byte, bool, error) {
		secret, skip, err := c.olderKey(ctx, key.Label, "The recovery key is from format 1. Enter it, so that it opens the backup too, or skip that?", "skip")
		if errors.Is(err, errNobodyToAsk) {
			return nil, true, nil
		}
		return secret, skip, err
	}
	c.original, err = store.Open(ctx, c.Store, options)
	return c.original, err
}

func (c *pushCommand) openBackup(ctx context.Context, create bool) (*store.Store, error) {
	s, err := c.openRemote(ctx, create)
	if err != nil || s.HasRecoveryKey() || !c.original.HasRecoveryKey() {
		return s, err
	}
	fmt.Fprintln(os.Stderr, "Your recovery key does not open the other store. Make one for that with `transpart recovery-key`.")
	return s, nil
}
