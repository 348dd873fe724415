// Package medium finds the stick that the PC booted from, and mounts it.
package medium

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/transpart/transpart/internal/stick/layout"
)

var (
	// ErrAbsent says that the stick is not plugged in, or not ready yet.
	ErrAbsent = errors.New("the stick is not plugged in")
	// ErrTwins says that a byte-for-byte copy of the stick is plugged in too.
	ErrTwins = errors.New("two copies of the stick are plugged in")
)

const sysBlock = "/sys/class/block"

// root is the folder that has /sys, /dev and /run: empty, except in tests.
type root string

// Drive is a whole disk for as long as it stays plugged in.
type Drive struct {
	root root
	name string
	// sequence is the kernel's number for this appearance of the drive. Names are reused.
	sequence string
}

// drives returns the disks that the kernel has now.
func (r root) drives() []Drive {
	var drives []Drive
	devices, _ := filepath.Glob(string(r) + sysBlock + "/*/device") // loop and mapped devices have none
	for _, device := range devices {
		drive := Drive{root: r, name: filepath.Base(filepath.Dir(device))}
		if drive.sequence = drive.attribute("diskseq"); drive.Size() > 0 && drive.attribute("hidden") != "1" {
			drives = append(drives, drive)
		}
	}
	return drives
}

// attribute is empty for a drive that has gone.
func (d Drive) attribute(file string) string {
	content, _ := os.ReadFile(filepath.Join(string(d.root), sysBlock, d.name, file))
	return strings.TrimSpace(string(content))
}

// device is the file for a name in sysfs, which has "!" for "/".
func (r root) device(name string) string {
	return string(r) + "/dev/" + strings.ReplaceAll(name, "!", "/")
}

// Path is the drive's device file.
func (d Drive) Path() string { return d.root.device(d.name) }

// Size is in bytes.
func (d Drive) Size() int64 {
	sectors, _ := strconv.ParseInt(d.attribute("size"), 10, 64)
	return sectors * 512
}

// Present reports whether the drive has stayed plugged in.
func (d Drive) Present() bool { return d.Size() > 0 && d.attribute("diskseq") == d.sequence }

// Partitions returns the device files of the partitions that the kernel found.
func (d Drive) Partitions() []string {
	var paths []string
	files, _ := filepath.Glob(filepath.Join(string(d.root), sysBlock, d.name, "*", "partition"))
	for _, file := range files {
		paths = append(paths, d.root.device(filepath.Base(filepath.Dir(file))))
	}
	return paths
}

func (d Drive) partition(number int) string {
	if last := d.name[len(d.name)-1]; '0' <= last && last <= '9' {
		return fmt.Sprintf("%sp%d", d.Path(), number)
	}
	return fmt.Sprint(d.Path(), number)
}

func (d Drive) table() (*layout.Table, error) {
	device, err := os.Open(d.Path())
	if err != nil {
		return nil, err
	}
	defer device.Close()
	return layout.ReadTable(device)
}

// find returns the one drive with the given identity.
func (r root) find(identity string) (Drive, error) {
	var found []Drive
	for _, drive := range r.drives() {
		// A drive that cannot be read is somebody else's, or is not ready.
		if table, err := drive.table(); err == nil && strings.EqualFold(table.Identity().String(), identity) {
			found = append(found, drive)
		}
	}
	switch {
	case len(found) > 1:
		return Drive{}, ErrTwins
	case len(found) == 0:
		return Drive{}, ErrAbsent
	}
	if _, err := os.Stat(found[0].partition(layout.StorePartition)); err != nil {
		return Drive{}, fmt.Errorf("%w: %w", ErrAbsent, err)
	}
	return found[0], nil
}
