package diskimage

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"os"
)

var errCutOff = errors.New("it is cut off; copy it again")

type qcow2Header struct {
	Magic, Version               uint32
	BackingFileOffset            uint64
	BackingFileSize, ClusterBits uint32
	Size                         uint64
	CryptMethod, L1Size          uint32
	L1TableOffset                int64
}

// qcow2IsOnlyStart reports whether a file with qcow2's magic is no such image,
// or holds more than that. It reads no backing file.
func qcow2IsOnlyStart(ctx context.Context, in input) bool {
	var header qcow2Header
	if readAt(in.file, 0, binary.BigEndian, &header) == nil && header.Version > 3 {
		return true
	}
	result, err := runCheck(ctx, imageOptions(in.path, QCOW2)+",backing=")
	return err == nil && in.size > result.End+slack/16
}

// checkQCOW2Tables refuses an image that ends inside its L1 table or an L2
// table. QEMU reads the rest of such a table as zeros, which mean "no data
// here", and its own check lets a file end anywhere in the last cluster.
func checkQCOW2Tables(path string) error {
	const l2OffsetMask = 0x00fffffffffffe00
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	var header qcow2Header
	if binary.Read(file, binary.BigEndian, &header) != nil {
		return errCutOff
	}
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	if int64(header.L1Size)*8 > size {
		return errCutOff
	}
	l1 := make([]int64, header.L1Size)
	if binary.Read(io.NewSectionReader(file, header.L1TableOffset, int64(len(l1))*8), binary.BigEndian, l1) != nil {
		return errCutOff
	}
	for _, entry := range l1 {
		if l2 := entry & l2OffsetMask; l2 != 0 && l2+1<<header.ClusterBits > size {
			return errCutOff
		}
	}
	return nil
}
