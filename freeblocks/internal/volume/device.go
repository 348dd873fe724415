package volume

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"strings"
)

// Device is a read-only view of a volume. Every failed read is a Refusal, or
// the context's error.
type Device struct {
	ctx  context.Context
	data io.ReaderAt
	Size int64
	// Failure is the first error from the disk, whatever a reader made of it.
	Failure error
}

// NewDevice returns a view of the first size bytes of data, for the length of one scan.
func NewDevice(ctx context.Context, data io.ReaderAt, size int64) *Device {
	return &Device{ctx: ctx, data: data, Size: size}
}

// Holds reports whether a range lies inside the device.
func (d *Device) Holds(offset, length int64) bool {
	return offset >= 0 && length >= 0 && length <= d.Size && offset <= d.Size-length
}

// Fill reads all of buffer.
func (d *Device) Fill(buffer []byte, offset int64) error {
	if err := d.ctx.Err(); err != nil {
		return err
	}
	if !d.Holds(offset, int64(len(buffer))) {
		return ErrTruncated
	}
	if len(buffer) == 0 {
		return nil
	}
	n, err := d.data.ReadAt(buffer, offset)
	if n == len(buffer) && (err == nil || errors.Is(err, io.EOF)) {
		return nil
	}
	if err == nil {
		err = io.ErrUnexpectedEOF
	}
	err = Refuse(Unreadable, "The disk could not be read (%v). Tell the PC's owner that it may be failing, and use another disk.", err)
	d.Failure = cmp.Or(d.Failure, err)
	return err
}

// ReadAt makes a Device an io.ReaderAt that reads all or nothing.
func (d *Device) ReadAt(buffer []byte, offset int64) (int, error) {
	if err := d.Fill(buffer, offset); err != nil {
		return 0, err
	}
	return len(buffer), nil
}

// Read returns length bytes. The caller bounds the length.
func (d *Device) Read(offset, length int64) ([]byte, error) {
	if !d.Holds(offset, length) {
		return nil, ErrTruncated
	}
	buffer := make([]byte, length)
	return buffer, d.Fill(buffer, offset)
}

// Decode returns the on-disk structure at the start of raw, which must hold all of it.
func Decode[T any](raw []byte, order binary.ByteOrder) T {
	var structure T
	if _, err := binary.Decode(raw, order, &structure); err != nil {
		panic(err)
	}
	return structure
}

// Text returns a fixed-size name without its padding.
func Text(field []byte) string {
	field, _, _ = bytes.Cut(field, []byte{0})
	return strings.TrimSpace(string(field))
}

// IsZero reports whether every byte is 0.
func IsZero(data []byte) bool {
	return len(data) == 0 || data[0] == 0 && bytes.Equal(data[1:], data[:len(data)-1])
}

// PowerOfTwo reports whether n is a power of two from low to high.
func PowerOfTwo(n, low, high int64) bool { return low <= n && n <= high && n&(n-1) == 0 }

// CeilDiv divides and rounds up.
func CeilDiv(n, divisor int64) int64 { return (n + divisor - 1) / divisor }

// Findings receive what a format's reader learns.
type Findings struct {
	// Type may be made more exact than the signature's.
	Type  string
	Label string
	// Free takes the free ranges, in bytes and in ascending order. They count
	// only if the reader then returns no error.
	Free func(offset, length int64)
}

// Inspector reads one format. It returns nil if the volume may lend, and it
// looks for a sleeping system even on a volume that it refuses.
type Inspector func(*Device, *Findings) error
