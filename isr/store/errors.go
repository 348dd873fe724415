package store

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/keyring"
)

// The errors that callers act on. Test for them with errors.Is.
var (
	ErrWrongPassphrase = keyring.ErrWrongPassphrase
	ErrNewerFormat     = keyring.ErrNewerFormat
	// ErrDamaged means that something stored is missing or does not authenticate.
	ErrDamaged  = keyring.ErrDamaged
	ErrReadOnly = backend.ErrReadOnly
	ErrNoStore  = errors.New("no store")
	// ErrNotFound means that there is no such parcel or version.
	ErrNotFound = errors.New("not found")
	// ErrLocked means that another process is writing.
	ErrLocked = backend.ErrLocked
	// ErrConflict means that someone else wrote while the lock was lost, as
	// when a stick is pulled, used on another PC and put back.
	ErrConflict = errors.New("changed by someone else meanwhile")
	// ErrCollected means that a state names chunks which are gone. Putting them again helps.
	ErrCollected = errors.New("has been collected since")
	// ErrFull wraps ENOSPC.
	ErrFull = fmt.Errorf("the store is full (%w): free space with `transpart prune --keep N` or `transpart remove`, delete other files beside it, or use a larger drive", syscall.ENOSPC)
)

// explainFull turns the system's report of a full medium into ErrFull.
func explainFull(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return ErrFull
	}
	return err
}

// damaged describes damage that reading ran into, with the remedy.
func damaged(format string, args ...any) error {
	return fmt.Errorf("the store is %w: %s; `transpart verify` shows what this touches, and `transpart export --salvage` gets out the rest",
		ErrDamaged, fmt.Sprintf(format, args...))
}
