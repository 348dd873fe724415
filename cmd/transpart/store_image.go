package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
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
	Format        diskimage.Format `default:"auto" enum:"auto,raw,qcow2,vmdk,vdi,vhdx,vhd" placeholder:"FORMAT" help:"The format of the disk, for when its content leaves that in doubt."`
	FollowBacking bool             `help:"Read the backing files that the image names, wherever they are."`
	SkipFree      bool             `help:"Leave out the blocks that the guest's filesystems call free."`
	Note          string           `placeholder:"TEXT" help:"A line for the log."`
	Name          parcelName       `arg:"" name:"NAME" help:"The parcel. A new one gets 512M of memory, one CPU and the firmware that boots the image, unless you say otherwise."`
	Image         string           `arg:"" name:"IMAGE" help:"A raw, qcow2, VMDK, VDI, VHDX or VHD file, also in xz, gzip, zstd, bzip2, zip, tar or an OVA; a block device; or - for standard input."`
}

func (c *importCommand) Run(ctx context.Context) (err error) {
	if isStandardInput(c.Image) && isStandardInput(c.PassphraseFile) {
		return usageError{errors.New("standard input cannot bring both the image and the passphrase: put the passphrase in a file, or set TRANSPART_PASSPHRASE")}
	}
	bar := progress.New("Unpacking")
	source, err := diskimage.Open(ctx, c.Image, diskimage.OpenOptions{Format: c.Format, FollowBacking: c.FollowBacking, RandomAccess: c.SkipFree, Progress: bar.Set})
	if bar.Done(); err != nil {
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
	bar = progress.New("Importing")
	options := diskimage.ImportOptions{Note: c.Note, Progress: bar.Set, Configure: func(m *store.Machine) { *m = c.applyTo(*m) }}
	if c.Parent != nil {
		options.Parent = &c.Parent.Ref
	}
	v, err := source.Import(ctx, s, string(c.Name), options)
	if bar.Done(); err != nil {
		return fmt.Errorf("%s was not imported: %w", c.Name, err)
	}
	for _, warning := range source.Warnings {
		fmt.Fprintln(os.Stderr, warning)
	}
	_, written := s.Traffic()
	fmt.Printf("Imported %v: a %s disk of %v, %s. The store grew by %v.\n",
		v.Ref(), source.Format, bytesize.Size(v.Disk.Size), describeHardware(v.Machine), bytesize.Size(written))
	return nil
}

func isStandardInput(path string) bool { return path == "-" || path == "/dev/stdin" }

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
	Yes          bool             `short:"y" help:"Write even over a stick or into a store."`
	Ref          parcelRef        `arg:"" name:"NAME[@N]" help:"The parcel, or one of its versions."`
	Out          string           `arg:"" name:"OUT" help:"A file, a block device, or - for standard output."`
}

func (c *exportCommand) Run(ctx context.Context) error {
	if err := errors.Join(diskimage.CheckName(c.Out), c.checkOut()); err != nil {
		return err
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
		if result.Replaced {
			fmt.Fprintf(os.Stderr, "It has replaced the earlier %s.\n", c.Out)
		}
		return nil
	})
}

// checkOut refuses to write over what may be the only copy of a parcel, or the only way to one.
func (c *exportCommand) checkOut() error {
	own := sameFile(c.Out, c.Store)
	if c.Yes && own && c.Differential {
		return fmt.Errorf("%s is the store that is being read, so it cannot be changed in place: export to another place", c.Out)
	} else if c.Yes {
		return nil
	}
	what := diskimage.Precious(c.Out)
	switch {
	case own:
		what = "the store"
	case c.Out != "-" && c.PassphraseFile != "-" && sameFile(c.Out, c.PassphraseFile):
		what = "the passphrase file"
	case what == "":
		return nil
	}
	return fmt.Errorf("%s is %s: export to another place, or give --yes to write there all the same", c.Out, what)
}

func sameFile(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(first, second)
}
