package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/cli/passphrase"
	"github.com/transpart/transpart/internal/cli/progress"
	"github.com/transpart/transpart/isr/store"
)

// openSecond opens another store than --store. Unless source names a passphrase
// of its own, it tries the first store's, and then asks.
func (f *storeFlags) openSecond(ctx context.Context, location string, create bool, source passphrase.Source) (*store.Store, error) {
	options := f.storeOptions(ctx, create)
	options.ID = ""
	if _, set := os.LookupEnv(source.Variable); !set && source.File == "" {
		if s, err := openStore(ctx, location, options); !errors.Is(err, store.ErrWrongPassphrase) {
			return s, err
		}
	}
	source.Prompt = "Passphrase of the other store"
	options.Passphrase = func(creating bool) ([]byte, error) {
		secret, err := source.Read(ctx, creating)
		if err != nil {
			return nil, fmt.Errorf("the other store has a passphrase of its own: %w", err)
		}
		return secret, nil
	}
	return openStore(ctx, location, options)
}

// frontedStoreFlags let a session read from a nearer store first.
type frontedStoreFlags struct {
	storeFlags
	Local               string `placeholder:"STORE" help:"A stick or folder that may have some of the parcel's chunks. Those are not fetched from --store."`
	LocalPassphraseFile string `placeholder:"FILE" help:"The passphrase of --local, if it differs. TRANSPART_LOCAL_PASSPHRASE does the same."`
}

func (f *frontedStoreFlags) openPatiently(ctx context.Context, create bool) (*store.Store, error) {
	s, err := f.storeFlags.openPatiently(ctx, create)
	if err != nil || f.Local == "" {
		return s, err
	}
	near, err := f.openSecond(ctx, f.Local, false, passphrase.Source{File: f.LocalPassphraseFile, Variable: "TRANSPART_LOCAL_PASSPHRASE", Flag: "--local-passphrase-file"})
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.Prefer(near)
	return s, nil
}

type transferFlags struct {
	storeFlags
	RemotePassphraseFile string    `placeholder:"FILE" help:"The passphrase of REMOTE, if it differs. TRANSPART_REMOTE_PASSPHRASE does the same."`
	Latest               bool      `help:"Copy only the newest version of each parcel."`
	Remote               string    `arg:"" name:"REMOTE" help:"The other store: a folder, a stick or a URL."`
	Ref                  parcelRef `arg:"" optional:"" name:"NAME[@N]" help:"The parcel, or one of its versions. Without it, every parcel is copied."`
}

// opener opens one side of a transfer.
type opener func(ctx context.Context, create bool) (*store.Store, error)

func (f *transferFlags) openRemote(ctx context.Context, create bool) (*store.Store, error) {
	return f.openSecond(ctx, f.Remote, create, passphrase.Source{File: f.RemotePassphraseFile, Variable: "TRANSPART_REMOTE_PASSPHRASE", Flag: "--remote-passphrase-file"})
}

func (f *transferFlags) transfer(ctx context.Context, verb string, openSource, openTarget opener) (err error) {
	if f.Remote == f.Store || sameFile(f.Remote, f.Store) {
		return usageError{errors.New("--store and REMOTE are the same: give two stores")}
	}
	source, err := openSource(ctx, false)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, source.Close()) }()
	refs, err := f.choose(ctx, source)
	if err != nil || len(refs) == 0 {
		return err
	}
	target, err := openTarget(ctx, true)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, target.Close()) }()
	var failed []string
	for _, ref := range refs {
		switch err := f.copyParcel(ctx, verb, ref, source, target); {
		case err == nil:
		case errors.Is(err, store.ErrReadOnly):
			return err
		case f.Ref.Name != "" || ctx.Err() != nil:
			return fmt.Errorf("%w\n%s", err, transferGoesOn)
		default:
			fmt.Fprintf(os.Stderr, "%s was not copied: %v.\n", ref.Name, err)
			failed = append(failed, ref.Name)
		}
	}
	if len(failed) > 0 {
		return fmt.Errorf("copied %d of %d parcels, but not %s\n%s", len(refs)-len(failed), len(refs), strings.Join(failed, ", "), transferGoesOn)
	}
	return nil
}

const transferGoesOn = "Running the command again goes on from where it stopped."

// choose returns what to copy. It runs before the target is made, so that a mistake makes none.
func (f *transferFlags) choose(ctx context.Context, source *store.Store) (refs []store.Ref, err error) {
	if f.Ref.Name != "" {
		_, err := source.Version(ctx, f.Ref.Ref)
		return []store.Ref{f.Ref.Ref}, err
	}
	parcels, err := source.Parcels(ctx)
	if err != nil {
		return nil, err
	}
	for _, v := range parcels {
		refs = append(refs, store.Ref{Name: v.Name})
	}
	if len(refs) == 0 {
		fmt.Println("Nothing to copy: the store has no parcels.")
	}
	// Whoever leaves out REMOTE must not get a store in a folder named after the parcel.
	if meant, err := store.ParseRef(f.Remote); err == nil && slices.Contains(refs, store.Ref{Name: meant.Name}) {
		return nil, usageError{fmt.Errorf("%s names a parcel: give the other store before it, or write ./%[1]s for a folder", f.Remote)}
	}
	return refs, nil
}

func (f *transferFlags) copyParcel(ctx context.Context, verb string, ref store.Ref, source, target *store.Store) error {
	_, before := target.Traffic()
	bar := progress.New("Copying " + ref.Name)
	result, err := source.Transfer(ctx, ref, target, store.TransferOptions{Latest: f.Latest, Progress: bar.Set})
	if bar.Done(); err != nil {
		return err
	}
	_, after := target.Traffic()
	printTransfer(verb, ref.Name, result, bytesize.Size(after-before))
	return nil
}

func printTransfer(verb, name string, result store.TransferResult, written bytesize.Size) {
	switch added := result.Added; {
	case len(added) == 1:
		fmt.Printf("%s %s@%d: %v.\n", verb, result.Name, added[0], written)
	case len(added) > 1:
		fmt.Printf("%s %d versions, up to %s@%d: %v.\n", verb, len(added), result.Name, added[len(added)-1], written)
	case result.Chunks > 0:
		fmt.Printf("%s %d chunks that %s had lost: %v.\n", verb, result.Chunks, result.Name, written)
	case result.Ahead > 0:
		fmt.Printf("Nothing to copy: the receiving store has later versions of %s.\n", result.Name)
	default:
		fmt.Printf("%s is up to date.\n", result.Name)
	}
	if result.Diverged {
		since := "from the start"
		if result.Common > 0 {
			since = fmt.Sprintf("after %s@%d", name, result.Common)
		}
		fmt.Fprintf(os.Stderr, "The histories of %s have diverged %s, so both are kept: the receiving store's %s is untouched, and this one is there as %s.\n"+
			"Run or export each to compare them, and remove the one that you do not want.\n", name, since, name, result.Name)
	}
}

type pushCommand struct {
	transferFlags
	keepKeyFlag
}

func (c *pushCommand) Run(ctx context.Context) error {
	return c.transfer(ctx, "Pushed", c.openOriginal, c.openBackup)
}

type pullCommand struct{ transferFlags }

func (c *pullCommand) Run(ctx context.Context) error {
	return c.transfer(ctx, "Pulled", c.openRemote, c.open)
}
