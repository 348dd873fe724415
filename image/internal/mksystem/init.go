package main

import (
	"context"
	"crypto/sha256"
	"fmt"
	"os"

	"github.com/u-root/u-root/pkg/cpio"
)

// buildInit compiles the appliance to the file binary, which lets Go skip the
// link next time, and packs it with the skeleton of the filesystem.
func buildInit(ctx context.Context, binary string) (string, error) {
	err := run(ctx, "env", "CGO_ENABLED=0", "GOARCH=amd64", "GOAMD64=v1", "go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", binary, "./initramfs")
	if err != nil {
		return "", err
	}
	program, err := os.ReadFile(binary)
	if err != nil {
		return "", err
	}
	return cached("init", []string{"init.go", "archive.go"}, fmt.Sprint(sha256.Sum256(program)), func(dir string) error {
		var records []cpio.Record
		for _, folder := range []string{"dev", "etc", "proc", "run", "sys", "tmp", "usr", "var", "var/lib", "var/lib/xkb", "var/log"} {
			records = append(records, cpio.Directory(folder, 0o755))
		}
		// The compressed root is mounted on /usr.
		for _, folder := range mergedFolders {
			records = append(records, cpio.Symlink(folder, "usr/"+folder))
		}
		return writeArchive(dir, append(records,
			cpio.CharDev("dev/console", 0o600, 5, 1),
			cpio.StaticFile("init", string(program), 0o755),
		))
	})
}
