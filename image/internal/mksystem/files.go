package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"embed"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/transpart/transpart/internal/tools/debian"
)

//go:embed *.go *.cfg
var source embed.FS

// keepUnused is how long a part that no build has asked for stays in the cache.
const keepUnused = 24 * time.Hour

// cached returns the folder of a part, which fill makes when the inputs or the
// named files of this program have changed.
func cached(part string, recipe []string, inputs string, fill func(dir string) error) (string, error) {
	key := sha256.New()
	key.Write([]byte(inputs))
	for _, name := range recipe {
		content, err := source.ReadFile(name)
		if err != nil {
			return "", err
		}
		key.Write(content)
	}
	base, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	prefix := filepath.Join(base, "transpart", "system", part+"-")
	dir := fmt.Sprintf("%s%.8x", prefix, key.Sum(nil))
	err = debian.Once(dir, func(dir string) error {
		fmt.Fprintf(os.Stderr, "Building the system's %s\n", part)
		return fill(dir)
	})
	if err != nil {
		return "", fmt.Errorf("building the %s: %w", part, err)
	}
	if err := os.Chtimes(dir, time.Time{}, time.Now()); err != nil {
		return "", err
	}
	others, err := filepath.Glob(prefix + "*")
	for _, other := range others {
		if info, statErr := os.Stat(other); statErr == nil && time.Since(info.ModTime()) > keepUnused {
			err = errors.Join(err, os.RemoveAll(other))
		}
	}
	return dir, err
}

// output runs a program and returns what it printed.
func output(ctx context.Context, program string, args ...string) ([]byte, error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stderr = &stderr
	printed, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w: %s", program, err, bytes.TrimSpace(stderr.Bytes()))
	}
	return printed, nil
}

func run(ctx context.Context, program string, args ...string) error {
	_, err := output(ctx, program, args...)
	return err
}

func writeFile(path string, content []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return os.WriteFile(path, content, 0o644)
}

// concatenate writes the sources, one after another, to a new file.
func concatenate(path string, sources ...string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	out, err := os.Create(path)
	if err != nil {
		return err
	}
	defer out.Close()
	for _, name := range sources {
		in, err := os.Open(name)
		if err != nil {
			return err
		}
		_, err = io.Copy(out, in)
		in.Close()
		if err != nil {
			return err
		}
	}
	return out.Close()
}

// copyLicense copies the copyright file of a package that is unpacked in tree.
func copyLicense(licenses, tree, name string) error {
	return concatenate(filepath.Join(licenses, name+".txt"), filepath.Join(tree, "usr/share/doc", name, "copyright"))
}

// writeHashes lists the files under dir as `sha256sum --check` reads them.
func writeHashes(path, dir string) error {
	var list []byte
	err := fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := os.ReadFile(filepath.Join(dir, name))
		list = fmt.Appendf(list, "%x  %s\n", sha256.Sum256(content), name)
		return err
	})
	if err != nil {
		return err
	}
	return writeFile(path, list)
}
