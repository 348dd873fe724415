package desktop

import (
	"errors"
	"fmt"
	"os"
	"syscall"
)

// OpenDrive opens an image or a device for a guest to write to, unless it is in use or is the store's own.
func OpenDrive(path, store string) (*os.File, error) {
	// Without O_CREAT, O_EXCL refuses a device that is mounted, and means nothing for a file.
	file, err := os.OpenFile(path, os.O_RDWR|os.O_EXCL, 0)
	if errors.Is(err, syscall.EBUSY) {
		return nil, fmt.Errorf("%s is in use: unmount it before you hand it to the guest", path)
	}
	if err != nil {
		return nil, fmt.Errorf("opening the guest's drive: %w", err)
	}
	drive, err := file.Stat()
	if stick, _ := os.Stat(store); err == nil && os.SameFile(drive, stick) {
		err = fmt.Errorf("%s holds the store, so the guest cannot have it: use another drive", path)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}
