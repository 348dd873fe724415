package hostfixture

import (
	"context"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
)

// Kind is what a volume holds.
type Kind string

// The kinds. EFI is an EFI system partition.
const (
	NTFS Kind = "ntfs"
	Ext4 Kind = "ext4"
	Swap Kind = "swap"
	EFI  Kind = "efi"
)

func (k Kind) partitionType(table Table) string {
	switch {
	case k == NTFS && table == GPT:
		return "EBD0A0A2-B9E5-4433-87C0-68B6B72699C7"
	case k == NTFS:
		return "7"
	case k == Swap:
		return "swap"
	case k == EFI:
		return "uefi"
	}
	return "linux"
}

// fixedBytes is how much at the start of the volume must stay as it is.
func (p part) fixedBytes() int64 {
	if p.Kind == EFI {
		return p.Size
	}
	return 4096
}

// format makes the filesystem in image, with the files of folder.
func (p part) format(ctx context.Context, image, folder string) error {
	var commands [][]string
	names := slices.Sorted(maps.Keys(p.hashes))
	switch p.Kind {
	case Ext4:
		commands = append(commands, []string{"mke2fs", "-q", "-F", "-t", "ext4", "-L", p.Label, "-d", folder, image})
	case Swap:
		commands = append(commands, []string{"mkswap", "-q", "-L", p.Label, image})
	case NTFS:
		commands = append(commands, []string{"mkntfs", "-q", "-F", "-Q", "-L", p.Label,
			"-p", strconv.FormatInt(p.offset/512, 10), "-H", "255", "-S", "63", image})
		for _, name := range names {
			commands = append(commands, []string{"ntfscp", "-q", image, filepath.Join(folder, name), name})
		}
	case EFI:
		commands = append(commands, []string{"mkfs.fat", "-n", p.Label, image})
		for _, name := range names {
			commands = append(commands, []string{"mcopy", "-i", image, filepath.Join(folder, name), "::" + name})
		}
	default:
		return fmt.Errorf("%q is not a kind of volume", p.Kind)
	}
	return runAll(ctx, commands...)
}

func (p part) fsck(ctx context.Context, image string) error {
	switch p.Kind {
	case NTFS:
		// ntfsresize is the one that compares every file's clusters with the bitmap.
		return runAll(ctx, []string{"ntfsfix", "-n", image}, []string{"ntfsresize", "--check", "--force", image},
			[]string{"ntfsresize", "--info", "--force", "--no-progress-bar", image})
	case EFI:
		return runAll(ctx, []string{"fsck.fat", "-n", image})
	}
	return runAll(ctx, []string{"e2fsck", "-fn", image})
}

func (p part) readFile(ctx context.Context, image, name string) ([]byte, error) {
	switch p.Kind {
	case NTFS:
		return run(ctx, "", "ntfscat", image, name)
	case EFI:
		return run(ctx, "", "mtype", "-i", image, "::"+name)
	}
	return run(ctx, "", "debugfs", "-R", `cat "`+name+`"`, image)
}

func runAll(ctx context.Context, commands ...[]string) error {
	for _, command := range commands {
		if _, err := run(ctx, "", command[0], command[1:]...); err != nil {
			return err
		}
	}
	return nil
}
