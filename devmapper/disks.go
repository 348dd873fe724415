package devmapper

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// blockDevices gives the kernel's number for each disk of a report.
type blockDevices struct {
	numbers map[string]uint64
	// loops keeps the loop devices of image files alive until a table holds
	// them. Each detaches itself when its last user is gone.
	loops []*os.File
}

func (b *blockDevices) close() {
	for _, loop := range b.loops {
		loop.Close()
	}
}

func (b *blockDevices) add(path string) error {
	if _, known := b.numbers[path]; known {
		return nil
	}
	var info unix.Stat_t
	if err := unix.Stat(path, &info); err != nil {
		return fmt.Errorf("finding %s: %w", path, err)
	}
	if info.Mode&unix.S_IFMT == unix.S_IFREG {
		loop, err := attachLoop(path)
		if err != nil {
			return err
		}
		b.loops = append(b.loops, loop)
		if err := unix.Fstat(int(loop.Fd()), &info); err != nil {
			return fmt.Errorf("finding %s: %w", loop.Name(), err)
		}
	}
	if info.Mode&unix.S_IFMT != unix.S_IFBLK {
		return fmt.Errorf("%s is neither a disk nor an image file", path)
	}
	// Under two names, overlapping extents would have passed the last check.
	for other, number := range b.numbers {
		if number == info.Rdev {
			return fmt.Errorf("%s and %s are the same disk: give it once", other, path)
		}
	}
	b.numbers[path] = info.Rdev
	return nil
}

func attachLoop(path string) (*os.File, error) {
	image, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, fmt.Errorf("an image file must be writable to lend: %w", err)
	}
	defer image.Close()
	// The loop device keeps this open file, and so its lock, which QEMU respects.
	if err := unix.FcntlFlock(image.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}); err != nil {
		return nil, fmt.Errorf("%s is in use or was given twice: close the program that has it open (%w)", path, err)
	}
	loops, err := os.OpenFile("/dev/loop-control", os.O_RDWR, 0)
	if err != nil {
		return nil, fmt.Errorf("an image file needs a loop device: try `modprobe loop` (%w)", err)
	}
	defer loops.Close()
	// Another program may take the free device first.
	for range 100 {
		var loop *os.File
		if loop, err = attachFreeLoop(loops, image); err == nil {
			return loop, nil
		} else if !errors.Is(err, unix.EBUSY) {
			break
		}
	}
	return nil, fmt.Errorf("attaching %s to a loop device: %w", path, err)
}

func attachFreeLoop(loops, image *os.File) (*os.File, error) {
	index, err := unix.IoctlRetInt(int(loops.Fd()), unix.LOOP_CTL_GET_FREE)
	if err != nil {
		return nil, err
	}
	loop, err := os.OpenFile(fmt.Sprintf("/dev/loop%d", index), os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	config := unix.LoopConfig{Fd: uint32(image.Fd()), Info: unix.LoopInfo64{Flags: unix.LO_FLAGS_AUTOCLEAR}}
	if err := unix.IoctlLoopConfigure(int(loop.Fd()), &config); err != nil {
		loop.Close()
		return nil, err
	}
	return loop, nil
}
