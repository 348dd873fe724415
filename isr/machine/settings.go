package machine

import (
	"context"
	"errors"
	"fmt"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/isr/store"
)

// Limits of a guest's hardware.
const (
	// MinMemory is the least in which the firmware starts.
	MinMemory = 64 * bytesize.MiB
	// MaxMemory leaves room for devices within the pinned address width.
	MaxMemory = 256 * bytesize.GiB
	// MaxCPUs is the most that the pinned machine type has without an IOMMU.
	MaxCPUs = 255
)

// Create makes a parcel with an empty disk, whose size it rounds up to whole MiB.
func Create(ctx context.Context, s *store.Store, name string, size int64, hardware store.Machine) (_ store.Version, err error) {
	w, err := s.Lock(ctx, name)
	if err != nil {
		return store.Version{}, err
	}
	defer func() { err = errors.Join(err, w.Close()) }()
	switch _, err := s.Version(ctx, store.Ref{Name: name}); {
	case err == nil:
		return store.Version{}, fmt.Errorf("the store already has a parcel called %s: choose another name, or `transpart remove` that one", name)
	case !errors.Is(err, store.ErrNotFound):
		return store.Version{}, err
	}
	disk := store.Image{Size: (size + bytesize.MiB - 1) / bytesize.MiB * bytesize.MiB}
	return w.Commit(ctx, store.State{Machine: hardware, Disk: disk}, store.Created)
}

// Configure changes the hardware with which a parcel next boots, and returns
// its latest version. Saved memory stays, with the hardware that it had. If
// nothing changes it adds no version and takes no lock.
func Configure(ctx context.Context, s *store.Store, name string, change func(store.Machine) store.Machine) (_ store.Version, err error) {
	latest, err := s.Version(ctx, store.Ref{Name: name})
	if err != nil || change(latest.Machine) == latest.Machine {
		return latest, err
	}
	w, err := s.Lock(ctx, name)
	if err != nil {
		return store.Version{}, err
	}
	defer func() { err = errors.Join(err, w.Close()) }()
	// A session may have ended since the first look.
	if latest, err = s.Version(ctx, store.Ref{Name: name}); err != nil {
		return store.Version{}, err
	}
	latest.Machine = change(latest.Machine)
	return w.Commit(ctx, latest.State, store.Changed)
}
