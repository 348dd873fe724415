package drivers

import (
	"io/fs"
	"path"
	"strings"
)

// UndrivenControllers names the disk controllers that have no driver, as
// "VENDOR:DEVICE". Behind them may be a sleeping system that no scan can see.
func UndrivenControllers(sysfs fs.FS) []string {
	const massStorage = "0x01"
	read := func(device, attribute string) string {
		content, _ := fs.ReadFile(sysfs, path.Join(device, attribute)) // what is missing matches nothing
		return strings.TrimSpace(string(content))
	}
	var undriven []string
	devices, _ := fs.Glob(sysfs, "bus/pci/devices/*") // the pattern is valid
	for _, device := range devices {
		if _, err := fs.Stat(sysfs, path.Join(device, "driver")); err != nil && strings.HasPrefix(read(device, "class"), massStorage) {
			undriven = append(undriven, strings.ReplaceAll(read(device, "vendor")+":"+read(device, "device"), "0x", ""))
		}
	}
	return undriven
}
