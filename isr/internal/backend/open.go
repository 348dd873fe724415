package backend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strconv"
	"strings"

	"github.com/transpart/transpart/isr/internal/stickfs"
)

// Medium is the backend at a location.
type Medium struct {
	Backend
	// Dir is the store's folder, unless it is remote.
	Dir   string
	stick *stickfs.Stick
}

// Open returns the backend for a folder, a stick or a URL. The token is for `transpart serve`.
func Open(ctx context.Context, location, token string) (Medium, error) {
	if location == "" {
		return Medium{}, errors.New("the store's location is empty: give a folder, a stick or a URL")
	}
	if strings.Contains(location, "://") {
		remote, err := openURL(location, token)
		return Medium{Backend: remote}, err
	}
	m := Medium{Dir: location}
	if info, err := os.Stat(location); err == nil && !info.IsDir() {
		if m.stick, err = stickfs.Mount(ctx, location); err != nil {
			return Medium{}, err
		}
		m.Dir = m.stick.Store()
	}
	m.Backend = NewFolder(NewDir(m.Dir))
	return m, nil
}

// Await runs wait, with a stick that Open has mounted let go meanwhile.
func (m Medium) Await(ctx context.Context, wait func() error) error {
	if m.stick == nil {
		return wait()
	}
	_ = m.stick.Eject() // a stick that is gone cannot be flushed
	if err := wait(); err != nil {
		return err
	}
	_ = m.stick.Remount(ctx) // if it is not back, the look at the store that follows says so
	return nil
}

// Release undoes what Open set up. Call it last.
func (m Medium) Release() error {
	if m.stick == nil {
		return nil
	}
	return m.stick.Close()
}

func openURL(location, token string) (Backend, error) {
	parsed, err := url.Parse(location)
	switch {
	case err != nil: // it would repeat a password
		return nil, fmt.Errorf("the store's URL cannot be read (%w): write it like http://HOST:PORT/FOLDER", errors.Unwrap(err))
	case parsed.Scheme == "s3":
		return NewS3(parsed, DefaultPatience())
	case parsed.Scheme != "http" && parsed.Scheme != "https":
		return nil, fmt.Errorf("%s is not a kind of URL that holds a store: use http://, https:// or s3://", Redact(location))
	case parsed.Hostname() == "":
		return nil, fmt.Errorf("%s names no host: write it like http://HOST:PORT/FOLDER", Redact(location))
	}
	if port, err := strconv.ParseUint(cmp.Or(parsed.Port(), "80"), 10, 16); err != nil || port == 0 {
		return nil, fmt.Errorf("%s has no valid port: give one from 1 to 65535", Redact(location))
	}
	return NewWeb(parsed, token, DefaultPatience()), nil
}

// Redact returns a location without the password that it may hold, for messages.
func Redact(location string) string {
	if parsed, err := url.Parse(location); err == nil && parsed.User != nil {
		return parsed.Redacted()
	}
	return location
}
