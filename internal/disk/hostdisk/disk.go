package hostdisk

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/freeblocks"
)

const (
	deviceInUse = "This disk is mounted or held by something else (RAID, LVM, swap or another program). Unmount it and try again."
	imageInUse  = "This image file is in use by a virtual machine, a loop device or another program. Close that and try again."
)

// disk is a device or an image file, open for reading only.
type disk struct {
	freeblocks.Disk
	file *os.File // nil if a discovered disk could not be opened
	node node     // empty for an image file
	// storage is the file that holds the bytes: for a loop device, its image.
	storage os.FileInfo

	// claim keeps others off the disk until it is closed.
	claim *os.File
	// stamp is what changeStamp returned under the claim.
	stamp string
}

func openDisk(sys sysfs, path string, exclusive bool) (*disk, error) {
	// Opening a pipe would hang, so look first.
	info, err := os.Stat(path)
	if errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("there is no disk or image file %s: check the name (lsblk lists disks)", path)
	} else if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() && !isBlockDevice(info) {
		return nil, fmt.Errorf("%s is neither a disk nor an image file: give a device such as /dev/sda, or a raw image", path)
	}
	file, err := os.Open(path)
	if errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("%w: run this with sudo", err)
	} else if err != nil {
		return nil, err
	}
	d := &disk{Disk: freeblocks.Disk{Name: path, Data: file, Size: info.Size()}, file: file, storage: info}
	if isBlockDevice(info) {
		err = d.inspectDevice(sys, exclusive)
	} else {
		err = d.inspectImage(sys, exclusive)
	}
	if err == nil && d.claim != nil {
		if exclusive && d.Unavailable == "" {
			err = d.startWatching()
		} else {
			d.letGo()
		}
	}
	if err != nil {
		d.close()
		return nil, err
	}
	return d, nil
}

func isBlockDevice(info os.FileInfo) bool { return info.Mode().Type() == os.ModeDevice }

func (d *disk) inspectDevice(sys sysfs, exclusive bool) error {
	var info unix.Stat_t
	err := unix.Fstat(int(d.file.Fd()), &info)
	if err == nil {
		d.node, err = sys.byNumber(info.Rdev)
	}
	if err != nil {
		return fmt.Errorf("cannot tell what kind of disk %s is without sysfs mounted on /sys: %w", d.Name, err)
	}
	if whole := d.node.wholeDisk(); whole != d.node {
		return fmt.Errorf("%s is a partition, and a sleeping system may show only on the others: give the whole disk, %s", d.Name, whole.devicePath())
	}
	if d.Size, err = d.file.Seek(0, io.SeekEnd); err != nil {
		return err
	}
	d.SectorSize, _ = strconv.Atoi(d.node.read("queue/logical_block_size"))
	d.Medium, d.Unavailable = d.node.medium(), d.node.unavailable()
	if image, err := os.Stat(d.node.read("loop/backing_file")); err == nil {
		d.storage = image
	}
	// The kernel refuses this while the disk or any partition is mounted or held.
	d.claim, err = os.OpenFile(d.Name, os.O_RDONLY|unix.O_EXCL, 0)
	if errors.Is(err, unix.EBUSY) {
		d.Unavailable = cmp.Or(d.Unavailable, deviceInUse)
	} else if err != nil {
		return err
	}
	// Writes through a partition leave the whole disk's cached pages stale.
	return unix.Fadvise(int(d.file.Fd()), 0, 0, unix.FADV_DONTNEED)
}

func (d *disk) inspectImage(sys sysfs, exclusive bool) (err error) {
	for _, loop := range node(sys).links("block/loop*") {
		image, err := os.Stat(loop.read("loop/backing_file"))
		// An idle loop device is harmless to a scan, but could be mounted under a borrower.
		if err == nil && os.SameFile(image, d.storage) && (exclusive || inUse(loop.devicePath())) {
			d.Unavailable = imageInUse
		}
	}
	if !exclusive {
		// QEMU marks an image that it may write with a lock on this byte.
		const qemuWriteByte = 101
		lock := unix.Flock_t{Type: unix.F_WRLCK, Start: qemuWriteByte, Len: 1}
		if unix.FcntlFlock(d.file.Fd(), unix.F_OFD_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK {
			d.Unavailable = imageInUse
		}
		return nil
	}
	// Only a file that is open for writing can take the lock. Nothing is written through it.
	if d.claim, err = os.OpenFile(d.Name, os.O_WRONLY, 0); err != nil {
		d.Unavailable = "This image file is read-only. Make it writable if it should lend."
	} else if unix.FcntlFlock(d.claim.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}) != nil {
		d.Unavailable = imageInUse
	}
	return nil
}

func inUse(device string) bool {
	file, err := os.OpenFile(device, os.O_RDONLY|unix.O_EXCL, 0)
	if err == nil {
		file.Close()
	}
	return errors.Is(err, unix.EBUSY)
}

func (d *disk) startWatching() (err error) {
	if d.node != "" {
		if err := d.node.countWrites(); err != nil {
			return fmt.Errorf("watching %s for writes: %w", d.Name, err)
		}
	}
	d.stamp, err = d.changeStamp()
	return err
}

// changeStamp returns a text that differs once the disk has been written, or
// its name has come to mean another disk.
func (d *disk) changeStamp() (string, error) {
	var info unix.Stat_t
	if err := unix.Stat(d.Name, &info); err != nil {
		return "", fmt.Errorf("finding %s: %w", d.Name, err)
	}
	if d.node == "" {
		return fmt.Sprint(info.Dev, info.Ino, info.Size, info.Mtim), nil
	}
	// A write that still waits in the page cache has not been counted.
	if err := unix.SyncFileRange(int(d.file.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT); err != nil {
		return "", fmt.Errorf("waiting for writes to %s: %w", d.Name, err)
	}
	changed, err := d.node.sectorsChanged()
	return fmt.Sprintln(info.Rdev, d.node.read("diskseq"), d.node.size(), changed), err
}

func (d *disk) sameAs(other *disk) bool {
	return d.node != "" && d.node == other.node || os.SameFile(d.storage, other.storage)
}

func (d *disk) letGo() {
	if d.claim != nil {
		d.claim.Close()
		d.claim = nil
	}
}

func (d *disk) close() {
	d.letGo()
	if d.file != nil {
		d.file.Close()
	}
}

// unreadable stands in for a disk that cannot be opened, so that the scanner
// knows that there is something it could not inspect.
type unreadable struct{ err error }

func (u unreadable) ReadAt([]byte, int64) (int, error) { return 0, u.err }
