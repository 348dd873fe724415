package diskimage

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// header is what an image says of itself that QEMU does not report.
type header struct {
	footer     *vhdFooter // of a VHD
	descriptor descriptor // of a VMDK
}

// readHeader refuses the images that QEMU would read wrongly, or refuse without
// a reason. admit finds another file that the image names.
func readHeader(path, driver string, admit func(name string) (string, error)) (h header, err error) {
	file, size, err := openSized(path)
	if err != nil {
		return h, err
	}
	defer file.Close()
	if driver == "" {
		driver = identify(file, unknownSize).format.driver()
	}
	switch driver {
	case VHD.driver():
		h.footer, err = checkVHD(file, size)
	case VHDX.driver():
		err = checkVHDX(file)
	case VDI.driver():
		err = checkVDI(file)
	case VMDK.driver():
		h.descriptor, err = checkVMDK(path, file, admit)
	}
	return h, err
}

func readAt[T any](r io.ReaderAt, offset int64, order binary.ByteOrder, into *T) error {
	if offset < 0 {
		return io.ErrUnexpectedEOF
	}
	return binary.Read(io.NewSectionReader(r, offset, int64(binary.Size(into))), order, into)
}

// dependsOn is the error for an image that holds only the changes to another.
func dependsOn(parent, remedy string) error {
	if parent != "" {
		parent = fmt.Sprintf(" %q", parent)
	}
	return fmt.Errorf("it is a snapshot (a differencing disk), which holds only the changes to its parent%s; %s, and import the result", parent, remedy)
}

const mergeVirtualBox = "merge the two with `VBoxManage clonemedium`"

// vdiHeader is that of version 1.1, after VirtualBox's VDICore.h.
type vdiHeader struct {
	_                                     [76]byte
	Type                                  uint32
	_                                     [300]byte
	BlockExtra                            uint32
	_                                     [8]byte
	Create, Modify, Linkage, ParentModify [16]byte
}

func checkVDI(file io.ReaderAt) error {
	const undo, diff = 3, 4
	var h vdiHeader
	switch err := readAt(file, 0, binary.LittleEndian, &h); {
	case err != nil:
		return errCutOff
	case !hasMagic(file, 64, "\x7f\x10\xda\xbe"):
		return errors.New("it has no VDI header; leave out --format")
	case h.Type == undo, h.Type == diff, h.Linkage != [16]byte{}, h.ParentModify != [16]byte{}:
		return dependsOn("", mergeVirtualBox)
	case h.BlockExtra != 0:
		return errors.New("its blocks have headers, which QEMU takes for data; copy it with `VBoxManage clonemedium`, and import the result")
	}
	return nil
}
