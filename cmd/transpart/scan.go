package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/transpart/transpart/freeblocks"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/cli/passphrase"
	"github.com/transpart/transpart/internal/cli/scantable"
	"github.com/transpart/transpart/internal/disk/hostdisk"
)

type scanCommands struct {
	Scan scanCommand `cmd:"" help:"Show what a PC's disks would lend, and why not. Only reads."`
}

// ownerKeys are the flags that unlock a PC's encrypted volumes.
type ownerKeys struct {
	KeyFile []string `sep:"none" placeholder:"FILE" help:"Try the owner's passphrase or key in this file (- for standard input) on each encrypted volume. Can be repeated."`
	AskKey  bool     `help:"Ask on the terminal for the keys of volumes that stay locked."`
}

// scan holds the keys only while it runs.
func (k ownerKeys) scan(ctx context.Context, host *hostdisk.Host, options freeblocks.Options) (freeblocks.Report, error) {
	options.Keys = new(freeblocks.Keys)
	defer options.Keys.Wipe()
	for _, path := range k.KeyFile {
		if err := addKeyFile(options.Keys, path); err != nil {
			return freeblocks.Report{}, err
		}
	}
	for {
		report, err := host.Scan(ctx, options)
		if err != nil || !k.AskKey {
			return report, err
		}
		key, err := askKey(ctx, report)
		if key == nil {
			return report, err
		}
		options.Keys.Add(key)
		clear(key)
	}
}

// addKeyFile adds the file as it would be typed, and as it is, which is how cryptsetup takes it.
func addKeyFile(keys *freeblocks.Keys, path string) (err error) {
	const limit = 8 << 20 // cryptsetup's
	file := os.Stdin
	if path != "-" {
		if file, err = os.Open(path); err != nil {
			return fmt.Errorf("cannot read the key file: %w", err)
		}
		defer file.Close()
	}
	// A buffer that grew would leave copies behind.
	buffer := make([]byte, limit+1)
	n, err := io.ReadFull(file, buffer)
	raw := buffer[:n]
	defer clear(raw)
	switch {
	case n > limit:
		return fmt.Errorf("%s is too large to be a key: check that it is the right file", path)
	case errors.Is(err, io.EOF):
		return fmt.Errorf("the key file %s is empty: put the passphrase or key in it", path)
	case !errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("cannot read the key file: %w", err)
	}
	typed := passphrase.Normalize(raw)
	defer clear(typed)
	keys.Add(typed)
	keys.Add(bytes.TrimRight(raw, "\r\n"))
	keys.Add(raw)
	return nil
}

// askKey returns nil if no volume is locked, or nothing is typed.
func askKey(ctx context.Context, report freeblocks.Report) ([]byte, error) {
	var prompt strings.Builder
	for _, volume := range report.Volumes {
		if volume.Locked {
			fmt.Fprintf(&prompt, "%s is locked. %s\n", place(volume), volume.Message)
		}
	}
	if prompt.Len() == 0 {
		return nil, nil
	}
	terminal, err := os.Open("/dev/tty")
	if err != nil {
		return nil, errors.New("there is no terminal to ask for a key on: give --key-file in place of --ask-key")
	}
	terminal.Close()
	prompt.WriteString("A key would let this program read the owner's files. It is used only to find free space.\nThe owner's key, or Enter to go on without")
	key, _ := passphrase.Source{Prompt: prompt.String()}.Read(ctx, false) // an empty answer is no error here
	return key, ctx.Err()
}

// place names a volume at the start of a sentence.
func place(volume freeblocks.Volume) string {
	switch {
	case volume.Name != "":
		return volume.Name + " on " + volume.Disk
	case volume.Partition > 0:
		return fmt.Sprintf("Partition %d of %s", volume.Partition, volume.Disk)
	}
	return volume.Disk
}

type scanCommand struct {
	JSON       bool          `name:"json" help:"Print the verdicts and extents as JSON."`
	MinExtent  bytesize.Size `default:"4M" placeholder:"SIZE" help:"Leave out runs of free space below this size."`
	MaxExtents int           `default:"100000" placeholder:"N" help:"Keep only this many of the largest runs."`
	Keys       ownerKeys     `embed:""`
	Disks      []string      `arg:"" name:"DISK" help:"All the disks of one PC: devices or raw image files."`
}

func (c *scanCommand) Run(ctx context.Context) error {
	if c.MaxExtents < 1 {
		return usageError{errors.New("--max-extents must be 1 or more")}
	}
	host, err := hostdisk.Open(c.Disks, false)
	if err != nil {
		return err
	}
	defer host.Close()
	report, err := c.Keys.scan(ctx, host, freeblocks.Options{MinExtent: max(int64(c.MinExtent), freeblocks.Alignment), MaxExtents: c.MaxExtents})
	if err != nil {
		return err
	}
	if !c.JSON {
		_, err := os.Stdout.WriteString(scantable.Format(host.Disks(), report))
		return err
	}
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetIndent("", "  ")
	return encoder.Encode(report)
}
