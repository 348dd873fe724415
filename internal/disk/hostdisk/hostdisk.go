// Package hostdisk opens a host's disks and image files for the scanner, judges
// which of them may lend at all, and keeps others off them until they are borrowed.
package hostdisk

import (
	"context"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/freeblocks"
)

// Host is the disks of one PC.
type Host struct {
	disks    []*disk
	firmware firmware
}

// Open opens devices and raw image files as one host. With exclusive, which
// Handover needs, nothing else can mount or hold those that may lend.
func Open(paths []string, exclusive bool) (*Host, error) {
	host := &Host{}
	for _, path := range paths {
		d, err := openDisk(kernelSysfs, path, exclusive)
		if err != nil {
			host.Close()
			return nil, err
		}
		twin := slices.IndexFunc(host.disks, d.sameAs)
		host.disks = append(host.disks, d)
		if twin >= 0 {
			host.Close()
			return nil, fmt.Errorf("%s and %s are the same disk: give it once", paths[twin], path)
		}
		// The firmware's word is about this PC's disks, not about images.
		if d.node != "" && !d.node.has("loop") {
			host.firmware = kernelSysfs.firmware()
		}
	}
	return host, nil
}

// Discover opens all of this PC's disks exclusively, except those to which the
// given devices belong.
func Discover(exclude ...string) (*Host, error) {
	nodes, err := kernelSysfs.disks()
	if err != nil {
		return nil, err
	}
	for _, path := range exclude {
		excluded, err := nodeOf(path)
		if err != nil {
			return nil, err
		}
		nodes = slices.DeleteFunc(nodes, func(n node) bool { return n == excluded.wholeDisk() })
	}
	host := &Host{firmware: kernelSysfs.firmware()}
	for _, n := range nodes {
		d, err := openDisk(kernelSysfs, n.devicePath(), true)
		if err != nil {
			d = &disk{Disk: freeblocks.Disk{Name: n.devicePath(), Data: unreadable{err}, Size: n.size()}}
		}
		host.disks = append(host.disks, d)
	}
	return host, nil
}

func nodeOf(path string) (node, error) {
	var info unix.Stat_t
	if err := unix.Stat(path, &info); err != nil {
		return "", fmt.Errorf("finding %s: %w", path, err)
	}
	if info.Mode&unix.S_IFMT != unix.S_IFBLK {
		return "", fmt.Errorf("%s is not a disk", path)
	}
	return kernelSysfs.byNumber(info.Rdev)
}

// Disks returns the disks as the scanner sees them.
func (h *Host) Disks() []freeblocks.Disk {
	disks := make([]freeblocks.Disk, len(h.disks))
	for i, d := range h.disks {
		disks[i] = d.Disk
	}
	return disks
}

// Scan reads the disks and judges their volumes. It can be called again until
// the Handover, as when the owner has given another key.
func (h *Host) Scan(ctx context.Context, options freeblocks.Options) (freeblocks.Report, error) {
	h.firmware.addTo(&options)
	if options.KeyMemory == 0 {
		options.KeyMemory = spareMemory("/proc/meminfo")
	}
	return freeblocks.Scan(ctx, h.Disks(), options)
}

// Handover returns the disks that are held, and the way to pass them on to
// whoever borrows the extents: the Hold and Handover of devmapper's options.
//
// The kernel cannot pass an exclusive claim from a process to the
// device-mapper, so for a moment nobody has it. The handover succeeds only if
// the disks took no write between Open and the end of that moment.
func (h *Host) Handover(extents ...[]freeblocks.Extent) (held []string, handover func(claim func() error) error) {
	var watched []*disk
	for _, d := range h.disks {
		if d.stamp != "" && d.Size >= smallestDisk {
			watched, held = append(watched, d), append(held, d.Name)
		}
	}
	return held, func(claim func() error) error {
		if stray := strayDisk(slices.Concat(extents...), held); stray != "" {
			return fmt.Errorf("%s was not held exclusively while it was scanned, so it cannot lend", stray)
		}
		for _, d := range watched {
			d.letGo()
		}
		if err := claim(); err != nil {
			return err
		}
		return checkUnchanged(watched)
	}
}

// smallestDisk is one block: a table cannot name less.
const smallestDisk = 4096

// strayDisk returns a disk that would be written to and that is not held.
func strayDisk(extents []freeblocks.Extent, held []string) string {
	for _, extent := range extents {
		if !slices.Contains(held, extent.Disk) {
			return extent.Disk
		}
		for _, mirror := range extent.Mirrors {
			if !slices.Contains(held, mirror.Disk) {
				return mirror.Disk
			}
		}
	}
	return ""
}

func checkUnchanged(disks []*disk) error {
	for _, d := range disks {
		stamp, err := d.changeStamp()
		if err != nil {
			return err
		}
		if stamp != d.stamp {
			return fmt.Errorf("%s changed after it was scanned, so nothing was borrowed: stop the program that writes to it and try again", d.Name)
		}
	}
	return nil
}

// Close closes the disks. Those that were borrowed stay held until their release.
func (h *Host) Close() {
	for _, d := range h.disks {
		d.close()
	}
}

// Drive describes a block device to someone who is about to overwrite it.
type Drive struct {
	Path      string
	Model     string
	Size      int64
	Partition bool // only a part of a drive
	Loop      bool // an image file in disguise
	PlugIn    bool // judged by the bus
	InUse     bool // it, or a partition of it, is mounted or held
}

// Describe looks a block device up without reading it.
func Describe(path string) (Drive, error) {
	n, err := nodeOf(path)
	if err != nil {
		return Drive{}, err
	}
	whole := n.wholeDisk()
	return Drive{
		Path: path, Model: whole.model(), Size: n.size(), Partition: n != whole,
		Loop: whole.has("loop"), PlugIn: whole.attachment() == plugIn, InUse: inUse(path),
	}, nil
}
