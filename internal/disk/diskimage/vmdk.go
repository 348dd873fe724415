package diskimage

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/transpart/transpart/internal/base/partlist"
)

// The structures follow VMware's Virtual Disk Format 5.0.
const (
	sparseMagic   = "KDMV"
	maxDescriptor = 1 << 20

	mergeVMDK = "merge the disk into one file with `vmware-vdiskmanager -r` or `VBoxManage clonemedium`"
)

// sparseHeader counts in sectors.
type sparseHeader struct {
	_                                [12]byte
	Capacity, GrainSize              int64
	DescriptorOffset, DescriptorSize int64
	_                                [20]byte
	OverHead                         int64
}

// descriptor is the text that says what a VMDK consists of.
type descriptor struct {
	// external says that the disk's data is in other files.
	external bool
	// parentCID, parentUUID and parentHint are empty for a disk without a parent.
	parentCID, parentUUID, parentHint string
	cid, encoding                     string
	encrypted                         bool
	extents                           []extent
}

type extent struct {
	access, kind, name string
	sectors, offset    int64
}

var extentLine = regexp.MustCompile(`^(RW|RDONLY|NOACCESS)\s+(\d+)\s+(\w+)(?:\s+"(.*)"(?:\s+(\d+))?)?`)

func readText(file io.ReaderAt, offset, length int64) []byte {
	text := make([]byte, min(max(length, 0), maxDescriptor))
	n, _ := file.ReadAt(text, offset)
	text, _, _ = bytes.Cut(text[:n], []byte{0})
	return text
}

func readDescriptor(file io.ReaderAt, offset, length int64) (d descriptor) {
	for line := range strings.Lines(string(readText(file, offset, length))) {
		if m := extentLine.FindStringSubmatch(strings.TrimSpace(line)); m != nil {
			e := extent{access: m[1], kind: m[3], name: m[4]}
			e.sectors, _ = strconv.ParseInt(m[2], 10, 64)
			e.offset, _ = strconv.ParseInt(m[5], 10, 64)
			d.extents = append(d.extents, e)
		}
		key, value, _ := strings.Cut(line, "=")
		switch value = strings.Trim(value, "\" \t\r\n"); strings.ToLower(strings.TrimSpace(key)) {
		case "cid":
			d.cid = canonicalCID(value)
		case "parentcid":
			if d.parentCID = canonicalCID(value); d.parentCID == "ffffffff" {
				d.parentCID = ""
			}
		case "parentfilenamehint":
			d.parentHint = value
		case "ddb.uuid.parent": // VirtualBox's only record of a parent
			d.parentUUID = strings.Trim(value, "0- ")
		case "encoding":
			d.encoding = value
		case "encryption.keysafe":
			d.encrypted = true
		}
	}
	return d
}

func canonicalCID(text string) string {
	return cmp.Or(strings.TrimLeft(strings.ToLower(text), "0"), "0")
}

// checkNoParent is for a disk in which QEMU has found no parent, and would read zeros in its place.
func (d descriptor) checkNoParent() error {
	if d.parentCID != "" || d.parentUUID != "" || d.parentHint != "" {
		return dependsOn(d.parentHint, mergeVMDK)
	}
	return nil
}

func checkVMDK(path string, file io.ReaderAt, admit func(name string) (string, error)) (d descriptor, err error) {
	if hasMagic(file, 0, sparseMagic) {
		var h sparseHeader
		if readAt(file, 0, binary.LittleEndian, &h) != nil || !hasByte(file, h.OverHead*512-1) {
			return d, errCutOff
		}
		d = readDescriptor(file, h.DescriptorOffset*512, h.DescriptorSize*512)
		d.external = h.Capacity == 0
	} else {
		d = readDescriptor(file, 0, maxDescriptor)
		d.external = true
	}
	names := d.parentHint
	for _, e := range d.extents {
		if d.external {
			names += e.name
		}
	}
	switch {
	case d.external && len(d.extents) == 0 && hasMagic(file, 0, "#"):
		return d, errors.New("its descriptor names no file of data, so it may be cut off; copy it again")
	case len(d.extents) == 0, !d.external && len(d.extents) > 1:
		descriptor, _ := descriptorOf(path)
		return d, pieceError(descriptor)
	case d.encrypted:
		return d, errors.New("it is encrypted; remove the encryption in VMware's settings of the machine")
	case !utf8.ValidString(names) && !d.external:
		return d, fmt.Errorf("it names its parent in the encoding %s, not in UTF-8; %s", d.legacyEncoding(), mergeVMDK)
	case !utf8.ValidString(names):
		return d, fmt.Errorf("its descriptor names files in the encoding %s, not in UTF-8; convert it in its folder with `iconv -f %[1]s -t utf-8 %s > converted.vmdk`, and import that",
			d.legacyEncoding(), strconv.Quote(filepath.Base(path)))
	}
	for i := 0; d.external && i < len(d.extents) && err == nil; i++ {
		err = d.extents[i].check(admit)
	}
	return d, err
}

func hasByte(file io.ReaderAt, offset int64) bool {
	n, _ := file.ReadAt(make([]byte, 1), max(offset, 0))
	return n == 1
}

