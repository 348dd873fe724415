package debian

import (
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// onEmptySystem makes apt plan as if nothing were installed. It needs no root.
var onEmptySystem = []string{
	"install", "--quiet=2", "--yes", "--no-install-recommends",
	"-o", "Dir::State::status=/dev/null", "-o", "Dir::Cache::pkgcache=", "-o", "Debug::NoLocking=true",
}

// Archives returns the .deb files of the named packages and of all that they
// depend on, sorted. Their paths name their versions.
func Archives(ctx context.Context, names ...string) ([]string, error) {
	cache, err := cacheDir()
	if err != nil {
		return nil, err
	}
	pool := filepath.Join(cache, "archives")
	if err := os.MkdirAll(filepath.Join(pool, "partial"), 0o755); err != nil {
		return nil, err
	}
	lists, err := os.Stat(aptLists)
	if err != nil {
		return nil, fmt.Errorf("no package lists (try `apt-get update`): %w", err)
	}
	key := sha256.Sum256(fmt.Append(nil, names, lists.ModTime().UnixNano()))
	plan := filepath.Join(cache, fmt.Sprintf("plan-%.8x", key))
	err = Once(plan, func(dir string) error {
		// With the pool as its cache, apt would leave out what is there already.
		uris, err := run(ctx, dir, "apt-get", slices.Concat(onEmptySystem, []string{"--print-uris", "-o", "Dir::Cache::archives=" + dir}, names)...)
		if err != nil {
			return err
		}
		if _, err := run(ctx, dir, "apt-get", slices.Concat(onEmptySystem, []string{"--download-only", "-o", "Dir::Cache::archives=" + pool}, names)...); err != nil {
			return err
		}
		var files []string
		for line := range strings.Lines(uris) {
			if fields := strings.Fields(line); len(fields) > 1 { // address, file name, size, hash
				files = append(files, fields[1])
			}
		}
		slices.Sort(files)
		return os.WriteFile(filepath.Join(dir, "files"), []byte(strings.Join(files, "\n")), 0o644)
	})
	if err != nil {
		return nil, fmt.Errorf("fetching Debian packages (try `apt-get update`): %w", err)
	}
	files, err := os.ReadFile(filepath.Join(plan, "files"))
	var paths []string
	for file := range strings.FieldsSeq(string(files)) {
		paths = append(paths, filepath.Join(pool, file))
	}
	return paths, err
}
