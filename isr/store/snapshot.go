package store

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/keyring"
)

// Snapshot calls use with the files that make up the store in a folder or on a
// stick, as paths relative to dir. They do not change during the call, so a
// copy of them is a whole store. It needs no passphrase and writes nothing. It
// fails if a parcel is in use; a writer that starts meanwhile waits to save.
func Snapshot(ctx context.Context, location string, use func(dir string, files []string) error) (err error) {
	medium, err := backend.Open(ctx, location, "")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, medium.Close(), medium.Release()) }()
	if medium.Dir == "" {
		return fmt.Errorf("%s is remote: get its parcels with `transpart pull`, then copy that store", backend.Redact(location))
	}
	if _, _, err := readTwin(ctx, medium.Read, backend.Keys, keyring.Parse); err != nil {
		return explainKeyFile(location, err)
	}
	release, err := backend.NewDir(medium.Dir).Exclude(ctx)
	if err != nil {
		return err
	}
	defer release()
	// A writer deletes files of its own, so none may be there before the listing, or during it.
	if err := checkIdle(ctx, medium, location); err != nil {
		return err
	}
	top, err := medium.List(ctx, "")
	if err != nil {
		return err
	}
	objects, err := listObjects(ctx, medium)
	if err != nil {
		return err
	}
	if err := checkIdle(ctx, medium, location); err != nil {
		return err
	}
	var files []string
	for _, object := range slices.Concat(top, objects) {
		if backend.IsObject(object.Name) {
			files = append(files, object.Name)
		}
	}
	return use(medium.Dir, files)
}

func checkIdle(ctx context.Context, medium backend.Backend, location string) error {
	locks, err := medium.List(ctx, backend.Locks)
	for _, lock := range locks {
		if _, held, _ := medium.Holder(ctx, lock.Name); held {
			return fmt.Errorf("%s is %w, and a copy would lack what is being saved: suspend its guests and let other commands finish, then try again", location, ErrLocked)
		}
	}
	return err
}
