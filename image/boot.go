package image

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/stick/settings"
)

// bootPartition is how mtools names the FAT.
var bootPartition = fmt.Sprint(toolsDrive, "@@", layout.BootOffset)

// namedFile is a small file at the top of the boot partition.
type namedFile struct {
	name    string
	content []byte
}

// writeBoot formats the boot partition, and fills it with the settings and the system.
func (s System) writeBoot(ctx context.Context, drive *os.File, settingsFiles []namedFile) error {
	// mformat leaves parts of the reserved sectors as it finds them.
	if _, err := drive.WriteAt(make([]byte, bytesize.MiB), layout.BootOffset); err != nil {
		return err
	}
	// FAT32 needs 65,525 clusters, so they can be no larger than 4 KiB here.
	err := run(ctx, drive, mformat, "-i", bootPartition, "-F", "-c", "8", "-v", layout.BootLabel, "-h", "64", "-s", "32",
		"-T", fmt.Sprint(layout.BootSize/layout.SectorSize), "-H", fmt.Sprint(layout.BootOffset/layout.SectorSize), "::")
	if err != nil {
		return err
	}
	for _, file := range settingsFiles {
		copyIn := invocation{tool: mcopy, args: []string{"-i", bootPartition, "-", "::" + file.name}, input: bytes.NewReader(file.content)}
		if _, err := copyIn.run(ctx, drive); err != nil {
			return err
		}
	}
	top, err := os.ReadDir(s.path(layout.SystemBoot))
	if err != nil {
		return err
	}
	for _, entry := range top {
		if err := run(ctx, drive, mcopy, "-i", bootPartition, "-s", "-Q", filepath.Join(s.path(layout.SystemBoot), entry.Name()), "::"); err != nil {
			return err
		}
	}
	return s.writeBIOSLoader(drive)
}

func readBootFile(ctx context.Context, drive *os.File, name string, into io.Writer) error {
	_, err := invocation{tool: mcopy, args: []string{"-i", bootPartition, "::" + name, "-"}, output: into}.run(ctx, drive)
	return err
}

func (s System) checkBoot(ctx context.Context, drive *os.File) error {
	return s.check(func(name string, into io.Writer) error { return readBootFile(ctx, drive, name, into) })
}

// readSettings returns the settings files of a stick, as their user saved them.
func readSettings(ctx context.Context, drive *os.File) ([]namedFile, error) {
	var listing strings.Builder
	if _, err := (invocation{tool: mdir, args: []string{"-i", bootPartition, "-a", "-b", "::"}, output: &listing}).run(ctx, drive); err != nil {
		return nil, err
	}
	var files []namedFile
	for line := range strings.Lines(listing.String()) {
		if name := path.Base(strings.TrimSpace(line)); settings.IsFileName(name) || strings.EqualFold(name, layout.AuthorityFile) {
			var content bytes.Buffer
			if err := readBootFile(ctx, drive, name, &content); err != nil {
				return nil, err
			}
			files = append(files, namedFile{name, content.Bytes()})
		}
	}
	return files, nil
}

// Places in GRUB's i386-pc images, from its include/grub/i386/pc/boot.h.
const (
	bootCodeSize       = 440   // the partition records follow
	kernelSectorOffset = 0x5c  // in boot.img: where the core image starts
	driveCheckOffset   = 0x66  // in boot.img: a jump over the repair of a wrong drive number
	blockListOffset    = 0x1f4 // in the core image's first sector: where the rest starts
)

// writeBIOSLoader does what grub-bios-setup does, which wants a block device and root.
func (s System) writeBIOSLoader(drive io.WriterAt) error {
	code, errCode := os.ReadFile(s.path(layout.SystemBootCode))
	core, errCore := os.ReadFile(s.path(layout.SystemCore))
	if err := errors.Join(errCode, errCore); err != nil {
		return err
	}
	if len(code) != layout.SectorSize || len(core) <= layout.SectorSize || len(core) > layout.BIOSSize {
		return fmt.Errorf("the BIOS boot loader in %s is damaged: build or install the system again", s)
	}
	const coreSector, nop = layout.BIOSOffset / layout.SectorSize, 0x90
	binary.LittleEndian.PutUint64(code[kernelSectorOffset:], coreSector)
	code[driveCheckOffset], code[driveCheckOffset+1] = nop, nop
	binary.LittleEndian.PutUint64(core[blockListOffset:], coreSector+1)
	if _, err := drive.WriteAt(core, layout.BIOSOffset); err != nil {
		return err
	}
	_, err := drive.WriteAt(code[:bootCodeSize], 0)
	return err
}
