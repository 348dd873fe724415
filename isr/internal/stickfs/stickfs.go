// Package stickfs mounts the partition of a stick that holds its store.
package stickfs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Stick is a mounted store partition. The mount is in no folder and lives only
// through an open descriptor, so the kernel undoes it even if the process is killed.
type Stick struct {
	path   string
	medium *os.File // nil while the stick is ejected
	root   *os.File
}

// Mount mounts the store partition of a device or an image file.
func Mount(ctx context.Context, path string) (*Stick, error) {
	root, err := os.Open(os.DevNull)
	if err != nil {
		return nil, err
	}
	s := &Stick{path: path, root: root}
	if err := s.Remount(ctx); err != nil {
		root.Close()
		return nil, err
	}
	return s, nil
}

// Store returns a path to the store's folder, which is good until Close.
func (s *Stick) Store() string {
	self, _ := os.Readlink("/proc/self")
	return fmt.Sprintf("/proc/%s/fd/%d/store", self, s.root.Fd())
}

// Remount mounts an ejected stick again, at the same path.
func (s *Stick) Remount(ctx context.Context) error {
	medium, err := os.OpenFile(s.path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("%w: a stick is mounted to reach its store, so run the command with sudo", err)
	} else if err != nil {
		return err
	}
	root, err := mount(ctx, medium)
	if err == nil {
		err = s.point(root)
	}
	if err != nil {
		medium.Close()
		return err
	}
	s.medium = medium
	return nil
}

// point makes the root's descriptor stand for another file, and closes that.
func (s *Stick) point(to *os.File) error {
	defer to.Close()
	return unix.Dup3(int(to.Fd()), int(s.root.Fd()), unix.O_CLOEXEC)
}

// Eject unmounts the stick and flushes it.
func (s *Stick) Eject() error {
	if s.medium == nil {
		return nil
	}
	nothing, err := os.Open(os.DevNull)
	if err != nil {
		return err
	}
	err = errors.Join(unix.Syncfs(int(s.root.Fd())), s.point(nothing))
	if syncErr := s.medium.Sync(); !errors.Is(syncErr, unix.EINVAL) && !errors.Is(syncErr, unix.EROFS) {
		err = errors.Join(err, syncErr)
	}
	err = errors.Join(err, s.medium.Close())
	s.medium = nil
	return err
}

// Close ejects the stick for good.
func (s *Stick) Close() error { return errors.Join(s.Eject(), s.root.Close()) }

func mount(ctx context.Context, medium *os.File) (*os.File, error) {
	part, found := findPartition(medium)
	if !found {
		return nil, fmt.Errorf("%s is not a store: it is neither a folder nor a stick with a partition labelled %s; give a folder, or make a stick with `transpart stick`", medium.Name(), label)
	}
	if os.Geteuid() != 0 {
		return nil, fmt.Errorf("%s is a stick, and mounting it needs root: run the command with sudo", medium.Name())
	}
	if err := shutOutEmulator(medium); err != nil {
		return nil, err
	}
	// mount(8) reuses the loop device of an earlier mount, so that both share
	// one filesystem. Two that start together must not each make their own.
	if err := unix.Flock(int(medium.Fd()), unix.LOCK_EX); err != nil {
		return nil, fmt.Errorf("locking %s: %w", medium.Name(), err)
	}
	defer func() { _ = unix.Flock(int(medium.Fd()), unix.LOCK_UN) }()
	point, err := os.MkdirTemp("", "transpart-stick-")
	if err != nil {
		return nil, err
	}
	defer os.Remove(point)
	source, options := partitionDevice(medium, part), "nosuid,nodev,noexec,noatime"
	if source == "" {
		source, options = medium.Name(), fmt.Sprintf("%s,loop,offset=%d,sizelimit=%d", options, part.offset, part.size)
	}
	if err := context.Cause(ctx); err != nil {
		return nil, err
	}
	if output, err := exec.Command("mount", "-t", "ext4", "-o", options, "--source", source, "--target", point).CombinedOutput(); err != nil {
		return nil, fmt.Errorf("cannot mount the store partition of %s (%w: %s): if nothing else is using it, check it with e2fsck", medium.Name(), err, bytes.TrimSpace(output))
	}
	root, err := os.Open(point)
	return root, errors.Join(err, unix.Unmount(point, unix.MNT_DETACH))
}

// shutOutEmulator takes part in QEMU's locking of images, since a filesystem
// that two kernels mount is ruined. QEMU holds a shared lock on byte 100+N of
// an image for each permission N that it uses, and on 200+N for each that it
// denies to others; 1 is writing. Our own processes share one mount, so they
// deny writing without claiming it.
func shutOutEmulator(medium *os.File) error {
	const usesWriting, deniesWriting = 101, 201
	_ = unix.FcntlFlock(medium.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: deniesWriting, Len: 1})
	other := unix.Flock_t{Type: unix.F_WRLCK, Start: usesWriting, Len: 1}
	if unix.FcntlFlock(medium.Fd(), unix.F_OFD_GETLK, &other) == nil && other.Type != unix.F_UNLCK {
		return fmt.Errorf("%s is in use by QEMU, as under `transpart try`: wait until that has ended", medium.Name())
	}
	return nil
}

// partitionDevice returns the kernel's own device for a partition, if it has
// one. A desktop may have mounted that, and a loop device would go behind its back.
func partitionDevice(medium *os.File, part partition) string {
	var stat unix.Stat_t
	if unix.Fstat(int(medium.Fd()), &stat) != nil || stat.Mode&unix.S_IFMT != unix.S_IFBLK {
		return ""
	}
	if part.offset == 0 {
		return medium.Name()
	}
	starts, _ := filepath.Glob(fmt.Sprintf("/sys/dev/block/%d:%d/*/start", unix.Major(stat.Rdev), unix.Minor(stat.Rdev)))
	for _, file := range starts {
		if text, _ := os.ReadFile(file); strings.TrimSpace(string(text)) == strconv.FormatInt(part.offset/512, 10) {
			device := "/dev/" + filepath.Base(filepath.Dir(file))
			if _, err := os.Stat(device); err == nil {
				return device
			}
		}
	}
	return ""
}
