package image

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/image/internal/formats"
	"github.com/transpart/transpart/internal/stick/layout"
)

// CheckFormat fails if the store at a location is that of a stick whose system
// cannot read that store format. The location may be the stick, its store
// partition, or the store's folder where that is mounted.
func CheckFormat(ctx context.Context, location string, format int) error {
	stick := stickAround(location)
	if stick == "" {
		return nil
	}
	drive, err := os.Open(stick)
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("the store is on a stick, whose system must be checked first (%w): use sudo", err)
	} else if err != nil {
		return err
	}
	defer drive.Close()
	if _, err := layout.ReadTable(drive); errors.Is(err, layout.ErrNotAStick) {
		return nil
	} else if err != nil {
		return err
	}
	if _, err := mcopy.find(); err != nil {
		return err
	}
	var text strings.Builder
	_ = readBootFile(ctx, drive, formats.File, &text) // an update is the remedy for a bad boot partition too
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if formats.Parse(text.String()) < format {
		return fmt.Errorf("the system on the stick %s cannot read a store of format %d: first run `transpart stick --update --out %[1]s`", stick, format)
	}
	return nil
}

// stickAround returns the drive or file that may be the stick of a location, or
// "". It opens nothing, so that a store on a PC's own disk needs no rights to that.
func stickAround(location string) string {
	var stat unix.Stat_t
	if unix.Stat(location, &stat) != nil {
		return ""
	}
	switch stat.Mode & unix.S_IFMT {
	case unix.S_IFREG:
		return location
	case unix.S_IFBLK:
		if whole := aroundStorePartition(stat.Rdev); whole != "" {
			return whole
		}
		return location
	case unix.S_IFDIR:
		// Only the folder that the stick boots from counts, and no other store beside it.
		var own, above unix.Stat_t
		if unix.Stat(location+"/../"+layout.StoreFolder, &own) == nil && own.Ino == stat.Ino &&
			unix.Stat(location+"/../..", &above) == nil && above.Dev != stat.Dev {
			return aroundStorePartition(stat.Dev)
		}
	}
	return ""
}

// aroundStorePartition returns what a device is part of, if it starts where a stick's store does.
func aroundStorePartition(device uint64) string {
	dir, err := filepath.EvalSymlinks(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(device), unix.Minor(device)))
	if err != nil {
		return ""
	}
	attribute := func(name string) string {
		text, _ := os.ReadFile(filepath.Join(dir, name)) // each kind of device has its own
		return strings.TrimSuffix(string(text), "\n")
	}
	switch {
	case attribute("start") == strconv.Itoa(layout.StoreOffset/layout.SectorSize):
		return "/dev/" + filepath.Base(filepath.Dir(dir))
	case attribute("loop/offset") == strconv.Itoa(layout.StoreOffset):
		return attribute("loop/backing_file")
	}
	return ""
}
