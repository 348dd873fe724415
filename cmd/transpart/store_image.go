package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/transpart/transpart/freeblocks"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/cli/progress"
	"github.com/transpart/transpart/internal/disk/diskimage"
	"github.com/transpart/transpart/isr/store"
)

type importCommand struct {
	storeFlags
	hardwareFlags
	Parent        *parcelRef       `placeholder:"NAME[@N]" help:"The parcel that this one is derived from. It gives the hardware and the prefetch profiles."`
	Format        diskimage.Format `default:"auto" enum:"auto,raw,qcow2,vmdk,vdi,vhdx,vhd" placeholder:"FORMAT" help:"The format of IMAGE, for when its content leaves that in doubt."`
	FollowBacking bool             `help:"Read the backing files that the image names, wherever they are."`
	SkipFree      bool             `help:"Leave out the blocks that the guest's filesystems call free."`
	Note          string           `placeholder:"TEXT" help:"A line for the log."`
	Name          parcelName       `arg:"" name:"NAME" help:"The parcel. A new one gets 512M of memory, one CPU and the firmware that boots the image, unless you say otherwise."`
	Image         string           `arg:"" name:"IMAGE" help:"A raw, qcow2, VMDK, VDI, VHDX or VHD file, or a block device."`
}

func (c *importCommand) Run(ctx context.Context) (err error) {
	source, err := diskimage.Open(ctx, c.Image, diskimage.OpenOptions{Format: c.Format, FollowBacking: c.FollowBacking})
	if err != nil {
		return err
	}
	defer source.Close()
	for _, other := range source.Others {
		fmt.Fprintf(os.Stderr, "The image also takes data from %s.\n", other)
	}
	if c.SkipFree {
		if err := omitFreeBlocks(ctx, source); err != nil {
			return err
		}
	}
	s, err := c.open(ctx, c.Parent == nil)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	bar := progress.New("Importing")
	options := diskimage.ImportOptions{Note: c.Note, Progress: bar.Set, Configure: func(m *store.Machine) { *m = c.applyTo(*m) }}
	if c.Parent != nil {
		options.Parent = &c.Parent.Ref
	}
	v, err := source.Import(ctx, s, string(c.Name), options)
	if bar.Done(); err != nil {
		return fmt.Errorf("%s was not imported: %w", c.Image, err)
	}
	_, written := s.Traffic()
	fmt.Printf("Imported %v: a %s disk of %v, %s. The store grew by %v.\n",
		v.Ref(), source.Format, bytesize.Size(v.Disk.Size), describeHardware(v.Machine), bytesize.Size(written))
	return nil
}

// omitFreeBlocks drops what the scanners would lend, and says what they would not.
func omitFreeBlocks(ctx context.Context, source *diskimage.Source) error {
	report, err := freeblocks.Scan(ctx, []freeblocks.Disk{{Name: "the image", Data: source, Size: source.Size}},
		freeblocks.Options{MinExtent: freeblocks.Alignment, MaxExtents: freeblocks.NoLimit})
	if err != nil {
		return err
	}
	if report.Veto != nil {
		fmt.Fprintf(os.Stderr, "Keeping all blocks: the image holds a system that is asleep (%s).\n", report.Veto.Reason)
		return nil
	}
	for _, volume := range report.Volumes {
		if volume.Verdict != freeblocks.Lend {
			fmt.Fprintf(os.Stderr, "Keeping all blocks of partition %d (%s): %s.\n", volume.Partition, volume.Type, volume.Reason)
		}
	}
	var free []store.Range
	for _, extent := range report.Extents {
		free = append(free, store.Range{Offset: extent.Offset, Length: extent.Length})
		for _, mirror := range extent.Mirrors {
			free = append(free, store.Range{Offset: mirror.Offset, Length: extent.Length})
		}
	}
	slices.SortFunc(free, func(a, b store.Range) int { return cmp.Compare(a.Offset, b.Offset) })
	source.Omit(free)
	fmt.Fprintf(os.Stderr, "Leaving out %v of free blocks.\n", bytesize.Size(report.TotalBytes))
	return nil
}

type exportCommand struct {
	storeFlags
	Format       diskimage.Format `default:"auto" enum:"auto,raw,qcow2,vmdk,vdi,vhdx,vhd" placeholder:"FORMAT" help:"The format of OUT; auto goes by its suffix, and is otherwise raw."`
	Differential bool             `xor:"how" help:"Change OUT in place, writing only the chunks that differ."`
	Salvage      bool             `xor:"how" help:"From a damaged store: write all that is good, and list the rest."`
	Ref          parcelRef        `arg:"" name:"NAME[@N]" help:"The parcel, or one of its versions."`
	Out          string           `arg:"" name:"OUT" help:"A file, a block device, or - for standard output."`
}

func (c *exportCommand) Run(ctx context.Context) error {
	if c.overwritesStore() {
		return fmt.Errorf("%s is the store or lies in it: export to another place", c.Out)
	}
	return c.use(ctx, func(s *store.Store) error {
		v, err := s.Version(ctx, c.Ref.Ref)
		if err != nil {
			return err
		}
		if v.Suspended != nil {
			fmt.Fprintf(os.Stderr, "%v is suspended, so its disk is as after a power cut. Shut the guest down for a clean one.\n", v.Ref())
		}
		bar := progress.New("Exporting")
		result, err := diskimage.Export{Store: s, Image: v.Disk, Format: c.Format, Differential: c.Differential, Salvage: c.Salvage, Progress: bar.Set}.To(ctx, c.Out)
		if bar.Done(); err != nil {
			return err
		}
		var lost int64
		for _, r := range result.Lost {
			fmt.Printf("lost: %d bytes at offset %d\n", r.Length, r.Offset)
			lost += r.Length
		}
		if lost > 0 {
			return fmt.Errorf("%s is written, with zeros in place of %v that is damaged: check its filesystems before you use it", c.Out, bytesize.Size(lost))
		}
		if !sameFile(c.Out, "/dev/stdout") && c.Out != "-" {
			fmt.Printf("Exported %v to %s: wrote %v of a disk of %v.\n", v.Ref(), c.Out, bytesize.Size(result.Written), bytesize.Size(v.Disk.Size))
		}
		return nil
	})
}

// overwritesStore reports whether OUT is the stick, or an existing file in the store's folders.
func (c *exportCommand) overwritesStore() bool {
	out, err := filepath.EvalSymlinks(c.Out)
	return err == nil && c.Out != "-" && slices.ContainsFunc([]string{out, filepath.Dir(out), filepath.Dir(filepath.Dir(out))},
		func(path string) bool { return sameFile(path, c.Store) })
}

func sameFile(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(first, second)
}
