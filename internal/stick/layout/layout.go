// Package layout says where things are on a stick. The commands that make a
// stick and the appliance that boots from it both follow it.
package layout

import (
	"github.com/transpart/transpart/internal/base/bootfiles"
	"github.com/transpart/transpart/internal/base/bytesize"
)

// The partitions, numbered as Linux numbers them.
const (
	BIOSPartition  = 1 // GRUB's core image
	BootPartition  = 2 // FAT32: the system and the settings
	StorePartition = 3 // ext4, last so that it can grow
)

// Where the partitions are, in bytes. The boot partition has room for systems
// larger than today's, since an update cannot move the store.
const (
	BIOSOffset  = 1 * bytesize.MiB
	BIOSSize    = 1 * bytesize.MiB
	BootOffset  = 4 * bytesize.MiB
	BootSize    = 316 * bytesize.MiB
	StoreOffset = BootOffset + BootSize
)

// The filesystems' labels, and the store's folder on its partition.
const (
	BootLabel   = "TP-BOOT"
	StoreLabel  = "TRANSPART"
	StoreFolder = "store"
)

// Files on the boot partition.
const (
	KernelFile    = bootfiles.Kernel
	InitramfsFile = bootfiles.Initramfs
	RootFile      = "transpart/root.squashfs"
	SettingsFile  = "transpart.toml"
	LogFile       = "transpart-log.txt"
)

// The parts of the system's folder on the PC that makes sticks.
const (
	SystemBoot     = "boot" // the files of the boot partition
	SystemBootCode = "bios/boot.img"
	SystemCore     = "bios/core.img"
	SystemNetboot  = "netboot" // the loaders for PXE
	SystemHashes   = "SHA256SUMS"
	SystemLicenses = "licenses"
)

// What a kiosk may have beside its settings, and the folder of the initramfs
// that stands in for the boot partition on a PC that boots from the network.
const (
	AuthorityFile = "transpart-ca.pem" // signs the certificate of the lab's server
	NetbootFolder = "netboot"
)

// IPXEScript is at the top of the folder that a server of network boots offers.
const IPXEScript = bootfiles.IPXEScript

// Kernel parameters by which the boot loader instructs the appliance.
const (
	StickParameter   = "transpart.stick"   // the GUID of the partition that it booted from
	SerialParameter  = "transpart.serial"  // hold the dialogue on the first serial port too
	ShellParameter   = "transpart.shell"   // start a shell instead of a session
	ReceiveParameter = "transpart.receive" // wait for a guest from another PC
)
