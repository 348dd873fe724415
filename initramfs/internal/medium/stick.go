package medium

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/stick/layout"
)

const (
	// mounts is read-only, so that nothing can be written where the stick is not.
	mounts     = "/run/stick"
	bootMount  = mounts + "/boot"
	storeMount = mounts + "/data"

	// StoreFolder is where the store is once MountStore has returned.
	StoreFolder = storeMount + "/" + layout.StoreFolder

	// identityFile has the identity that Grow gave the stick, for a later process.
	identityFile = "/run/stick-identity"

	cautious = unix.MS_NOATIME | unix.MS_NODEV | unix.MS_NOSUID | unix.MS_NOEXEC
)

// PrepareMounts makes the folders on which a stick is mounted.
func PrepareMounts() error {
	return errors.Join(
		os.MkdirAll(mounts, 0o700),
		unix.Mount("tmpfs", mounts, "tmpfs", 0, "mode=700"),
		os.Mkdir(bootMount, 0o700),
		os.Mkdir(storeMount, 0o700),
		unix.Mount("", mounts, "", unix.MS_REMOUNT|unix.MS_RDONLY, ""),
	)
}

// Stick is known by its identity, under whatever name it is plugged in.
type Stick struct {
	root     root
	mutex    sync.Mutex
	identity string
	drive    Drive // where it was last found
	mounted  Drive // the zero Drive unless the store's partition is mounted
}

// New returns the stick whose boot partition had the given GUID at boot.
func New(identity string) *Stick { return root("").stick(identity) }

func (r root) stick(identity string) *Stick {
	if changed, err := os.ReadFile(string(r) + identityFile); err == nil {
		identity = string(changed)
	}
	return &Stick{root: r, identity: identity}
}

// Find returns the stick's drive, or ErrAbsent or ErrTwins.
func (s *Stick) Find() (Drive, error) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	return s.find()
}

// FindAnew is Find without regard to the drive that was found before.
func (s *Stick) FindAnew() (Drive, error) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.drive = Drive{}
	return s.find()
}

// Others returns all drives but the stick.
func (s *Stick) Others() []Drive {
	own, _ := s.Find() // one that is pulled out is not among the drives either
	return slices.DeleteFunc(s.root.drives(), func(drive Drive) bool { return drive == own })
}

func (s *Stick) find() (Drive, error) {
	if s.drive.Present() {
		return s.drive, nil
	}
	drive, err := s.root.find(s.identity)
	if err == nil {
		s.drive = drive
	}
	return drive, err
}

// ReadBoot calls use with the boot partition mounted read-only.
func (s *Stick) ReadBoot(use func(dir string) error) error { return s.withBoot(unix.MS_RDONLY, use) }

// WriteLog puts a log where any PC can read it.
func (s *Stick) WriteLog(content []byte) error {
	return s.withBoot(0, func(dir string) error { return os.WriteFile(filepath.Join(dir, layout.LogFile), content, 0o644) })
}

// withBoot keeps the FAT mounted only briefly: it does not survive being pulled out while in use.
func (s *Stick) withBoot(flags uintptr, use func(dir string) error) error {
	drive, err := s.Find()
	if err != nil {
		return err
	}
	if err := unix.Mount(drive.partition(layout.BootPartition), bootMount, "vfat", cautious|flags, "utf8"); err != nil {
		return fmt.Errorf("mounting the stick's boot partition: %w", err)
	}
	return errors.Join(use(bootMount), unix.Unmount(bootMount, 0))
}

// Access is what may be done to a mounted store.
type Access uintptr

// The kinds of access.
const (
	ReadWrite Access = 0
	ReadOnly  Access = unix.MS_RDONLY
)

// MountStore mounts the store's partition, or changes the access to it. A
// mount whose drive was pulled out is dropped.
func (s *Stick) MountStore(access Access) error {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	drive, err := s.find()
	if err != nil {
		return err
	}
	flags := cautious | uintptr(access)
	if s.mounted == drive {
		flags |= unix.MS_REMOUNT
	} else if s.mounted != (Drive{}) {
		if err := unix.Unmount(storeMount, unix.MNT_DETACH); err != nil {
			return err
		}
		s.mounted = Drive{}
	}
	if err := unix.Mount(drive.partition(layout.StorePartition), storeMount, "ext4", flags, "errors=remount-ro,noinit_itable"); err != nil {
		return fmt.Errorf("mounting the stick's store: %w", err)
	}
	s.mounted = drive
	return nil
}

// Mounted reports whether the store is mounted from a drive that is still plugged in.
func (s *Stick) Mounted() bool {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	return s.mounted.Present()
}

// Unmount leaves the stick clean and flushed, whichever process mounted it.
func (s *Stick) Unmount() error {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	// Unmounting a journalled ext4 flushes the drive's cache. EINVAL says that it was not mounted.
	if err := unix.Unmount(storeMount, 0); err != nil && !errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("unmounting the stick: %w", err)
	}
	s.mounted = Drive{}
	return nil
}
