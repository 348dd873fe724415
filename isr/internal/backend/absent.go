package backend

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"slices"
	"strings"
)

// forbidden is a 403. S3 gives it for a missing object too, to those who may
// not list the bucket, and so do web servers in front of one.
type forbidden struct{ error }

func (f forbidden) Unwrap() error { return f.error }

func isForbidden(err error) bool { return errors.As(err, &forbidden{}) }

// hidden is a 403 that stands for a missing object.
type hidden struct{ error }

func (h hidden) Unwrap() []error { return []error{h.error, fs.ErrNotExist} }

// unhide makes the failure of a read fs.ErrNotExist if that is what a 403
// means. read must not call it in turn. Whatever deletes on finding an object
// gone needs listings, so it gets a certain answer and never a likely one.
func unhide(ctx context.Context, b Backend, name string, failure error, read func(name string) error) error {
	if !isForbidden(failure) {
		return failure
	}
	folder, _ := path.Split(name)
	objects, err := b.List(ctx, strings.TrimSuffix(folder, "/"))
	switch {
	case err == nil && !slices.ContainsFunc(objects, func(o Object) bool { return o.Name == name }):
		return &fs.PathError{Op: "get", Path: name, Err: fs.ErrNotExist}
	case !errors.Is(err, ErrNoListing) && !isForbidden(err):
		return failure
	case isForbidden(read(folder+strings.Repeat("0", 64))) && read(Keys) == nil:
		return hidden{failure}
	}
	return failure
}
