// Command demo carries a running guest from one emulated PC to another on a
// stick, and then shows that neither PC's owner lost or gained anything.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	_ "github.com/transpart/transpart/internal/testing/testenv" // keeps the user's environment out
)

func main() {
	binary := flag.String("transpart", "build/bin/transpart", "the `command` to demonstrate")
	keep := flag.String("keep", "", "leave the stick and the disks in this new `folder`")
	flag.Parse()
	if err := run(*binary, *keep); err != nil {
		fmt.Fprintln(os.Stderr, "The demo failed:", err)
		os.Exit(1)
	}
}

func run(binary, dir string) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if dir == "" {
		dir, err = os.MkdirTemp("", "transpart-demo-")
		defer os.RemoveAll(dir)
	} else {
		err = os.Mkdir(dir, 0o755)
	}
	if err != nil {
		return err
	}
	return (&journey{binary: binary, dir: dir, out: os.Stdout}).run(ctx)
}
