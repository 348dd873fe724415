package medium

import (
	"encoding/binary"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/stick/layout"
)

const (
	resizeFS = 0x40086610 // EXT4_IOC_RESIZE_FS

	// Where the superblock has s_blocks_count_lo and s_blocks_count_hi.
	blocksLowOffset, blocksHighOffset = 1024 + 0x4, 1024 + 0x150
	blockSize                         = 4096
	// The kernel leaves out a last block group that would be nearly all metadata.
	worthGrowing = 16 << 20 / blockSize
)

// Grow makes the store fill a drive that is larger than the image written to
// it. The store must be mounted. The table changes atomically and the ext4
// through its journal, so after a power cut the next call does what is left.
func (s *Stick) Grow() error {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	table, err := s.drive.table()
	if err != nil {
		return err
	}
	if grown := table.Grown(s.drive.Size()); grown != nil {
		if err := s.growPartition(grown); err != nil {
			return fmt.Errorf("growing the stick's partition: %w", err)
		}
		table = grown
	}
	if err := s.growFilesystem(uint64(table.StoreSize() / blockSize)); err != nil {
		return fmt.Errorf("growing the stick's filesystem: %w", err)
	}
	return nil
}

func (s *Stick) growPartition(grown *layout.Table) error {
	device, err := os.OpenFile(s.drive.Path(), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer device.Close()
	if err := grown.Write(device); err != nil {
		return err
	}
	s.identity = grown.Identity().String()
	if err := os.WriteFile(string(s.root)+identityFile, []byte(s.identity), 0o644); err != nil {
		return err
	}
	partition := unix.BlkpgPartition{Pno: layout.StorePartition, Start: layout.StoreOffset, Length: grown.StoreSize()}
	request := unix.BlkpgIoctlArg{Op: unix.BLKPG_RESIZE_PARTITION, Datalen: int32(unsafe.Sizeof(partition)), Data: (*byte)(unsafe.Pointer(&partition))}
	return ioctl(device, unix.BLKPG, unsafe.Pointer(&request))
}

func (s *Stick) growFilesystem(blocks uint64) error {
	device, err := os.Open(s.drive.partition(layout.StorePartition))
	if err != nil {
		return err
	}
	defer device.Close()
	start := make([]byte, blockSize)
	if _, err := device.ReadAt(start, 0); err != nil {
		return err
	}
	has := uint64(binary.LittleEndian.Uint32(start[blocksHighOffset:]))<<32 | uint64(binary.LittleEndian.Uint32(start[blocksLowOffset:]))
	if blocks < has+worthGrowing {
		return nil
	}
	top, err := os.Open(storeMount)
	if err != nil {
		return err
	}
	defer top.Close()
	return ioctl(top, resizeFS, unsafe.Pointer(&blocks))
}

func ioctl(file *os.File, request uintptr, argument unsafe.Pointer) error {
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, file.Fd(), request, uintptr(argument)); errno != 0 {
		return errno
	}
	return nil
}
