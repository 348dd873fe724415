package testvm

import (
	"cmp"
	"fmt"
	"strings"
)

// Bus is how a disk is attached.
type Bus int

// The buses. Virtio disks are /dev/vda, /dev/vdb and so on, in the order given.
const (
	Virtio Bus = iota
	NVMe
	SATA
	USB
)

// Disk is a raw image file, which the machine writes through to.
type Disk struct {
	Path       string
	Bus        Bus
	ReadOnly   bool
	SectorSize int // 512 if zero
}

// Disks attaches images by virtio.
func Disks(paths ...string) []Disk {
	disks := make([]Disk, len(paths))
	for i, path := range paths {
		disks[i].Path = path
	}
	return disks
}

func (d Disk) modules() []string {
	return [][]string{Virtio: {"virtio_blk"}, NVMe: {"nvme"}, SATA: {"ahci", "sd_mod"}, USB: {"xhci_pci", "usb_storage", "sd_mod"}}[d.Bus]
}

// arguments let discards through, so that a test would see one.
func (d Disk) arguments(index int) []string {
	args := []string{"-drive", fmt.Sprintf("if=none,id=disk%d,format=raw,cache=unsafe,discard=unmap,readonly=%t,file=%s",
		index, d.ReadOnly, escaped(d.Path))}
	device := []string{Virtio: "virtio-blk-pci", NVMe: "nvme", SATA: "ide-hd", USB: "usb-storage"}[d.Bus]
	switch d.Bus {
	case SATA:
		device += fmt.Sprintf(",bus=ide.%d", index)
	case USB:
		args = append(args, "-device", fmt.Sprintf("qemu-xhci,id=usb%d", index))
		device += fmt.Sprintf(",bus=usb%d.0", index)
	}
	return append(args, "-device", fmt.Sprintf("%s,drive=disk%d,serial=disk%[2]d,logical_block_size=%d,physical_block_size=%[3]d",
		device, index, cmp.Or(d.SectorSize, 512)))
}

func escaped(path string) string { return strings.ReplaceAll(path, ",", ",,") }
