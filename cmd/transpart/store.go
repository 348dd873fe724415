package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/transpart/transpart/internal/base/wait"
	"github.com/transpart/transpart/internal/cli/passphrase"
	"github.com/transpart/transpart/isr/store"
)

type storeCommands struct {
	Import      importCommand      `cmd:"" help:"Add a disk image as a parcel, or as its next version."`
	Export      exportCommand      `cmd:"" help:"Write a parcel's disk to a file or a device."`
	List        listCommand        `cmd:"" help:"List the parcels of a store."`
	Log         logCommand         `cmd:"" help:"List the versions of a parcel, with the room that each holds alone."`
	Rollback    rollbackCommand    `cmd:"" help:"Add a version that equals an earlier one."`
	Clone       cloneCommand       `cmd:"" help:"Make a derived parcel, which takes no room until it changes."`
	Resize      resizeCommand      `cmd:"" help:"Change the size of a parcel's disk."`
	Remove      removeCommand      `cmd:"" help:"Delete a parcel, or one of its versions."`
	Prune       pruneCommand       `cmd:"" help:"Delete old versions, and free the room that nothing needs."`
	Verify      verifyCommand      `cmd:"" help:"Read the whole store, and name the versions that damage touches."`
	Push        pushCommand        `cmd:"" help:"Copy a parcel, or all, to another store, sending only the chunks that it lacks."`
	Pull        pullCommand        `cmd:"" help:"Copy a parcel, or all, from another store, fetching only the chunks that this one lacks."`
	Similarity  similarityCommand  `cmd:"" help:"Say how much of one parcel's disk differs from another's, and find its best base."`
	Passwd      passwdCommand      `cmd:"" help:"Change the passphrase."`
	RecoveryKey recoveryKeyCommand `cmd:"" help:"Print a new key that opens the store if the passphrase is forgotten."`
	Key         keyCommands        `cmd:"" help:"Manage further passphrases, such as one that only reads."`
	Upgrade     upgradeCommand     `cmd:"" help:"Bring a store of an earlier release to the newest format."`
}

// tokenVariable holds the token for writing to a `transpart serve`.
const tokenVariable = "TRANSPART_TOKEN"

// storeFlags are those of every command that opens a store.
type storeFlags struct {
	Store          string `required:"" env:"TRANSPART_STORE" placeholder:"STORE" help:"A folder, a stick (device or image file), or an http(s):// or s3:// URL."`
	PassphraseFile string `placeholder:"FILE" help:"Read the passphrase from a file, not from TRANSPART_PASSPHRASE or a prompt."`
	StoreID        string `name:"store-id" placeholder:"ID" help:"Refuse a store with another identity than this one from 'key list'. Give it with a passphrase that others know too."`

	known    []byte
	original *store.Store // of a backup
}

// passphrase reads the passphrase once, however often it is needed.
func (f *storeFlags) passphrase(ctx context.Context, creating bool) (_ []byte, err error) {
	if f.known == nil {
		source := passphrase.Source{File: f.PassphraseFile, Variable: passphrase.Variable, Flag: "--passphrase-file", Prompt: "Passphrase"}
		if creating {
			source.Prompt = "Choose a passphrase for the new store"
		}
		f.known, err = source.Read(ctx, creating)
	} else if creating {
		passphrase.Warn(f.known)
	}
	return f.known, err
}

func (f *storeFlags) storeOptions(ctx context.Context, create bool) store.Options {
	return store.Options{
		Passphrase: func(creating bool) ([]byte, error) { return f.passphrase(ctx, creating) },
		Create:     create,
		ID:         f.StoreID,
		Token:      os.Getenv(tokenVariable),
		BackupOf:   f.original,
	}
}

func (f *storeFlags) open(ctx context.Context, create bool) (*store.Store, error) {
	return openStore(ctx, f.Store, f.storeOptions(ctx, create))
}

// use runs a command's work on the open store.
func (f *storeFlags) use(ctx context.Context, work func(*store.Store) error) error {
	s, err := f.open(ctx, false)
	if err != nil {
		return err
	}
	return errors.Join(work(s), s.Close())
}

// openPatiently opens the store for a session, which outlasts a pulled stick.
func (f *storeFlags) openPatiently(ctx context.Context, create bool) (*store.Store, error) {
	const poll = 300 * time.Millisecond
	var lastCall atomic.Int64
	options := f.storeOptions(ctx, create)
	options.Unavailable = func(ctx context.Context, cause error) error {
		if now := time.Now(); now.Sub(time.Unix(0, lastCall.Swap(now.UnixNano()))) > 10*poll {
			fmt.Fprintf(os.Stderr, "The store cannot be reached (%v).\nPut the drive back, so that it is at %s again. Saving then goes on.\n", cause, f.Store)
		}
		return wait.Sleep(ctx, poll)
	}
	return openStore(ctx, f.Store, options)
}

// parcelRef is an argument of the form NAME or NAME@N.
type parcelRef struct{ store.Ref }

// UnmarshalText is called by the parser.
func (r *parcelRef) UnmarshalText(text []byte) (err error) {
	r.Ref, err = store.ParseRef(string(text))
	return err
}

// parcelName is an argument that names a parcel and no version.
type parcelName string

// UnmarshalText is called by the parser.
func (n *parcelName) UnmarshalText(text []byte) error {
	ref, err := store.ParseRef(string(text))
	if err == nil && ref.Version != 0 {
		err = fmt.Errorf("this takes a parcel and no version: give %s", ref.Name)
	}
	*n = parcelName(ref.Name)
	return err
}

func printIndentedJSON[T any](value T) error {
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}
