package backend

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"

	"github.com/transpart/transpart/isr/internal/stickfs"
)

// Medium is the backend at a location.
type Medium struct {
	Backend
	// Release undoes what Open set up. Call it last.
	Release func() error
}

// Open returns the backend for a folder, a stick or a URL. The token is for `transpart serve`.
func Open(ctx context.Context, location, token string) (Medium, error) {
	nothing := func() error { return nil }
	if location == "" {
		return Medium{}, errors.New("the store's location is empty: give a folder, a stick or a URL")
	}
	if strings.Contains(location, "://") {
		remote, err := openURL(location, token)
		return Medium{remote, nothing}, err
	}
	if info, err := os.Stat(location); err != nil || info.IsDir() {
		return Medium{NewFolder(NewDir(location)), nothing}, nil //nolint:nilerr // the first read says what is wrong
	}
	stick, err := stickfs.Mount(ctx, location)
	if err != nil {
		return Medium{}, err
	}
	return Medium{NewFolder(NewDir(stick.Store())), stick.Close}, nil
}

func openURL(location, _ string) (Backend, error) {
	return nil, fmt.Errorf("%s is not a kind of URL that holds a store", Redact(location))
}

// Redact returns a location without the password that it may hold, for messages.
func Redact(location string) string {
	if parsed, err := url.Parse(location); err == nil && parsed.User != nil {
		return parsed.Redacted()
	}
	return location
}
