// Package store keeps parcels as compressed, encrypted, content-addressed
// chunks, in a folder, on a stick or behind a URL.
//
// A parcel is a numbered series of versions, and a version names its disk and
// memory as trees of chunk hashes. Readers need only a [Store]; changing a
// parcel takes its [Writer]. The format, with what holds after a crash, is in
// docs/store-format.md.
package store

import (
	"encoding/hex"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Hash identifies a chunk by its content. The zero value is the chunk of zeros.
type Hash [32]byte

// IsZero reports whether h stands for zeros, which are never stored.
func (h Hash) IsZero() bool { return h == Hash{} }

func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// MarshalText gives the hash in hexadecimal.
func (h Hash) MarshalText() ([]byte, error) { return []byte(h.String()), nil }

// UnmarshalText reads what MarshalText gives.
func (h *Hash) UnmarshalText(text []byte) error {
	if len(text) != hex.EncodedLen(len(h)) {
		return fmt.Errorf("a hash has 64 digits, not %d", len(text))
	}
	_, err := hex.Decode(h[:], text)
	return err
}

// Image is a run of bytes, kept as a tree of chunk maps. With a zero Root it is
// all zeros. Its last chunk is padded with zeros.
type Image struct {
	Size int64 `json:"size"`
	Root Hash  `json:"root,omitzero"`
}

// Change gives the chunk at one position of an image a new content.
type Change struct {
	Chunk int64
	Hash  Hash
}

// Ref names a version of a parcel. Version 0 is the latest.
type Ref struct {
	Name    string `json:"name"`
	Version int    `json:"version"`
}

// ParseRef reads NAME or NAME@N.
func ParseRef(text string) (Ref, error) {
	name, number, numbered := strings.Cut(text, "@")
	if err := CheckName(name); err != nil {
		return Ref{}, err
	}
	if !numbered {
		return Ref{Name: name}, nil
	}
	version, err := strconv.Atoi(number)
	if err != nil || version < 1 {
		return Ref{}, fmt.Errorf("%q does not name a version: they are counted from 1, as in %s@1", text, name)
	}
	return Ref{name, version}, nil
}

func (r Ref) String() string {
	if r.Version == 0 {
		return r.Name
	}
	return fmt.Sprintf("%s@%d", r.Name, r.Version)
}

const maxNameBytes = 200

var nameSpelling = regexp.MustCompile(`^[\pL\pN_]([\pL\pM\pN_.+ -]*[\pL\pM\pN_.+-])?$`)

// CheckName says why name cannot be a parcel's, or returns nil.
func CheckName(name string) error {
	if len(name) > maxNameBytes || !nameSpelling.MatchString(name) {
		return fmt.Errorf("%q cannot name a parcel: start with a letter or digit, go on with those, spaces or . _ + -, and keep within %d bytes", name, maxNameBytes)
	}
	return nil
}

// Firmware is what a guest boots with.
type Firmware string

// The kinds of firmware.
const (
	BIOS Firmware = "bios"
	UEFI Firmware = "uefi"
)

// Machine is a guest's hardware.
type Machine struct {
	Memory   int64    `json:"memory"`
	CPUs     int      `json:"cpus"`
	Firmware Firmware `json:"firmware"`
	// SATA gives the guest a disk and a network card that need no virtio drivers.
	SATA bool `json:"sata,omitempty"`
	// Type and CPU are QEMU's machine type and CPU model. The first run pins them.
	Type string `json:"type,omitempty"`
	CPU  string `json:"cpu,omitempty"`
}

// Suspended is what a guest needs, besides its disk, to go on where it stopped.
type Suspended struct {
	Memory      Image  `json:"memory"`
	Devices     Image  `json:"devices"`
	Accelerator string `json:"accelerator"`
	QEMU        string `json:"qemu"`
	// Machine is the hardware that the memory runs on. The state's own is for the next boot.
	Machine Machine `json:"machine,omitzero"`
}

// State is a parcel at one instant.
type State struct {
	Machine Machine `json:"machine"`
	Disk    Image   `json:"disk"`
	// Variables are those of the UEFI firmware.
	Variables Image      `json:"variables,omitzero"`
	Suspended *Suspended `json:"suspended,omitempty"`
}

// Equal reports whether both states have the same settings and content.
func (s State) Equal(other State) bool {
	if s.Suspended != nil && other.Suspended != nil && *s.Suspended == *other.Suspended {
		other.Suspended = s.Suspended
	}
	return s == other
}

// images lists the state's images, each kind at a fixed position.
func (s State) images() [4]Image {
	if s.Suspended == nil {
		return [4]Image{s.Disk, s.Variables}
	}
	return [4]Image{s.Disk, s.Variables, s.Suspended.Memory, s.Suspended.Devices}
}

// detached returns a copy that shares no memory with s.
func (s State) detached() State {
	if s.Suspended != nil {
		s.Suspended = new(*s.Suspended)
	}
	return s
}

// Cause says how a version came about.
type Cause string

// The causes.
const (
	Imported   Cause = "imported"
	Created    Cause = "created"
	Cloned     Cause = "cloned"
	Suspend    Cause = "suspended"
	PoweredOff Cause = "powered-off"
	Detached   Cause = "detached"
	Recovered  Cause = "recovered" // the last checkpoint of a session that did not end
	RolledBack Cause = "rolled-back"
	Resized    Cause = "resized"
	Changed    Cause = "changed" // its settings
	Migrated   Cause = "migrated"
)

// Version is a saved state of a parcel.
type Version struct {
	Name   string    `json:"name"`
	Number int       `json:"version"`
	Time   time.Time `json:"time"`
	Cause  Cause     `json:"cause"`
	Note   string    `json:"note,omitempty"`
	// Parent is the version that the parcel was derived from. It may since
	// have been removed.
	Parent *Ref `json:"parent,omitempty"`
	State
}

// Ref returns the reference to exactly this version.
func (v Version) Ref() Ref { return Ref{v.Name, v.Number} }

// Progress is told how much of a long job is done, in bytes. Calls come one at a time.
type Progress func(done, total int64)

func (p Progress) report(done, total int64) {
	if p != nil {
		p(done, total)
	}
}
