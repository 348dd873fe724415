// Package qemu starts QEMU for one guest and drives it over QMP.
//
// QEMU gets everything of the guest's as open descriptors, so it needs no right
// to any file and can run as a user who has none.
package qemu

import (
	"fmt"
	"os"
	"strings"
)

// Program is the name of QEMU's binary.
const Program = "qemu-system-x86_64"

// Spec describes one run of QEMU.
//
// The guest's devices depend on Type, CPU, CPUs, Memory, SATA and UEFI alone.
// The other fields choose only what stands behind those devices, so a state
// that was saved with a window, sound and a network loads without them.
type Spec struct {
	Name   string
	Type   string // a versioned machine type
	CPU    string // a model with its features
	CPUs   int
	Memory int64
	SATA   bool   // disk and network card for systems without virtio drivers
	UEFI   string // path of the firmware's code, or "" for BIOS
	KVM    bool
	// OwnInterrupts has QEMU play the interrupt controllers in KVM's place, which is slower.
	OwnInterrupts bool

	RAM       *os.File // Memory bytes, mapped shared
	Variables *os.File // UEFI's flash
	Disk      *os.File // a connection to an NBD server
	CDROM     *os.File // optional
	Serial    *os.File // a connected socket
	Agent     *os.File // a connected socket for the guest agent

	Window, FullScreen bool
	Width, Height      int    // what the monitor tells the guest that it prefers; optional
	Audio              string // one of QEMU's drivers, or "" for silence
	NAT                bool
	Incoming           bool // wait for a saved state or a migration
	EndOnRestart       bool
}

// Identifiers of devices and back ends that QMP commands name.
const (
	diskDevice  = "disk"
	cdromDevice = "cdrom"
	nicDevice   = "nic"
)

// firstExtraFile is the descriptor that a child gets for exec.Cmd.ExtraFiles[0].
const firstExtraFile = 3

// commandLine collects arguments and the files that they name by number.
type commandLine struct {
	args  []string
	files []*os.File
}

func (c *commandLine) add(flag, format string, values ...any) {
	c.args = append(c.args, flag, fmt.Sprintf(format, values...))
}

// inherit returns the descriptor that QEMU will have for file.
func (c *commandLine) inherit(file *os.File) int {
	c.files = append(c.files, file)
	return firstExtraFile + len(c.files) - 1
}

// path returns a name under which QEMU's block layer finds file without opening it.
func (c *commandLine) path(file *os.File) string {
	fd := c.inherit(file)
	c.add("-add-fd", "fd=%d,set=%d", fd, fd)
	return fmt.Sprintf("/dev/fdset/%d", fd)
}

func (s Spec) commandLine(monitor *os.File) *commandLine {
	c := &commandLine{args: []string{"-nodefaults", "-no-user-config", "-S"}}
	c.add("-name", "guest=%s", strings.ReplaceAll(s.Name, ",", ",,"))
	c.add("-sandbox", "on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny")
	c.add("-chardev", "socket,id=monitor,server=on,wait=off,fd=%d", c.inherit(monitor))
	c.add("-mon", "chardev=monitor,mode=control")
	if s.Incoming {
		c.add("-incoming", "defer")
	}
	if s.EndOnRestart {
		c.add("-action", "reboot=shutdown")
	}
	s.addBoard(c)
	s.addStorage(c)
	s.addPeripherals(c)
	s.addScreen(c)
	return c
}

