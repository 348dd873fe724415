package devmapper

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	nodeFolder  = "/dev/mapper"
	controlPath = nodeFolder + "/control"

	// Every device of ours has this before its name as its UUID. The name
	// alone proves nothing: a volume group called transpart would have it too.
	uuidPrefix = "TRANSPART-"

	// The upper half of an event number carries flags for udev. These turn off
	// all its device-mapper rules, so that nothing probes or mounts our devices.
	udevKeepOff = (0x1 | 0x2 | 0x4 | 0x8 | 0x40) << 16
)

var errNoDeviceMapper = errors.New("this kernel has no device-mapper: load it with `modprobe dm-mod`, or boot the stick")

// control is the kernel's device-mapper, which one process of ours uses at a time.
type control struct{ file *os.File }

// mapped is a device that the device-mapper knows.
type mapped struct {
	name   string
	number uint64
}

func (m mapped) path() string { return filepath.Join(nodeFolder, m.name) }

func openControl() (*control, error) {
	file, err := os.OpenFile(controlPath, os.O_RDWR, 0)
	switch {
	case errors.Is(err, os.ErrNotExist), errors.Is(err, unix.ENODEV):
		return nil, errNoDeviceMapper
	case errors.Is(err, os.ErrPermission):
		return nil, fmt.Errorf("only root may use the device-mapper: run this with sudo (%w)", err)
	case err != nil:
		return nil, err
	}
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX); err != nil {
		file.Close()
		return nil, fmt.Errorf("locking %s: %w", controlPath, err)
	}
	return &control{file}, nil
}

func (c *control) close() { c.file.Close() }

// message is a request and then its reply. It lives outside Go's heap, where
// the collector cannot leave copies of a key behind.
type message []byte

func newMessage(name string, flags uint32, payload int) (message, error) {
	memory, err := unix.Mmap(-1, 0, unix.SizeofDmIoctl+payload, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return nil, fmt.Errorf("allocating a device-mapper request: %w", err)
	}
	m := message(memory)
	*m.header() = unix.DmIoctl{
		Version:    [3]uint32{unix.DM_VERSION_MAJOR},
		Data_size:  uint32(len(m)),
		Data_start: unix.SizeofDmIoctl,
		Flags:      flags,
	}
	copy(m.header().Name[:], name)
	return m, nil
}

func (m message) header() *unix.DmIoctl { return (*unix.DmIoctl)(unsafe.Pointer(&m[0])) }

func (m message) wipe() {
	clear(m)
	_ = unix.Munmap(m) // fails only for a range that is not mapped
}

func (c *control) send(command uintptr, m message) error {
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, c.file.Fd(), command, uintptr(unsafe.Pointer(&m[0]))); errno != 0 {
		return errno
	}
	return nil
}

// ask sends a command that has no payload either way.
func (c *control) ask(command uintptr, name, uuid string) (unix.DmIoctl, error) {
	m, err := newMessage(name, 0, 0)
	if err != nil {
		return unix.DmIoctl{}, err
	}
	defer m.wipe()
	copy(m.header().Uuid[:], uuid)
	m.header().Event_nr = udevKeepOff
	err = c.send(command, m)
	return *m.header(), err
}

// create makes a device that has no table yet.
func (c *control) create(name string) (mapped, error) {
	reply, err := c.ask(unix.DM_DEV_CREATE, name, uuidPrefix+name)
	if err != nil {
		return mapped{}, fmt.Errorf("creating the device %s: %w", name, err)
	}
	return mapped{name, reply.Dev}, nil
}

// load gives a device its table. From then on the kernel holds the devices
// that the table names, though no I/O passes until resume.
func (c *control) load(device mapped, targets table, flags uint32) error {
	size := 0
	for _, t := range targets {
		size += t.encodedSize()
	}
	m, err := newMessage(device.name, flags|unix.DM_SECURE_DATA_FLAG, size)
	if err != nil {
		return err
	}
	defer m.wipe()
	m.header().Target_count = uint32(len(targets))
	rest, start := m[unix.SizeofDmIoctl:], sectors(0)
	for _, t := range targets {
		if t.keyed {
			if err := unix.Mlock(m); err != nil {
				return fmt.Errorf("keeping the key out of swap: %w", err)
			}
		}
		spec := (*unix.DmTargetSpec)(unsafe.Pointer(&rest[0]))
		*spec = unix.DmTargetSpec{Sector_start: uint64(start), Length: uint64(t.length), Next: uint32(t.encodedSize())}
		copy(spec.Target_type[:], t.kind)
		if err := t.writeParameters(rest[unix.SizeofDmTargetSpec:]); err != nil {
			return err
		}
		rest, start = rest[t.encodedSize():], start+t.length
	}
	if err := c.send(unix.DM_TABLE_LOAD, m); err != nil {
		return fmt.Errorf("loading the %s table of %s: %w", targets[0].kind, device.name, err)
	}
	return nil
}

// encodedSize allows for the parameters' closing NUL, and aligns the next target.
func (t target) encodedSize() int {
	return (unix.SizeofDmTargetSpec + len(t.parameters) + 1 + 7) &^ 7
}

// resume puts the loaded table to work and makes the device's node.
func (c *control) resume(device mapped) error {
	if _, err := c.ask(unix.DM_DEV_SUSPEND, device.name, ""); err != nil {
		return fmt.Errorf("starting the device %s: %w", device.name, err)
	}
	// A node from before may name a number that is now another device's.
	if err := removeNode(device); err != nil {
		return err
	}
	if err := unix.Mknod(device.path(), unix.S_IFBLK|0o600, int(device.number)); err != nil {
		return fmt.Errorf("making %s: %w", device.path(), err)
	}
	return nil
}

func (c *control) remove(device mapped) error {
	if _, err := c.ask(unix.DM_DEV_REMOVE, device.name, ""); err != nil {
		return err
	}
	return removeNode(device)
}

func removeNode(device mapped) error {
	if err := os.Remove(device.path()); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}

// ours lists the devices that any run of Borrow has made.
func (c *control) ours() ([]mapped, error) {
	all, err := c.list()
	if err != nil {
		return nil, fmt.Errorf("listing the device-mapper's devices: %w", err)
	}
	var found []mapped
	for _, device := range all {
		if !strings.HasPrefix(device.name, namePrefix) {
			continue
		}
		reply, err := c.ask(unix.DM_DEV_STATUS, device.name, "")
		if err != nil {
			return nil, fmt.Errorf("asking about %s: %w", device.name, err)
		}
		if unix.ByteSliceToString(reply.Uuid[:]) == uuidPrefix+device.name {
			found = append(found, device)
		}
	}
	return found, nil
}

func (c *control) list() ([]mapped, error) {
	for room := 16 << 10; ; room *= 4 {
		m, err := newMessage("", 0, room)
		if err != nil {
			return nil, err
		}
		err = c.send(unix.DM_LIST_DEVICES, m)
		header, reply := *m.header(), bytes.Clone(m)
		m.wipe()
		if err != nil {
			return nil, err
		}
		if header.Flags&unix.DM_BUFFER_FULL_FLAG == 0 {
			return parseNameList(reply[header.Data_start:]), nil
		}
	}
}

// parseNameList reads a chain of the kernel's struct dm_name_list.
func parseNameList(entries []byte) []mapped {
	var devices []mapped
	for {
		number, next := binary.NativeEndian.Uint64(entries), binary.NativeEndian.Uint32(entries[8:])
		if number == 0 {
			return devices
		}
		devices = append(devices, mapped{unix.ByteSliceToString(entries[12:]), number})
		if next == 0 {
			return devices
		}
		entries = entries[next:]
	}
}
