package image

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/disk/hostdisk"
	"github.com/transpart/transpart/internal/stick/layout"
)

// Target is a drive or a file that is about to be overwritten.
type Target struct {
	Path   string
	Device bool
	Model  string // of a device
	Size   int64
	// Stick says that it is a stick already, whose parcels would be lost.
	Stick bool
}

// target is an open Target, which nothing else can mount or run meanwhile.
type target struct {
	Target
	file *os.File
	// exclusive is a second opening of a device, which keeps others off it.
	exclusive *os.File
}

// openTarget opens an existing file or device. It refuses a device that cannot be a stick.
func openTarget(path string) (*target, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	t := &target{Target: Target{Path: path, Size: info.Size(), Device: info.Mode().Type() == fs.ModeDevice}}
	if t.Device {
		drive, err := hostdisk.Describe(path)
		if err != nil {
			return nil, err
		}
		if err := refuse(drive); err != nil {
			return nil, err
		}
		t.Model, t.Size = drive.Model, drive.Size
	} else if !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is neither a file nor a drive: name one, such as stick.img or /dev/sdb", path)
	}
	if t.file, err = os.OpenFile(path, os.O_RDWR, 0); errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("%w: use sudo", err)
	} else if err != nil {
		return nil, err
	}
	if err := t.claim(); err != nil {
		t.close()
		return nil, err
	}
	_, err = layout.ReadTable(t.file)
	t.Stick = err == nil
	return t, nil
}

func refuse(drive hostdisk.Drive) error {
	switch {
	case drive.Partition:
		return fmt.Errorf("%s is a partition: name the whole drive", drive.Path)
	case !drive.PlugIn && !drive.Loop:
		return fmt.Errorf("%s (%s) is an internal disk, not a plug-in drive: `lsblk -o NAME,TRAN,MODEL,SIZE` shows which is the stick",
			drive.Path, strings.TrimSpace(drive.Model+" "+bytesize.Size(drive.Size).String()))
	case drive.InUse:
		return fmt.Errorf("%s is mounted or in use: unmount all of its partitions first", drive.Path)
	}
	return nil
}

func (t *target) claim() error {
	fd := int(t.file.Fd())
	if t.Device {
		sector, err := unix.IoctlGetInt(fd, unix.BLKSSZGET)
		if err == nil && sector != layout.SectorSize {
			return fmt.Errorf("%s has sectors of %d bytes, which a BIOS cannot boot from: use a drive with %d", t.Path, sector, layout.SectorSize)
		}
		t.exclusive, err = os.OpenFile(t.Path, os.O_RDONLY|unix.O_EXCL, 0)
		return err
	}
	// QEMU holds locks on the images of a running PC.
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	if err := unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &lock); errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) || onLoopDevice(t.Path) {
		return fmt.Errorf("%s is in use: end the program that runs it or has it mounted", t.Path)
	}
	return nil
}

// lend is for a tool that insists on a claim of its own.
func (t *target) lend(run func() error) error {
	if !t.Device {
		return run()
	}
	t.exclusive.Close()
	return errors.Join(run(), t.claim())
}

func (t *target) close() {
	t.exclusive.Close()
	t.file.Close()
}

func onLoopDevice(path string) bool {
	own, err := os.Stat(path)
	files, _ := filepath.Glob("/sys/block/loop*/loop/backing_file") // the pattern is valid
	for _, file := range files {
		name, _ := os.ReadFile(file) // the device may have been detached
		if other, otherErr := os.Stat(strings.TrimSuffix(string(name), "\n")); err == nil && otherErr == nil && os.SameFile(own, other) {
			return true
		}
	}
	return false
}

// blank reports that a file has nothing to lose: it is empty, or one hole.
func (t *target) blank() bool {
	if t.Device {
		return false
	}
	if _, err := t.file.Seek(0, unix.SEEK_DATA); errors.Is(err, unix.ENXIO) {
		return true
	}
	buffer := make([]byte, bytesize.MiB)
	for offset := int64(0); ; offset += int64(len(buffer)) {
		n, err := t.file.ReadAt(buffer, offset)
		if bytes.Count(buffer[:n], []byte{0}) != n || err != nil {
			return errors.Is(err, io.EOF) && bytes.Count(buffer[:n], []byte{0}) == n
		}
	}
}

// forget flushes the drive and empties the page cache of it, so that the next read comes from the drive.
func (t *target) forget() error {
	if err := t.file.Sync(); err != nil || !t.Device {
		return err
	}
	return unix.Fadvise(int(t.file.Fd()), 0, 0, unix.FADV_DONTNEED)
}
