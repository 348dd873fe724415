package hostdisk

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/freeblocks"
)

// sysfs is the folder where the kernel describes its devices.
type sysfs string

const kernelSysfs sysfs = "/sys"

// node is one device's folder in sysfs, with links resolved, so that its
// parents are the buses and bridges through which it is attached.
type node string

func resolve(path string) (node, error) {
	resolved, err := filepath.EvalSymlinks(path)
	return node(resolved), err
}

func (s sysfs) byNumber(number uint64) (node, error) {
	return resolve(fmt.Sprintf("%s/dev/block/%d:%d", s, unix.Major(number), unix.Minor(number)))
}

// disks lists the whole disks that are hardware and hold a medium.
func (s sysfs) disks() ([]node, error) {
	if _, err := os.Stat(string(s) + "/block"); err != nil {
		return nil, fmt.Errorf("listing disks needs sysfs mounted: %w", err)
	}
	var disks []node
	for _, n := range node(s).links("block/*") {
		// Optical and floppy drives take seconds to open. An eMMC's boot
		// areas have the eMMC's disk as their parent, and are the firmware's.
		slow := strings.HasPrefix(n.name(), "sr") || strings.HasPrefix(n.name(), "fd")
		if n.has("device") && !slow && !n.parent().has("size") && n.read("hidden") != "1" && n.read("size") != "0" {
			disks = append(disks, n)
		}
	}
	return disks, nil
}

func (n node) name() string { return filepath.Base(string(n)) }
func (n node) parent() node { return node(filepath.Dir(string(n))) }

// devicePath is the name that devtmpfs gives the device.
func (n node) devicePath() string { return "/dev/" + strings.ReplaceAll(n.name(), "!", "/") }

func (n node) has(attribute string) bool {
	_, err := os.Lstat(filepath.Join(string(n), attribute))
	return err == nil
}

// read returns an attribute, or "" where this kind of device has none.
func (n node) read(attribute string) string {
	text, _ := os.ReadFile(filepath.Join(string(n), attribute))
	return strings.TrimSpace(string(text))
}

func (n node) links(pattern string) []node {
	paths, _ := filepath.Glob(filepath.Join(string(n), pattern)) // the patterns are constants
	var nodes []node
	for _, path := range paths {
		if target, err := resolve(path); err == nil {
			nodes = append(nodes, target)
		}
	}
	return nodes
}

func (n node) subsystem() string {
	target, _ := os.Readlink(filepath.Join(string(n), "subsystem"))
	return filepath.Base(target)
}

func (n node) wholeDisk() node {
	if n.has("partition") {
		return n.parent()
	}
	return n
}

func (n node) size() int64 {
	sectors, _ := strconv.ParseInt(n.read("size"), 10, 64)
	return sectors * 512
}

func (n node) model() string {
	vendor := n.read("device/vendor")
	if vendor == "ATA" || strings.HasPrefix(vendor, "0x") {
		vendor = ""
	}
	return strings.Join(strings.Fields(vendor+" "+n.read("device/model")+" "+n.read("device/name")), " ")
}

func (n node) medium() freeblocks.Medium {
	switch {
	case strings.HasPrefix(n.name(), "nvme"):
		return freeblocks.NVMe
	case n.read("queue/rotational") == "0":
		return freeblocks.SSD
	default:
		return freeblocks.Rotating
	}
}

// attachment says how a disk belongs to the PC.
type attachment int

const (
	builtIn attachment = iota
	plugIn
	network
)

// attachment judges by the buses on the way to the disk. The disk's own
// "removable" is not enough, since USB SSDs say 0 there.
func (n node) attachment() attachment {
	if n.read("removable") == "1" {
		return plugIn
	}
	if strings.HasPrefix(n.name(), "nbd") || strings.HasPrefix(n.name(), "rbd") {
		return network
	}
	// A stacked device is attached as its members are, and an NVMe namespace
	// that can have several paths as its controllers are.
	for _, lower := range append(n.links("slaves/*"), n.links("multipath/*")...) {
		if a := lower.wholeDisk().attachment(); a != builtIn {
			return a
		}
	}
	if n.parent().subsystem() == "nvme-subsystem" {
		for _, controller := range n.parent().links("nvme*") {
			if controller.subsystem() == "nvme" && controller.attachment() != builtIn {
				return controller.attachment()
			}
		}
	}
	for above := n; above.name() != "devices" && above != above.parent(); above = above.parent() {
		if a := above.ownAttachment(); a != builtIn {
			return a
		}
	}
	return builtIn
}

func (n node) ownAttachment() attachment {
	switch n.subsystem() {
	case "usb", "firewire", "thunderbolt", "memstick", "pcmcia":
		return plugIn
	case "mmc":
		if n.read("type") != "MMC" { // an SD card, not a soldered eMMC
			return plugIn
		}
	case "pci":
		if n.read("removable") == "removable" { // behind a Thunderbolt or USB4 port
			return plugIn
		}
	case "nvme":
		if transport := n.read("transport"); transport != "pcie" && transport != "" {
			return network
		}
	}
	if n.has("iscsi_session") || n.has("fc_remote_ports") || n.has("srp_remote_ports") {
		return network
	}
	return builtIn
}

// unavailable says why the disk may not lend, whatever is on it.
func (n node) unavailable() string {
	switch zoned := n.read("queue/zoned"); {
	case n.attachment() == plugIn:
		return "This is a plug-in drive, which could be pulled out while in use. Only a PC's built-in disks lend."
	case n.attachment() == network:
		return "This disk is on a network, where another computer may be using it. Only a PC's built-in disks lend."
	case n.read("ro") == "1":
		return "This disk is read-only. Make it writable if it should lend."
	case zoned != "" && zoned != "none":
		return "This disk can only be written in order (it is zoned). Use another disk."
	}
	return ""
}

// sectorsChanged returns the kernel's counts of sectors written and discarded,
// on the disk and its partitions together.
func (n node) sectorsChanged() (string, error) {
	const written, discarded = 6, 13
	fields := strings.Fields(n.read("stat"))
	if len(fields) <= discarded {
		return "", fmt.Errorf("the kernel keeps no count of writes to %s", n.devicePath())
	}
	return fields[written] + " " + fields[discarded], nil
}

// countWrites turns the kernel's counts on, which they are unless tuned off.
func (n node) countWrites() error {
	if n.read("queue/iostats") != "0" {
		return nil
	}
	return os.WriteFile(filepath.Join(string(n), "queue/iostats"), []byte("1"), 0)
}
