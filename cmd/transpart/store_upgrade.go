package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/transpart/transpart/image"
	"github.com/transpart/transpart/isr/store"
)

type upgradeCommand struct {
	storeFlags
	Yes bool `short:"y" help:"Upgrade without asking."`
}

func (*upgradeCommand) Help() string {
	return `Older sticks, kiosks and programs cannot read the store afterwards, so update them first. No data is rewritten.
If it is interrupted, run it again.`
}

func (c *upgradeCommand) Run(ctx context.Context) error {
	if err := image.CheckFormat(ctx, c.Store, store.NewestFormat); err != nil {
		return err
	}
	return c.use(ctx, func(s *store.Store) error {
		was := s.Format()
		if was < store.NewestFormat && s.Writable() {
			fmt.Fprintf(os.Stderr, "In format %d, older sticks, kiosks and transpart programs will no longer read this store. That cannot be undone.\n", store.NewestFormat)
			if !c.Yes && !agrees(ctx, "Upgrade it?") {
				return errors.New("the store was left as it was: answer yes, or add --yes, to upgrade it")
			}
		}
		if err := s.Upgrade(ctx); err != nil {
			return err
		}
		if was == s.Format() {
			fmt.Printf("The store has format %d already.\n", was)
			return nil
		}
		fmt.Printf("The store has format %d now.\n", s.Format())
		var older []string
		for _, key := range s.Keys() {
			if key.Older {
				older = append(older, key.Label)
			}
		}
		if len(older) > 0 {
			fmt.Fprintf(os.Stderr, "Every key works as before. The next `passwd` or `key remove` may ask for the passphrases of: %s.\n", strings.Join(older, ", "))
		}
		return nil
	})
}

// openStore makes no store on a stick whose system could not read it.
func openStore(ctx context.Context, location string, options store.Options) (*store.Store, error) {
	ask := options.Passphrase
	options.Passphrase = func(creating bool) ([]byte, error) {
		if creating {
			if err := image.CheckFormat(ctx, location, store.NewestFormat); err != nil {
				return nil, err
			}
		}
		return ask(creating)
	}
	return store.Open(ctx, location, options)
}
