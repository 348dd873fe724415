// Package emulatedpc boots a stick in a PC that QEMU emulates, and plays the
// person in front of it.
package emulatedpc

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/transpart/transpart/internal/base/bytesize"
)

// Firmware is what a PC starts with.
type Firmware string

// The firmwares. SecureBoot is UEFI that trusts only Microsoft's keys.
const (
	BIOS       Firmware = "bios"
	UEFI       Firmware = "uefi"
	SecureBoot Firmware = "secure-boot"
)

// Bus is how a drive is attached.
type Bus string

// The buses. UEFI cannot boot from UAS.
const (
	AHCI   Bus = "ahci"
	NVMe   Bus = "nvme"
	Virtio Bus = "virtio"
	USB3   Bus = "usb3"
	USB2   Bus = "usb2"
	UAS    Bus = "uas"
)

// Screen is whether a PC has a screen, and who sees it.
type Screen int

// The screens.
const (
	NoScreen     Screen = iota // the fastest: only the serial port is used
	HiddenScreen               // for Screenshot
	Window
)

// Disk is a raw image file or a device, which the PC writes through to.
type Disk struct {
	Path string
	Bus  Bus // AHCI by default
}

// Config describes a PC. The zero value of each field is a fair default.
type Config struct {
	Firmware Firmware // BIOS by default
	Stick    string
	StickBus Bus // USB3 by default
	Disks    []Disk
	Screen   Screen
	Memory   int64
	CPU      string // QEMU's name for a model
	// Network is QEMU's -nic option. Without it the PC has no network card.
	Network string
	// Echo gets all that the first serial port prints.
	Echo io.Writer
	// Options are passed to QEMU as they are.
	Options []string
}

const (
	defaultMemory = 1536 * bytesize.MiB
	stickID       = "stick"
	ovmfFolder    = "/usr/share/OVMF"
)

// arguments returns QEMU's command line, with its sockets and files in dir.
func (c Config) arguments(dir string) ([]string, error) {
	args := []string{
		"-nodefaults", "-no-user-config", "-no-reboot", "-name", "TransPart",
		"-machine", "q35", "-m", fmt.Sprint(cmp.Or(c.Memory, defaultMemory) / bytesize.MiB),
		"-qmp", "unix:" + escape(filepath.Join(dir, "qmp")) + ",server=on,wait=off",
		"-chardev", "stdio,id=serial,signal=off", "-serial", "chardev:serial", "-serial", "file:" + filepath.Join(dir, "log"),
		"-nic", cmp.Or(c.Network, "none"),
		"-device", "qemu-xhci,id=usb3,p2=8,p3=8",
	}
	if HasKVM() {
		args = append(args, "-accel", "kvm", "-smp", "2", "-cpu", cmp.Or(c.CPU, "host"))
	} else {
		// The emulated CPU has AMD's virtualisation, so the appliance gets KVM. There
		// is one: before QEMU 8.1, a second could run code that Linux had just patched, and crash it.
		args = append(args, "-accel", "tcg", "-cpu", cmp.Or(c.CPU, "max"))
	}
	if c.Screen != NoScreen {
		args = append(args, "-device", "VGA", "-device", "usb-kbd", "-device", "usb-tablet")
	}
	if c.Screen != Window {
		args = append(args, "-display", "none")
	}
	firmware, err := c.Firmware.arguments(dir)
	if err != nil {
		return nil, err
	}
	args = append(args, firmware...)
	if c.Stick != "" {
		args = append(args, attach(stickID, Disk{c.Stick, cmp.Or(c.StickBus, USB3)}, ",bootindex=1")...)
	}
	for i, disk := range c.Disks {
		args = append(args, attach(fmt.Sprint("disk", i), disk, "")...)
	}
	return append(args, c.Options...), nil
}

// OtherCPU returns a model with virtualisation that has fewer features than the default.
func OtherCPU() string {
	if HasKVM() {
		return "host,-avx2,-bmi2"
	}
	return "qemu64,+svm,+npt,+ssse3,+sse4.1,+sse4.2,+popcnt,+aes,+pclmulqdq"
}

var virtualisationFlag = regexp.MustCompile(`(?m)^flags.* (vmx|svm)\b`)

// HasKVM reports whether a PC runs at full speed. It also looks at the CPU,
// because some cloud machines offer a /dev/kvm that runs only guests made for it.
func HasKVM() bool {
	device, err := os.OpenFile("/dev/kvm", os.O_RDWR, 0)
	if err != nil {
		return false
	}
	device.Close()
	cpus, err := os.ReadFile("/proc/cpuinfo")
	return err == nil && virtualisationFlag.Match(cpus)
}

func (f Firmware) arguments(dir string) ([]string, error) {
	var args []string
	suffix := "_4M.fd"
	switch f {
	case BIOS, "":
		return nil, nil
	case UEFI:
	case SecureBoot:
		suffix = "_4M.ms.fd"
		args = []string{"-machine", "smm=on", "-global", "driver=cfi.pflash01,property=secure,value=on"}
	default:
		return nil, fmt.Errorf("there is no firmware %q: use %s, %s or %s", f, BIOS, UEFI, SecureBoot)
	}
	variables, err := os.ReadFile(filepath.Join(ovmfFolder, "OVMF_VARS"+suffix))
	if err != nil {
		return nil, fmt.Errorf("no UEFI firmware to emulate (install ovmf): %w", err)
	}
	own := filepath.Join(dir, "variables")
	return append(args,
		"-drive", "if=pflash,format=raw,readonly=on,file="+filepath.Join(ovmfFolder, "OVMF_CODE"+suffix),
		"-drive", "if=pflash,format=raw,file="+escape(own),
	), os.WriteFile(own, variables, 0o600)
}

// attach gives each internal disk a controller of its own, so that any number fit.
func attach(id string, disk Disk, options string) []string {
	driver := "file"
	if info, err := os.Stat(disk.Path); err == nil && info.Mode()&os.ModeDevice != 0 {
		driver = "host_device"
	}
	args := []string{"-blockdev", fmt.Sprintf("driver=raw,node-name=%s,file.driver=%s,file.filename=%s", id, driver, escape(disk.Path))}
	drive := fmt.Sprintf(",id=%s,drive=%s%s", id, id, options)
	controller := id + "-controller"
	switch disk.Bus {
	case NVMe:
		return append(args, "-device", "nvme,serial="+id+drive)
	case Virtio:
		return append(args, "-device", "virtio-blk-pci"+drive)
	case USB3:
		return append(args, "-device", "usb-storage,bus=usb3.0,removable=on"+drive)
	case USB2:
		return append(args, "-device", "usb-ehci,id="+controller, "-device", "usb-storage,removable=on,bus="+controller+".0"+drive)
	case UAS:
		return append(args, "-device", "usb-uas,bus=usb3.0,id="+controller, "-device", "scsi-hd,bus="+controller+".0"+drive)
	}
	return append(args, "-device", "ahci,id="+controller, "-device", "ide-hd,bus="+controller+".0"+drive)
}

// escape protects the commas of a value inside one of QEMU's options.
func escape(value string) string { return strings.ReplaceAll(value, ",", ",,") }