func (d descriptor) legacyEncoding() string {
	if strings.EqualFold(d.encoding, "UTF-8") {
		d.encoding = ""
	}
	return cmp.Or(d.encoding, "windows-1252")
}

// check refuses the extents that QEMU leaves out, which moves all that follows
// them, and a flat one that is too short, which it fills up with zeros.
func (e extent) check(admit func(name string) (string, error)) error {
	flat := e.kind == "FLAT" || e.kind == "VMFS"
	if e.access != "RW" || e.name == "" || !flat && !slices.Contains([]string{"SPARSE", "VMFSSPARSE", "SESPARSE"}, e.kind) {
		return fmt.Errorf("it has an extent of the kind %s %s, which QEMU leaves out; %s", e.access, e.kind, mergeVMDK)
	}
	path, err := admit(e.name)
	if err != nil {
		return err
	}
	if info, err := os.Stat(path); flat && err == nil && info.Mode().IsRegular() && info.Size() < (e.offset+e.sectors)*512 {
		return fmt.Errorf("its piece %s is cut off; copy it again", e.name)
	}
	return nil
}

func pieceError(descriptor string) error {
	if descriptor == "" {
		descriptor = "the small .vmdk without a number that came with it"
	}
	return fmt.Errorf("it is only one piece of a split VMDK; keep all pieces in one folder, and import their descriptor, %s", descriptor)
}

// descriptorOf looks beside a file for the descriptor that has it as an extent.
func descriptorOf(path string) (found string, extents int) {
	entries, _ := os.ReadDir(filepath.Dir(path))
	for _, entry := range entries {
		if info, err := entry.Info(); err != nil || bySuffix(entry.Name()) != VMDK || !info.Mode().IsRegular() || info.Size() > maxDescriptor {
			continue
		}
		text, _ := os.ReadFile(filepath.Join(filepath.Dir(path), entry.Name()))
		d := readDescriptor(bytes.NewReader(text), 0, int64(len(text)))
		if slices.ContainsFunc(d.extents, func(e extent) bool { return e.name == filepath.Base(path) }) {
			return entry.Name(), len(d.extents)
		}
	}
	return "", 0
}

// checkNoFlatPiece refuses a piece without a header. The only piece of a disk is that disk.
func checkNoFlatPiece(in input) error {
	if in.alone || bySuffix(in.name) != VMDK || identify(in.file, in.size).format != Raw {
		return nil
	}
	if descriptor, extents := descriptorOf(in.path); extents > 1 || extents == 1 && !partlist.StartsVolume(in.file, 0) {
		return fmt.Errorf("cannot read %s: %w", in.label, pieceError(descriptor))
	}
	return nil
}

// streamEnd returns where the markers of a compressed VMDK end.
func streamEnd(file io.ReaderAt) int64 {
	var h sparseHeader
	if !hasMagic(file, 0, sparseMagic) || readAt(file, 0, binary.LittleEndian, &h) != nil {
		return 0
	}
	var marker struct {
		Value      int64
		Size, Type uint32
	}
	offset := h.OverHead * 512
	for readAt(file, offset, binary.LittleEndian, &marker) == nil {
		switch {
		case marker.Size > 0 && int64(marker.Size) <= 2*h.GrainSize*512 && marker.Value >= 0 && marker.Value < h.Capacity:
			offset += (12 + int64(marker.Size) + 511) &^ 511
		case marker.Size == 0 && marker.Type >= 1 && marker.Type <= 3 && marker.Value >= 0 && marker.Value < h.Capacity:
			offset += (1 + marker.Value) * 512
		default:
			return offset
		}
	}
	return offset
}

// namesADraft reports whether an earlier release exported the file, and left the number of a file descriptor as its name.
func (d descriptor) namesADraft() bool {
	return !d.external && len(d.extents) == 1 && strings.Trim(d.extents[0].name, "0123456789") == ""
}

var sparseExtentName = regexp.MustCompile(`(?m)^(RW \d+ SPARSE )".*"`)

// nameExtent makes a VMDK of one file name itself. QEMU does not read that
// name, and writes the one that the draft was reached by, but others go by it.
func nameExtent(path, name string) error {
	if strings.ContainsAny(name, "\"\r\n") || !utf8.ValidString(name) {
		return errors.New("a VMDK holds its own name, which must be UTF-8 without a quotation mark or a line end: choose another")
	}
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	var h sparseHeader
	if err := readAt(file, 0, binary.LittleEndian, &h); err != nil {
		return err
	}
	offset, room := h.DescriptorOffset*512, h.DescriptorSize*512
	old := readText(file, offset, room)
	text := sparseExtentName.ReplaceAll(old, []byte(`$1"`+strings.ReplaceAll(name, "$", "$$")+`"`))
	if readDescriptor(file, offset, room).encoding == "" {
		text = bytes.Replace(text, []byte("\nversion=1\n"), []byte("\nversion=1\nencoding=\"UTF-8\"\n"), 1)
	}
	if int64(len(text)) > room {
		return errors.New("its descriptor has no room for its name: choose a shorter one")
	}
	_, err = file.WriteAt(append(text, make([]byte, max(0, len(old)-len(text)))...), offset)
	return err
}
