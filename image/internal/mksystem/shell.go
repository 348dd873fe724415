package main

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/u-root/gobusybox/src/pkg/golang"
	"github.com/u-root/mkuimage/uimage"
	"github.com/u-root/uio/llog"
)

// buildShell builds u-root's shell and commands into one binary in /bbin. The
// commands are those that go.mod lists as tools.
func buildShell(ctx context.Context) (string, error) {
	tools, err := output(ctx, "go", "list", "-f", "{{.ImportPath}} {{.Module.Version}}", "tool")
	if err != nil {
		return "", err
	}
	var commands []string
	inputs := runtime.Version()
	for _, line := range slices.Sorted(strings.Lines(string(tools))) {
		if strings.HasPrefix(line, "github.com/u-root/u-root/cmds/") {
			commands = append(commands, strings.Fields(line)[0])
			inputs += line
		}
	}
	return cached("shell", []string{"shell.go", "archive.go"}, inputs, func(dir string) error {
		work := filepath.Join(dir, "work")
		defer os.RemoveAll(work)
		if err := os.Mkdir(work, 0o755); err != nil {
			return err
		}
		tree := filepath.Join(work, "tree")
		err := uimage.Create(&llog.Logger{Sink: llog.SinkFor(llog.WritePrintf(os.Stderr)), Level: slog.LevelWarn},
			uimage.WithEnv(golang.DisableCGO(), golang.WithGOARCH("amd64"), golang.WithBuildTag("goshliner")),
			uimage.WithBusyboxCommands(commands...),
			// With Go's usual flags, the packages that the command needed are not compiled again.
			uimage.WithBusyboxBuildOpts(&golang.BuildOpts{NoTrimPath: true, EnableInlining: true}),
			uimage.WithTempDir(work),
			uimage.WithOutputDir(tree),
		)
		if err != nil {
			return err
		}
		records, err := recordsOf(tree)
		if err != nil {
			return err
		}
		return writeArchive(dir, records)
	})
}
