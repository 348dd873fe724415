package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/stick/settings"
)

// DefaultSize is the size of an image file, unless its store needs more.
const DefaultSize = 8 * bytesize.GiB

// Options say what goes on a stick.
type Options struct {
	// Store is the location of the store to copy. Without one, the stick asks
	// for a new passphrase and a disk image at its first boot.
	Store string
	// Size is that of an image file, which is sparse. A device is always filled.
	Size int64
	// Confirm is asked before a device, or a file with anything in it, is
	// overwritten. Its error stops the writing. If it is nil, nothing is overwritten.
	Confirm func(Target) error
	// Progress, if set, is told how many bytes of each step are done. A total of 0 is unknown.
	Progress func(step string, done, total int64)
}

func (o Options) step(name string) func(done, total int64) {
	report := func(done, total int64) {
		if o.Progress != nil {
			o.Progress(name, done, total)
		}
	}
	report(0, 0)
	return report
}

// Write makes a stick of the device or image file out. A device is first
// tested for its real size. All that was written is read back.
func (s System) Write(ctx context.Context, out string, options Options) error {
	for _, needed := range []tool{mformat, mcopy, mke2fs, debugfs, e2fsck} {
		if _, err := needed.find(); err != nil {
			return err
		}
	}
	if err := s.checkSelf(); err != nil {
		return err
	}
	return withStoreFiles(ctx, options.Store, func(files storeFiles) error {
		old, err := openTarget(out)
		if errors.Is(err, fs.ErrNotExist) {
			return s.writeFile(ctx, out, nil, files, options)
		} else if err != nil {
			return err
		}
		defer old.close()
		if old.Device {
			return s.writeDevice(ctx, old, files, options)
		}
		return s.writeFile(ctx, out, old, files, options)
	})
}

func (o Options) confirm(old *target) error {
	switch {
	case old == nil || old.blank():
		return nil
	case o.Confirm == nil:
		return fmt.Errorf("%s: %w", old.Path, fs.ErrExist)
	}
	return o.Confirm(old.Target)
}

// writeFile builds the image beside out, so that a failure leaves an old one as it was.
func (s System) writeFile(ctx context.Context, out string, old *target, files storeFiles, options Options) error {
	size := cmp.Or(options.Size, max(DefaultSize, files.stickSize()+DefaultSize/2)) &^ (layout.SectorSize - 1)
	if size < files.stickSize() {
		return fmt.Errorf("a stick of %s is too small for the system and a store of %s: give --size %dM or more",
			bytesize.Size(size), bytesize.Size(files.total), files.stickSize()/bytesize.MiB)
	}
	if real, err := filepath.EvalSymlinks(out); err == nil {
		out = real
	}
	if filepath.Dir(filepath.Clean(out)) == "/dev" {
		return fmt.Errorf("there is no drive %s: `lsblk -o NAME,TRAN,MODEL,SIZE` shows those that are plugged in", out)
	}
	if err := options.confirm(old); err != nil {
		return err
	}
	file, err := os.CreateTemp(filepath.Dir(out), "."+filepath.Base(out)+".")
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", out, errors.Unwrap(err))
	}
	defer os.Remove(file.Name())
	defer file.Close()
	if err := errors.Join(file.Truncate(size), file.Chmod(0o644)); err != nil {
		return err
	}
	if err := s.fill(ctx, &target{Target: Target{Path: out, Size: size}, file: file}, files, options); err != nil {
		return err
	}
	return os.Rename(file.Name(), out)
}

func (s System) writeDevice(ctx context.Context, drive *target, files storeFiles, options Options) error {
	if drive.Size < files.stickSize() {
		return fmt.Errorf("%s has %s, but the system and the store need %s: use a larger drive",
			drive.Path, bytesize.Size(drive.Size), bytesize.Size(files.stickSize()))
	}
	if err := options.confirm(drive); err != nil {
		return err
	}
	if err := checkCapacity(ctx, drive.file, drive.Size, drive.forget, options.step("Testing the drive")); err != nil {
		return fmt.Errorf("%s: %w", drive.Path, err)
	}
	// Old signatures at either end would make the drive look like two things at once.
	zeros := make([]byte, layout.BootOffset+bytesize.MiB)
	for _, offset := range []int64{0, drive.Size - int64(len(zeros))} {
		if _, err := drive.file.WriteAt(zeros, offset); err != nil {
			return err
		}
	}
	if err := s.fill(ctx, drive, files, options); err != nil {
		return err
	}
	// If the kernel will not look now, it sees the partitions when the drive is next plugged in.
	_ = unix.IoctlSetInt(int(drive.file.Fd()), unix.BLKRRPART, 0)
	return nil
}

// fill writes the table last, so that a stick that was left unfinished is not taken for one.
func (s System) fill(ctx context.Context, drive *target, files storeFiles, options Options) error {
	table := layout.NewTable(drive.Size)
	options.step("Writing the system")
	if err := s.writeBoot(ctx, drive.file, []namedFile{{layout.SettingsFile, settings.Template}}); err != nil {
		return fmt.Errorf("writing the system to %s: %w", drive.Path, err)
	}
	copying := options.step("Copying the store")
	err := drive.lend(func() error { return makeExt4(ctx, drive.file, table.StoreSize()) })
	if err == nil {
		err = files.write(ctx, drive.file, copying)
	}
	if err != nil {
		return fmt.Errorf("writing the store to %s: %w", drive.Path, err)
	}
	if err := drive.forget(); err != nil {
		return err
	}
	if err := errors.Join(files.check(ctx, drive.file, options.step("Reading it back")), s.checkBoot(ctx, drive.file)); err != nil {
		return drive.unfaithful(ctx, err)
	}
	return table.Write(drive.file)
}

func (t *target) unfaithful(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return fmt.Errorf("%s did not keep what was written to it, so use another drive: %w", t.Path, err)
}

// Update replaces the system of a stick, and keeps its store and its settings.
// No byte of the store's partition or of the table is written, so an update
// that was interrupted can be repeated.
func (s System) Update(ctx context.Context, stick string) error {
	if err := s.checkSelf(); err != nil {
		return err
	}
	drive, err := openTarget(stick)
	if err != nil {
		return err
	}
	defer drive.close()
	if !drive.Stick {
		return fmt.Errorf("%s is %w: leave out --update to make one of it", stick, layout.ErrNotAStick)
	}
	if _, err := mdir.find(); err != nil {
		return err
	}
	// A boot partition that cannot be read is one reason to update.
	kept, err := readSettings(ctx, drive.file)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err != nil || len(kept) == 0 {
		kept = []namedFile{{layout.SettingsFile, settings.Template}}
	}
	// From here on, stopping would leave a stick that does not boot.
	ctx = context.WithoutCancel(ctx)
	if err := errors.Join(s.writeBoot(ctx, drive.file, kept), drive.forget()); err != nil {
		return fmt.Errorf("writing the system to %s, whose store is untouched: %w", stick, err)
	}
	if err := s.checkBoot(ctx, drive.file); err != nil {
		return drive.unfaithful(ctx, err)
	}
	return nil
}
