package devmapper

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"unsafe"

	"golang.org/x/sys/unix"
)

// furnish divides the borrowed device into swap and an ext4, and starts both.
func (b *builder) furnish(ctx context.Context, whole mapped, size int64) (*Device, error) {
	swapSize := swapSizeFor(size, b.options.Swap)
	if swapSize > 0 {
		swap, err := b.activate(swapName, table{linear(whole.number, 0, toSectors(swapSize))})
		if err != nil {
			return nil, err
		}
		if err := startSwap(swap.path(), swapSize); err != nil {
			return nil, fmt.Errorf("turning on swap, which --swap 0 leaves out: %w", err)
		}
	}
	data, err := b.activate(dataName, table{linear(whole.number, toSectors(swapSize), toSectors(size-swapSize))})
	if err != nil {
		return nil, err
	}
	if err := makeExt4(ctx, b.mke2fs, data.path()); err != nil {
		return nil, err
	}
	if b.options.Mount != "" {
		if err := mountExt4(data.path(), b.options.Mount); err != nil {
			return nil, err
		}
	}
	return &Device{Path: data.path(), Size: size - swapSize, SwapSize: swapSize}, nil
}

// swapSizeFor gives whole mebibytes, which suit every page size.
func swapSizeFor(deviceSize, wanted int64) int64 {
	return max(0, min(wanted, deviceSize/4)) &^ (1<<20 - 1)
}

// swapInfo is the start of the kernel's union swap_header.
type swapInfo struct {
	Bootbits   [1024]byte
	Version    uint32
	LastPage   uint32
	NrBadpages uint32
}

func startSwap(path string, size int64) error {
	const magic = "SWAPSPACE2"
	page := make([]byte, os.Getpagesize())
	if _, err := binary.Encode(page, binary.NativeEndian, swapInfo{Version: 1, LastPage: uint32(size/int64(len(page)) - 1)}); err != nil {
		return err
	}
	copy(page[len(page)-len(magic):], magic)
	if err := os.WriteFile(path, page, 0); err != nil {
		return err
	}
	return swapCall(unix.SYS_SWAPON, path)
}

// swapCall makes the system call swapon or swapoff, which x/sys does not wrap.
func swapCall(call uintptr, path string) error {
	name, err := unix.BytePtrFromString(path)
	if err != nil {
		return err
	}
	for {
		switch _, _, errno := unix.Syscall(call, uintptr(unsafe.Pointer(name)), 0, 0); errno {
		case 0:
			return nil
		case unix.EINTR: // swapoff gives way to every signal, the Go runtime's included
		default:
			return errno
		}
	}
}

// findMke2fs tries e2fsprogs' own places first, since busybox has a lesser mke2fs.
func findMke2fs() (string, error) {
	for _, name := range []string{"/usr/sbin/mke2fs", "/sbin/mke2fs", "mke2fs"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("mke2fs is missing: install e2fsprogs")
}

// makeExt4 leaves out whatever serves recovery, since the key dies with the
// power: no journal, no spare superblocks, no cleared inode tables.
func makeExt4(ctx context.Context, mke2fs, path string) error {
	output, err := exec.CommandContext(ctx, mke2fs, "-q", "-F", "-b", fmt.Sprint(blockSize), "-m", "0", "-I", "256", "-i", "262144",
		"-O", "none,extent,flex_bg,huge_file,large_file,filetype,dir_index,dir_nlink,extra_isize,64bit,uninit_bg,sparse_super,sparse_super2",
		"-E", "lazy_itable_init=1,nodiscard,num_backup_sb=0", path).CombinedOutput()
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if err != nil {
		return fmt.Errorf("making the borrowed device's ext4: %w: %s", err, bytes.TrimSpace(output))
	}
	return nil
}

// mountExt4 turns barriers off: a flush would wait for the host's disks to
// protect data that cannot outlive a power cut anyway.
func mountExt4(path, folder string) error {
	err := os.MkdirAll(folder, 0o700)
	if err == nil {
		err = unix.Mount(path, folder, "ext4", unix.MS_NOATIME|unix.MS_NODEV|unix.MS_NOSUID, "noinit_itable,nobarrier,no_prefetch_block_bitmaps")
	}
	if err != nil {
		return fmt.Errorf("mounting the borrowed device on %s: %w", folder, err)
	}
	return nil
}
