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

// Drive is a whole disk for as long as it stays plugged in.
type Drive struct {
	name string
	// sequence is the kernel's number for this appearance of the drive. Names are reused.
	sequence string
}

// Drives returns the disks that the kernel has now.
func Drives() []Drive {
	var drives []Drive
	devices, _ := filepath.Glob(sysBlock + "/*/device") // loop and mapped devices have none
	for _, device := range devices {
		name := filepath.Base(filepath.Dir(device))
		if drive := (Drive{name, attribute(name, "diskseq")}); drive.Size() > 0 && attribute(name, "hidden") != "1" {
			drives = append(drives, drive)
		}
	}
	return drives
}

// attribute is empty for a drive that has gone.
func attribute(name, file string) string {
	content, _ := os.ReadFile(filepath.Join(sysBlock, name, file))
	return strings.TrimSpace(string(content))
}

// Path is the drive's device file.
func (d Drive) Path() string { return "/dev/" + d.name }

// Size is in bytes.
func (d Drive) Size() int64 {
	sectors, _ := strconv.ParseInt(attribute(d.name, "size"), 10, 64)
	return sectors * 512
}

// Present reports whether the drive has stayed plugged in.
func (d Drive) Present() bool { return d.Size() > 0 && attribute(d.name, "diskseq") == d.sequence }

// Partitions returns the device files of the partitions that the kernel found.
func (d Drive) Partitions() []string {
	var paths []string
	files, _ := filepath.Glob(filepath.Join(sysBlock, d.name, "*", "partition"))
	for _, file := range files {
		paths = append(paths, "/dev/"+filepath.Base(filepath.Dir(file)))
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
func find(identity string) (Drive, error) {
	var found []Drive
	for _, drive := range Drives() {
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
