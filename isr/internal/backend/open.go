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
