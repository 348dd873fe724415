package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/transpart/transpart/internal/cli/desktop"
	"github.com/transpart/transpart/internal/cli/passphrase"
	"github.com/transpart/transpart/isr/store"
)

// keptKey is an argument of the form LABEL=FILE.
type keptKey struct{ label, file string }

// UnmarshalText is called by the parser.
func (k *keptKey) UnmarshalText(text []byte) error {
	if k.label, k.file, _ = strings.Cut(string(text), "="); k.label == "" || k.file == "" {
		return errors.New("write LABEL=FILE, with the passphrase of that key in the file")
	}
	return nil
}

type keepKeyFlag struct {
	KeepKey []keptKey `sep:"none" placeholder:"LABEL=FILE" help:"The passphrase of a key from format 1, which cannot be taken along without it. May be repeated."`
}

// olderKey reads the passphrase of a key from format 1 from its file. Without
// one, on a terminal, the user may type it or choose the answer instead.
func (f keepKeyFlag) olderKey(ctx context.Context, label, question, instead string) (secret []byte, declined bool, err error) {
	source := passphrase.Source{Flag: "--keep-key", Prompt: "Passphrase of the key " + label}
	if i := slices.IndexFunc(f.KeepKey, func(k keptKey) bool { return k.label == label }); i >= 0 {
		source.File = f.KeepKey[i].file
	} else if !desktop.Interactive(os.Stdin) {
		return nil, false, errNobodyToAsk
	} else if answer, err := desktop.Ask(ctx, question, "enter", instead); err != nil || answer == instead {
		return nil, err == nil, err
	}
	secret, err = source.Read(ctx, false)
	return secret, false, err
}

var errNobodyToAsk = errors.New("there is no terminal to ask on")

// rekeyFlags are those of the commands that may start a new data key.
type rekeyFlags struct {
	storeFlags
	keepKeyFlag
	DropKey []string `sep:"none" placeholder:"LABEL" help:"Let a key from format 1 stop working, if its passphrase is not at hand. May be repeated."`
}

// rekey is use for such a command, and tells what else it has changed.
func (f *rekeyFlags) rekey(ctx context.Context, work func(*store.Store) error) error {
	var dropped []string
	options := f.storeOptions(ctx, false)
	options.OlderKey = func(key store.Key) (secret []byte, drop bool, err error) {
		if drop = slices.Contains(f.DropKey, key.Label); !drop {
			secret, drop, err = f.olderKey(ctx, key.Label,
				fmt.Sprintf("The key %s is from format 1. Enter its passphrase to keep it, or drop it, so that it stops working?", key.Label), "drop")
		}
		if drop {
			dropped = append(dropped, key.Label)
		} else if errors.Is(err, errNobodyToAsk) {
			err = fmt.Errorf("the key %s is from format 1 and would stop working, so nothing was changed: give its passphrase with --keep-key %[1]s=FILE, or consent with --drop-key %[1]s", key.Label)
		}
		return secret, drop, err
	}
	s, err := store.Open(ctx, f.Store, options)
	if err != nil {
		return err
	}
	signer, recovery := s.SignerID(), s.HasRecoveryKey()
	if err = f.checkLabels(s); err == nil {
		err = work(s)
	}
	for _, label := range dropped {
		if !slices.ContainsFunc(s.Keys(), func(k store.Key) bool { return k.Label == label }) {
			fmt.Fprintf(os.Stderr, "The key %s is dropped.\n", label)
		}
	}
	if recovery && !s.HasRecoveryKey() {
		fmt.Fprintln(os.Stderr, "The printed recovery key no longer opens this store. Make a new one with `transpart recovery-key`.")
	}
	if signer != s.SignerID() && slices.ContainsFunc(s.Keys(), func(k store.Key) bool { return !k.Writes }) {
		fmt.Fprintf(os.Stderr, "Kiosks go on as they are. For them to refuse a store that the old key's holder has made, run `transpart netboot` or `kiosk` again, or set their store-id to %s.\n", s.SignerID())
	}
	return errors.Join(err, s.Close())
}

// checkLabels keeps a user from believing that a key is gone when it is not.
func (f *rekeyFlags) checkLabels(s *store.Store) error {
	for _, label := range f.DropKey {
		if s.Format() == 1 || !slices.ContainsFunc(s.Keys(), func(k store.Key) bool { return k.Label == label && k.Older }) {
			return fmt.Errorf("--drop-key takes only a key that `transpart key list` marks as from format 1: remove %s with `transpart key remove`", label)
		}
	}
	return nil
}
