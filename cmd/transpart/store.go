package main

import (
	"context"
	"os"

	"github.com/transpart/transpart/internal/passphrase"
	"github.com/transpart/transpart/isr/store"
)

type storeCommands struct{}

// tokenVariable holds the token for writing to a `transpart serve`.
const tokenVariable = "TRANSPART_TOKEN"

// storeFlags are those of every command that opens a store.
type storeFlags struct {
	Store          string `required:"" env:"TRANSPART_STORE" placeholder:"STORE" help:"A folder, a stick (device or image file), or an http(s):// or s3:// URL."`
	PassphraseFile string `placeholder:"FILE" help:"Read the passphrase from a file, not from TRANSPART_PASSPHRASE or a prompt."`

	known []byte
}

// passphrase reads the passphrase once, however often it is needed.
func (f *storeFlags) passphrase(ctx context.Context, creating bool) (_ []byte, err error) {
	if f.known == nil {
		source := passphrase.Source{File: f.PassphraseFile, Variable: passphrase.Variable, Flag: "--passphrase-file", Prompt: "Passphrase"}
		if creating {
			source.Prompt = "Choose a passphrase for the new store"
		}
		f.known, err = source.Read(ctx, creating)
	}
	return f.known, err
}

func (f *storeFlags) storeOptions(ctx context.Context, create bool) store.Options {
	return store.Options{
		Passphrase: func(creating bool) ([]byte, error) { return f.passphrase(ctx, creating) },
		Create:     create,
		Token:      os.Getenv(tokenVariable),
	}
}

func (f *storeFlags) open(ctx context.Context, create bool) (*store.Store, error) {
	return store.Open(ctx, f.Store, f.storeOptions(ctx, create))
}
