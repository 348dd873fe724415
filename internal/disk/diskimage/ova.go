package diskimage

import (
	"bytes"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"encoding/xml"
	"fmt"
	"hash"
	"io"
	"path"
	"regexp"
	"strings"
)

// ova is what the description and the manifest of an OVA say, after DMTF's
// DSP0243. A tar archive has no checksum of its own, so the manifest is the only one.
type ova struct {
	described bool
	manifest  string
	hashes    map[string]hash.Hash
}

type envelope struct {
	Files []struct {
		ID   string `xml:"id,attr"`
		Href string `xml:"href,attr"`
	} `xml:"References>File"`
	Disks []struct {
		FileRef   string `xml:"fileRef,attr"`
		ParentRef string `xml:"parentRef,attr"`
	} `xml:"DiskSection>Disk"`
}

// note takes in a member of the archive other than the disk.
func (o *ova) note(name string, content io.Reader) error {
	const maxText = 4 << 20
	if kind := suffixOf(name); kind != "ovf" && kind != "mf" || strings.HasPrefix(path.Base(name), "._") {
		return nil
	}
	text, err := io.ReadAll(io.LimitReader(content, maxText))
	if o.described = true; err != nil || suffixOf(name) == "mf" {
		o.manifest = string(text)
		return err
	}
	var e envelope
	decoder := xml.NewDecoder(bytes.NewReader(text))
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	_ = decoder.Decode(&e) // the disk itself is checked too, so a description only has to tell what it can
	var disks []string
	for _, disk := range e.Disks {
		if disk.ParentRef != "" {
			return unsuitable("has a disk that holds only the changes to a parent: import it into a hypervisor, and export it from there without snapshots")
		}
		for _, file := range e.Files {
			if file.ID == disk.FileRef {
				disks = append(disks, file.Href)
			}
		}
	}
	if len(disks) > 1 {
		return severalDisks(disks...)
	}
	return nil
}

// hashing reads the disk. The manifest, and so the kind of hash, may come only after it.
func (o *ova) hashing(disk io.Reader) io.Reader {
	o.hashes = map[string]hash.Hash{}
	for kind, h := range map[string]hash.Hash{"SHA1": sha1.New(), "SHA256": sha256.New(), "SHA512": sha512.New()} {
		if o.described && (o.manifest == "" || strings.Contains(o.manifest, kind)) {
			o.hashes[kind], disk = h, io.TeeReader(disk, h)
		}
	}
	return disk
}

var manifestLine = regexp.MustCompile(`(?m)^(SHA\d+) ?\((.*)\) ?= ?([[:xdigit:]]+)`)

// verify reports whether the manifest vouches for the disk, and fails if it does the opposite.
func (o *ova) verify(disk string) (vouched bool, err error) {
	for _, line := range manifestLine.FindAllStringSubmatch(o.manifest, -1) {
		if h := o.hashes[line[1]]; h != nil && path.Base(line[2]) == path.Base(disk) {
			if vouched = strings.EqualFold(hex.EncodeToString(h.Sum(nil)), line[3]); !vouched {
				return false, fmt.Errorf("%q does not have the %s that the manifest gives", disk, line[1])
			}
		}
	}
	return vouched, nil
}
