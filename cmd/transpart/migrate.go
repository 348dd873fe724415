package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/cli/desktop"
	"github.com/transpart/transpart/internal/cli/passphrase"
	"github.com/transpart/transpart/internal/cli/progress"
	"github.com/transpart/transpart/isr/migrate"
)

type migrateCommands struct {
	Receive receiveCommand `cmd:"" help:"Wait for a running parcel from another PC, and then go on as run or attach."`
	Migrate migrateCommand `cmd:"" help:"Move a running session to a PC that waits in receive."`
}

type migrateCommand struct {
	controlFlag
	To             string        `required:"" placeholder:"HOST:PORT" help:"Where the other PC listens."`
	Mode           string        `enum:"pre,post,hybrid" default:"pre" help:"Send the disk before the guest, after it, or once before and its changes after."`
	Order          string        `enum:"history,sequential" default:"history" help:"Order the disk by the guest's latest reads and writes, or not."`
	Rate           bytesize.Size `placeholder:"SIZE" help:"Send at most this many bytes a second."`
	Code           string        `xor:"secret" placeholder:"CODE" help:"The pairing code that the other PC shows, in place of a passphrase."`
	PassphraseFile string        `xor:"secret" placeholder:"FILE" help:"The receiver's passphrase. The default is TRANSPART_PASSPHRASE, then the session's own, then a prompt."`
	JSON           bool          `help:"Print the summary as JSON."`
}

func (c migrateCommand) Run(ctx context.Context) (err error) {
	request := migrate.Request{To: c.To, Mode: migrate.Mode(c.Mode), Order: migrate.Order(c.Order), Rate: int64(c.Rate)}
	if err := request.Validate(); err != nil {
		return usageError{err}
	}
	secret := passphrase.Source{File: c.PassphraseFile, Variable: passphrase.Variable, Flag: "--passphrase-file", Prompt: "The receiver's passphrase"}
	if c.Code != "" {
		code, err := migrate.ParseCode(c.Code)
		if err != nil {
			return usageError{err}
		}
		request.Passphrase = []byte(code)
	} else if c.PassphraseFile != "" || os.Getenv(passphrase.Variable) != "" {
		if request.Passphrase, err = secret.Read(ctx, false); err != nil {
			return err
		}
	}
	summary, err := c.move(ctx, request)
	if errors.Is(err, migrate.ErrWrongPassphrase) && request.Passphrase == nil && desktop.Interactive(os.Stdin) {
		if request.Passphrase, err = secret.Read(ctx, false); err == nil {
			summary, err = c.move(ctx, request)
		}
	}
	switch {
	case err != nil:
		return err
	case c.JSON:
		return json.NewEncoder(os.Stdout).Encode(summary)
	}
	printMigration(c.To, summary)
	return nil
}

// move shows a line for each phase, and under it a bar; in a pipe, a line now and then.
func (c migrateCommand) move(ctx context.Context, request migrate.Request) (migrate.Summary, error) {
	var phase migrate.Phase
	var told time.Time
	bar := progress.New("")
	defer func() { bar.Done() }()
	return migrate.Move(ctx, c.Control, request, func(p migrate.Progress) {
		if p.Phase != phase {
			bar.Done()
			sayf("%s", p.Describe())
			phase, told, bar = p.Phase, time.Now(), progress.New("Sent")
		}
		if p.Left == 0 || p.Phase == migrate.Reconnecting {
			return
		}
		bar.Set(p.Done, p.Done+p.Left)
		if !desktop.Interactive(os.Stderr) && p.SecondsLeft > 0 && time.Since(told) > 2*time.Second+time.Duration(p.SecondsLeft/10)*time.Second {
			told = time.Now()
			sayf("Sent %v of %v, about %.0f s left.", bytesize.Size(p.Done), bytesize.Size(p.Done+p.Left), p.SecondsLeft)
		}
	})
}

func printMigration(to string, s migrate.Summary) {
	fmt.Printf("Moved to %s.\n", to)
	fmt.Printf("Time:             %.1f s\n", s.Seconds)
	fmt.Printf("Pause:            %.0f ms\n", 1000*s.PauseSeconds)
	fmt.Printf("Bytes sent:       %v, for %v of disk and %v of memory; %v were there already\n",
		bytesize.Size(s.Bytes), bytesize.Size(s.DiskBytes), bytesize.Size(s.MemoryBytes), bytesize.Size(s.SharedBytes))
	fmt.Printf("Extra traffic:    %v\n", bytesize.Size(s.ExtraBytes))
	fmt.Printf("Remote reads:     %d\n", s.RemoteReads)
	fmt.Printf("Throttled writes: %d\n", s.ThrottledWrites)
}
