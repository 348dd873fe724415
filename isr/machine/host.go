package machine

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/base/bytesize"
)

const (
	kvmDevice = "/dev/kvm"
	// hostShare is the RAM that the kernel, QEMU and the session need beside the guest's.
	hostShare = 256 * bytesize.MiB
)

// host is what this PC can give a guest.
type host struct {
	flags  []string // of its CPU
	noKVM  error    // why KVM cannot be used, or nil
	memory int64
}

func thisHost(config Config) host {
	h := host{flags: cpuFlags(), memory: config.MaxMemory}
	h.noKVM = explainKVM(h.flags, unix.Access(kvmDevice, unix.R_OK|unix.W_OK))
	if h.memory == 0 {
		var info unix.Sysinfo_t
		_ = unix.Sysinfo(&info) // fails only for a bad address
		h.memory = int64(info.Totalram)*int64(info.Unit) - hostShare
	}
	return h
}

// cpuFlags returns the features of this PC's CPU, or none if they cannot be read.
func cpuFlags() []string {
	info, _ := os.ReadFile("/proc/cpuinfo")
	for line := range strings.Lines(string(info)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == "flags" {
			return strings.Fields(value)
		}
	}
	return nil
}

// CheckKVM returns nil if guests can run at full speed here, and otherwise
// the cause and the remedy. Without KVM, Start emulates the guest's CPU.
func CheckKVM() error { return thisHost(Config{}).noKVM }

// explainKVM judges by the CPU's flags and the outcome of asking for access to KVM's device.
func explainKVM(flags []string, access error) error {
	const switchOn = "switch on Intel VT-x (Virtualization Technology) or AMD-V (SVM Mode) in the PC's firmware set-up, with its owner's consent"
	// Some clouds offer a /dev/kvm without hardware behind it, under which only adapted kernels run.
	capable := slices.Contains(flags, "vmx") || slices.Contains(flags, "svm")
	switch {
	case !capable && slices.Contains(flags, "hypervisor"):
		return errors.New("this is a virtual machine without nested virtualisation: switch that on in its hypervisor")
	case !capable:
		return errors.New("hardware virtualisation is switched off or missing: " + switchOn)
	case errors.Is(access, fs.ErrNotExist):
		return errors.New("hardware virtualisation is switched off, or its driver (kvm_intel or kvm_amd) is not loaded: " + switchOn)
	case access != nil:
		return fmt.Errorf("%s cannot be used (%w): join its group with `sudo adduser $USER kvm` and log in again", kvmDevice, access)
	}
	return nil
}