func (s Spec) addBoard(c *commandLine) {
	switch {
	case !s.KVM:
		c.add("-accel", "tcg,tb-size=256")
	case s.OwnInterrupts:
		c.add("-accel", "kvm,kernel-irqchip=off")
	default:
		c.add("-accel", "kvm")
	}
	// The memory back end cannot take a descriptor, only a path to it.
	c.add("-object", "memory-backend-file,id=ram,share=on,size=%d,mem-path=/proc/self/fd/%d", s.Memory, c.inherit(s.RAM))
	// A core dump would put the guest's memory on the host's disk in the clear.
	machine := s.Type + ",memory-backend=ram,vmport=off,dump-guest-core=off"
	if s.UEFI != "" {
		c.add("-blockdev", "file,node-name=code,read-only=on,locking=off,filename=%s", s.UEFI)
		c.add("-blockdev", "file,node-name=variables,locking=off,filename=%s", c.path(s.Variables))
		machine += ",pflash0=code,pflash1=variables"
	}
	c.add("-machine", "%s", machine)
	c.add("-m", "%dB", s.Memory)
	c.add("-cpu", "%s,enforce", s.CPU)
	// Desktop editions of Windows use at most two sockets.
	c.add("-smp", "%d,sockets=1,cores=%d", s.CPUs, s.CPUs)
	// A clock that follows the host's goes on while the guest is suspended.
	c.add("-rtc", "base=utc,clock=host")
	// A guest that put itself to sleep would look hung.
	c.add("-global", "ICH9-LPC.disable_s3=1")
	c.add("-device", "virtio-balloon-pci,addr=4,free-page-reporting=on")
}

func (s Spec) addStorage(c *commandLine) {
	c.add("-blockdev", "nbd,node-name=parcel,discard=unmap,server.type=fd,server.str=%d", c.inherit(s.Disk))
	disk := "virtio-blk-pci,addr=2,num-queues=1"
	if s.SATA {
		disk = "ide-hd,bus=ide.0,rotation_rate=1"
	}
	c.add("-device", "%s,id=%s,drive=parcel,bootindex=%d,werror=enospc,rerror=report", disk, diskDevice, bootDisk)
	cdrom := "ide-cd,bus=ide.1,id=" + cdromDevice
	if s.CDROM != nil {
		c.add("-blockdev", "%s,node-name=medium,read-only=on,locking=off,filename=%s", fileDriver(s.CDROM), c.path(s.CDROM))
		cdrom += fmt.Sprintf(",drive=medium,bootindex=%d", bootBeforeDisk)
	}
	c.add("-device", "%s", cdrom)
}

// Places in the firmware's boot order.
const (
	bootBeforeDisk = iota + 1
	bootDisk
	bootAfterDisk
)

// fileDriver returns the block driver that can use file.
func fileDriver(file *os.File) string {
	if info, err := file.Stat(); err == nil && info.Mode()&os.ModeDevice != 0 {
		return "host_device"
	}
	return "file"
}

func (s Spec) addPeripherals(c *commandLine) {
	// The NAT has state of its own in a saved guest, so it is there even when it leads nowhere.
	c.add("-netdev", "user,id=nat,restrict=%s", onOff(!s.NAT))
	card := "virtio-net-pci"
	if s.SATA {
		card = "e1000e"
	}
	// Boot ROMs differ in size between builds of QEMU, which would stop a resume.
	c.add("-device", "%s,addr=3,id=%s,netdev=nat,romfile=", card, nicDevice)

	c.add("-chardev", "socket,id=serial,fd=%d", c.inherit(s.Serial))
	c.add("-serial", "chardev:serial")
	c.add("-chardev", "socket,id=agent,fd=%d", c.inherit(s.Agent))
	c.add("-device", "virtio-serial-pci,addr=5,max_ports=2")
	c.add("-device", "virtserialport,chardev=agent,name=org.qemu.guest_agent.0")
	c.add("-device", "virtio-rng-pci,addr=6")

	c.add("-device", "qemu-xhci,addr=7,id=usb")
	c.add("-device", "usb-tablet,bus=usb.0,port=1")
	audio := s.Audio
	if audio == "" {
		audio = "none"
	}
	c.add("-audiodev", "%s,id=sound", audio)
	c.add("-device", "ich9-intel-hda,addr=8")
	c.add("-device", "hda-output,audiodev=sound")
}

func (s Spec) addScreen(c *commandLine) {
	card := "VGA,addr=1,vgamem_mb=32"
	if s.Width > 0 && s.Height > 0 {
		card += fmt.Sprintf(",xres=%d,yres=%d", s.Width, s.Height)
	}
	c.add("-device", "%s", card)
	if !s.Window {
		c.add("-display", "none")
		return
	}
	// Closing the window would end QEMU at once. SDL's has no menu that could do so either.
	c.add("-display", "sdl,window-close=off,full-screen=%s", onOff(s.FullScreen))
}

func onOff(on bool) string {
	if on {
		return "on"
	}
	return "off"
}
