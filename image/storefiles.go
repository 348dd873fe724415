package image

import (
	"context"
	"io/fs"
	"os"
)

func withStoreFiles(_ context.Context, location string, use func(storeFiles) error) error {
	if location == "" {
		return use(storeFiles{})
	}
	var names []string
	err := fs.WalkDir(os.DirFS(location), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			names = append(names, name)
		}
		return err
	})
	if err != nil {
		return err
	}
	files, err := listFiles(location, names)
	if err != nil {
		return err
	}
	return use(files)
}
