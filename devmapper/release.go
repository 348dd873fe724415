package devmapper

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/base/wait"
)

// ErrNothingBorrowed is Release's answer when there is no borrowed device.
var ErrNothingBorrowed = errors.New("nothing is borrowed")

// Borrowed reports whether a borrowed device, or part of one, exists.
func Borrowed() (bool, error) {
	dm, err := openControl()
	if errors.Is(err, errNoDeviceMapper) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer dm.close()
	devices, err := dm.ours()
	return len(devices) > 0, err
}

// Release releases the device, as the function Release does.
func (*Device) Release() error { return Release(context.Background()) }

// Release unmounts the borrowed device, turns its swap off and removes it,
// whichever process borrowed it. The kernel then wipes the key. After an error
// the host's disks are still held, and Release can be called again.
func Release(ctx context.Context) error {
	dm, err := openControl()
	if errors.Is(err, errNoDeviceMapper) {
		return ErrNothingBorrowed
	} else if err != nil {
		return err
	}
	defer dm.close()
	return release(ctx, dm)
}

func release(ctx context.Context, dm *control) error {
	devices, err := dm.ours()
	if err != nil {
		return err
	}
	if len(devices) == 0 {
		return ErrNothingBorrowed
	}
	for _, layer := range []string{dataName, swapName, cryptName, extentsName, warmName, mirrorName, legName, claimName} {
		for _, device := range devices {
			if !strings.HasPrefix(device.name, layer) {
				continue
			}
			if err := errors.Join(unmount(device), stopSwap(device)); err != nil {
				return err
			}
			if err := removeWhenIdle(ctx, dm, device); err != nil {
				return err
			}
		}
	}
	return nil
}

// removeWhenIdle outwaits programs that only glance at a device, as udev does.
func removeWhenIdle(ctx context.Context, dm *control, device mapped) error {
	patience, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	for {
		err := dm.remove(device)
		if err == nil {
			return nil
		} else if !errors.Is(err, unix.EBUSY) {
			return fmt.Errorf("removing %s: %w", device.path(), err)
		}
		if wait.Sleep(patience, 20*time.Millisecond) != nil {
			return fmt.Errorf("%s is still in use: close the program that has it open and release again (%w)", device.path(), err)
		}
	}
}

func unmount(device mapped) error {
	mounts, err := procTable("/proc/self/mountinfo")
	if err != nil {
		return err
	}
	for _, fields := range slices.Backward(mounts) {
		if fields[2] != deviceName(device.number) {
			continue
		}
		folder := fields[4]
		var top unix.Stat_t
		if unix.Stat(folder, &top) == nil && top.Dev != device.number {
			return fmt.Errorf("something else is mounted over the borrowed space on %s: unmount that and release again", folder)
		}
		if err := unix.Unmount(folder, 0); errors.Is(err, unix.EBUSY) {
			return fmt.Errorf("%s is still in use: close the programs that have files there and release again (%w)", folder, err)
		} else if err != nil {
			return fmt.Errorf("unmounting %s: %w", folder, err)
		}
		// One unmount can take others with it, through shared mounts.
		return unmount(device)
	}
	return nil
}

func stopSwap(device mapped) error {
	swaps, err := procTable("/proc/swaps")
	if errors.Is(err, os.ErrNotExist) { // a kernel without swap
		return nil
	} else if err != nil {
		return err
	}
	for _, fields := range swaps {
		var info unix.Stat_t
		if unix.Stat(fields[0], &info) != nil || info.Rdev != device.number {
			continue
		}
		if err := swapCall(unix.SYS_SWAPOFF, fields[0]); err != nil {
			return fmt.Errorf("turning off the borrowed swap: %w: close programs to free memory and release again", err)
		}
	}
	return nil
}

var octalEscape = regexp.MustCompile(`\\[0-3][0-7]{2}`)

// procTable reads a file of /proc that has a row on each line, and writes
// blanks inside a field as \040.
func procTable(path string) (rows [][]string, err error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	for line := range strings.Lines(string(text)) {
		fields := strings.FieldsFunc(line, func(r rune) bool { return r == ' ' || r == '\t' || r == '\n' })
		for i := range fields {
			fields[i] = octalEscape.ReplaceAllStringFunc(fields[i], func(escape string) string {
				b, _ := strconv.ParseUint(escape[1:], 8, 8) // the pattern admits only bytes
				return string([]byte{byte(b)})
			})
		}
		rows = append(rows, fields)
	}
	return rows, nil
}
