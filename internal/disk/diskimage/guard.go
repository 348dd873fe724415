package diskimage

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/base/partlist"
	"github.com/transpart/transpart/internal/stick/layout"
)

// CheckName refuses to export to a name that promises what Export does not write.
func CheckName(path string) error {
	switch suffix := suffixOf(path); {
	case compressors[suffix] != "":
		return fmt.Errorf("%s is the name of a compressed file, and export does not compress: run `transpart export NAME - | %s > FILE`, or export to %s and compress that",
			path, compressors[suffix], unpackedName(path))
	case suffix == "ova", suffix == "ovf", suffix == "box":
		return fmt.Errorf("%s is the name of a whole machine, and export writes only its disk: export to a .vmdk, and add that to a new machine in the hypervisor", path)
	case namedPacked(path):
		return fmt.Errorf("%s is the name of an archive, and export writes none: export to a .img, and pack that", path)
	case slices.Contains([]string{"qed", "dmg", "hdd", "hds", "avhd", "avhdx", "wim", "e01", "xva", "vma"}, suffix):
		return fmt.Errorf("%s is the name of a format that export does not write: export to a .img, .qcow2, .vmdk, .vdi, .vhdx or .vhd, and convert that", path)
	}
	return nil
}

// Precious says what a path is if writing to it could destroy parcels, and else returns "".
func Precious(path string) string {
	if path == "-" || path == "/dev/stdout" {
		// The shell has emptied a file already, but not a device.
		if info, err := os.Stdout.Stat(); err != nil || !isBlockDevice(info) {
			return ""
		}
		path = "/proc/self/fd/1"
	}
	if folder := storeAround(path); folder != "" {
		return fmt.Sprintf("the store %s or lies in it", folder)
	}
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() && !isBlockDevice(info) {
		return ""
	}
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrPermission) && info.Mode().IsRegular() {
		return "a file that you cannot read, so it may be a stick" // replacing it takes no right to the file
	} else if err != nil {
		return ""
	}
	defer file.Close()
	switch {
	case isStick(file):
		return "a TransPart stick, whose parcels would be lost"
	case isBlockDevice(info) && isStickAt(driveOf(info)):
		return "a partition of a TransPart stick"
	case isStoreFile(file):
		return "a file of a store"
	}
	return ""
}

// isStoreFile goes by the headers in docs/store-format.md.
func isStoreFile(file io.ReaderAt) bool {
	return slices.ContainsFunc([]string{"KEYS", "HEAD", "PACK", "INDX", "PROF"}, func(kind string) bool { return hasMagic(file, 0, "TP"+kind) })
}

// storeAround returns the folder of the store that a path lies in, if any.
func storeAround(path string) string {
	resolved, err := filepath.EvalSymlinks(path)
	if err != nil {
		folder, _ := filepath.Split(path)
		resolved, _ = filepath.EvalSymlinks(folder + ".")
	}
	// Abs would go through $PWD, which may lead through a link.
	if here, err := unix.Getwd(); err == nil && resolved != "" && !filepath.IsAbs(resolved) {
		resolved = filepath.Join(here, resolved)
	}
	for folder := resolved; folder != filepath.Dir(folder) && folder != ""; folder = filepath.Dir(folder) {
		for _, name := range []string{"keys", "keys.copy", "head", "head.copy"} {
			// Without O_NONBLOCK, a pipe of that name would wait for a writer.
			if file, err := os.OpenFile(filepath.Join(folder, name), os.O_RDONLY|unix.O_NONBLOCK, 0); err == nil {
				found := isStoreFile(file)
				if file.Close(); found {
					return folder
				}
			}
		}
	}
	return ""
}

// isStick also knows a stick's store partition alone, and a stick whose table is damaged.
func isStick(drive io.ReaderAt) bool {
	places := append(partlist.GPT(drive), partlist.Partition{}, partlist.Partition{Offset: layout.StoreOffset})
	_, err := layout.ReadTable(drive)
	return err == nil || slices.ContainsFunc(places, func(p partlist.Partition) bool { return partlist.ExtLabel(drive, p.Offset) == layout.StoreLabel })
}

func isStickAt(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	return isStick(file)
}

// driveOf returns the device that a partition is on, or "".
func driveOf(partition fs.FileInfo) string {
	number := partition.Sys().(*syscall.Stat_t).Rdev
	marker, err := filepath.EvalSymlinks(fmt.Sprintf("/sys/dev/block/%d:%d/partition", unix.Major(number), unix.Minor(number)))
	if err != nil {
		return ""
	}
	return "/dev/" + filepath.Base(filepath.Dir(filepath.Dir(marker)))
}
