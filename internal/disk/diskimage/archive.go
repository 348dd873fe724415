package diskimage

import (
	"archive/tar"
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/klauspost/compress/zip"

	"github.com/transpart/transpart/internal/base/partlist"
)

// isDisk tells an archive's disk from the descriptions, licences and CDs beside it.
func isDisk(name string, size int64, head []byte) bool {
	content := identify(bytes.NewReader(head), unknownSize)
	switch {
	case strings.HasPrefix(path.Base(name), "._"): // macOS puts one beside each file
		return false
	case NamedImage(name), content.format != Raw && content.format != "":
		return true
	case slices.Contains([]string{"iso", "nvram", "fd", "flp", "vmem", "sav"}, suffixOf(name)):
		return false
	}
	return content.format == Raw && size%512 == 0 && (size >= 1<<20 || partlist.StartsVolume(bytes.NewReader(head), 0))
}

const errNoDisk = unsuitable("is an archive without a disk image: unpack it and import the right file")

func severalDisks(names ...string) error {
	const shown = 4
	list := fmt.Sprintf("%q", names[:min(len(names), shown)])
	return unsuitable(fmt.Sprintf("holds several disks or pieces of one, such as %s, and a parcel has one disk: unpack it, and import the file that you want", list[1:len(list)-1]))
}

// openZip returns the archive's one disk, and its name.
func openZip(file io.ReaderAt, size int64) (io.Reader, string, error) {
	archive, err := zip.NewReader(file, size)
	if err != nil && !errors.Is(err, zip.ErrInsecurePath) { // no name is used as a path
		return nil, "", err
	}
	files := slices.DeleteFunc(archive.File, func(f *zip.File) bool { return !f.Mode().IsRegular() })
	var disk *zip.File
	var names []string
	for _, f := range files {
		if len(files) == 1 && f.UncompressedSize64%512 == 0 || isDisk(f.Name, int64(f.UncompressedSize64), zipHead(f)) {
			disk, names = f, append(names, f.Name)
		}
	}
	const encrypted = 1
	switch {
	case disk == nil:
		return nil, "", errNoDisk
	case len(names) > 1:
		return nil, "", severalDisks(names...)
	case disk.Flags&encrypted != 0:
		return nil, "", unsuitable("is encrypted: unpack it with `unzip -p FILE | transpart import NAME -`")
	case disk.Method != zip.Store && disk.Method != zip.Deflate:
		return nil, "", unsuitable(fmt.Sprintf("is compressed with zip's method %d, not with deflate: unpack it with `unzip -p FILE | transpart import NAME -`, or with 7-Zip", disk.Method))
	}
	content, err := disk.Open()
	return content, disk.Name, err
}

func zipHead(f *zip.File) []byte {
	content, err := f.Open()
	if err != nil {
		return nil
	}
	defer content.Close()
	head, _ := io.ReadAll(io.LimitReader(content, headSize))
	return head
}

// tarDisk reads the one disk of a tar archive or an OVA, and checks the rest of the archive at its end.
type tarDisk struct {
	source  *countingReader
	archive *tar.Reader
	ova     ova
	name    string
	content io.Reader
	end     error
}

type countingReader struct {
	io.Reader
	count int64
}

func (c *countingReader) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	c.count += int64(n)
	return n, err
}

// openTar returns the archive's one disk, and its name.
func openTar(r io.Reader) (io.Reader, string, error) {
	t := &tarDisk{source: &countingReader{Reader: r}}
	t.archive = tar.NewReader(t.source)
	name, content, err := t.nextDisk()
	if errors.Is(err, io.EOF) {
		err = errNoDisk
	}
	t.name, t.content = name, t.ova.hashing(content)
	return t, name, err
}

// errNoEnd is the end of an archive that lacks its two blocks of zeros.
var errNoEnd = errors.New("the archive has no end mark")

func (t *tarDisk) nextDisk() (name string, content io.Reader, err error) {
	for {
		before := t.source.count
		member, err := t.archive.Next()
		if err == io.EOF && t.source.count-before < 2*512 {
			return "", nil, errNoEnd
		} else if err != nil && !errors.Is(err, tar.ErrInsecurePath) {
			return "", nil, err
		}
		r := bufio.NewReaderSize(t.archive, headSize)
		head, err := r.Peek(headSize)
		if err != nil && err != io.EOF {
			return "", nil, err
		}
		if member.Size > 0 && isDisk(member.Name, member.Size, head) {
			return member.Name, r, nil
		}
		if err := t.ova.note(member.Name, r); err != nil {
			return "", nil, err
		}
		if _, err := io.Copy(io.Discard, r); err != nil {
			return "", nil, err
		}
	}
}

func (t *tarDisk) Read(p []byte) (int, error) {
	if t.end != nil {
		return 0, t.end
	}
	n, err := t.content.Read(p)
	if errors.Is(err, io.EOF) {
		err = t.finish()
	}
	t.end = err
	return n, err
}

// finish returns io.EOF if all is well.
func (t *tarDisk) finish() error {
	second, _, end := t.nextDisk()
	if end == nil {
		return severalDisks(t.name, second)
	}
	vouched, err := t.ova.verify(t.name)
	switch {
	case err != nil:
		return err
	case errors.Is(end, errNoEnd) && vouched: // some exporters write no end mark
	case !errors.Is(end, io.EOF):
		return end
	}
	// A compression around the archive has its checksum at the very end.
	for rest := make([]byte, 64<<10); ; {
		if n, err := fill(t.source, rest); !allZeros(rest[:n]) {
			return errors.New("there is data after the end of the archive")
		} else if err != nil {
			return err
		}
	}
}
