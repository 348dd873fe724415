package luks

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// hdrDisk is the start of cryptsetup's struct luks2_hdr_disk.
type hdrDisk struct {
	Magic       [6]byte
	Version     uint16
	HdrSize     int64
	Seqid       uint64
	Label       [48]byte
	ChecksumAlg [32]byte
	Salt        [64]byte
	UUID        [40]byte
	Subsystem   [48]byte
	HdrOffset   int64
	_           [184]byte
	Csum        [64]byte
}

const (
	secondMagic            = "SKUL\xba\xbe"
	binarySize, csumOffset = 4096, 448
	minHeader, maxHeader   = 16 << 10, 4 << 20
	maxSlots               = 32
)

// metadata is the JSON that follows the binary header.
type metadata struct {
	Keyslots map[string]slot            `json:"keyslots"`
	Digests  map[string]digest          `json:"digests"`
	Segments map[string]json.RawMessage `json:"segments"`
	Config   struct {
		KeyslotsSize int64    `json:"keyslots_size,string"`
		Flags        []string `json:"flags"`
		Requirements struct {
			Mandatory []string `json:"mandatory"`
		} `json:"requirements"`
	} `json:"config"`
}

// segment has every field that is understood. Integrity and Opal add others.
type segment struct {
	Type       string   `json:"type"`
	Offset     int64    `json:"offset,string"`
	Size       string   `json:"size"`
	IVTweak    uint64   `json:"iv_tweak,string"`
	Encryption string   `json:"encryption"`
	SectorSize int64    `json:"sector_size"`
	Flags      []string `json:"flags"`
}

// harmlessFlags only tune dm-crypt.
var harmlessFlags = []string{"allow-discards", "same-cpu-crypt", "submit-from-crypt-cpus", "no-journal", "no-read-workqueue", "no-write-workqueue", "high_priority"}

var errMalformed = volume.Damaged("its LUKS header is malformed")

// headerCopy is one of the two headers, with a good checksum.
type headerCopy struct {
	hdrDisk
	text []byte
}

// readVersion2 reads the header that cryptsetup would use, and doubts it unless both agree.
func readVersion2(d *volume.Device) (*header, error) {
	first, firstErr := readCopy(d, 0, magic)
	var second *headerCopy
	var secondErr error
	for at := int64(minHeader); at <= maxHeader && second == nil; at *= 2 {
		if first == nil || at == first.HdrSize {
			second, secondErr = readCopy(d, at, secondMagic)
		}
	}
	newest, doubt := cmp.Or(first, second), cmp.Or(firstErr, secondErr)
	if newest == nil {
		return nil, doubt
	}
	if doubt == nil && (first.Seqid != second.Seqid || first.UUID != second.UUID || !bytes.Equal(first.text, second.text)) {
		if doubt = volume.Damaged("its two LUKS headers differ"); second.Seqid > first.Seqid {
			newest = second
		}
	}
	h, err := parseMetadata(newest.text, newest.HdrSize)
	if err != nil {
		return nil, err
	}
	h.doubt = cmp.Or(doubt, h.doubt)
	return h, nil
}

func readCopy(d *volume.Device, offset int64, magic string) (*headerCopy, error) {
	raw, err := d.Read(offset, binarySize)
	if err != nil {
		return nil, err
	}
	h := volume.Decode[hdrDisk](raw, be)
	if string(h.Magic[:]) != magic || h.Version != 2 || h.HdrOffset != offset ||
		!volume.PowerOfTwo(h.HdrSize, minHeader, maxHeader) || offset != 0 && offset != h.HdrSize {
		return nil, volume.Damaged("one of its LUKS headers is missing")
	}
	newHash, err := hashNamed(volume.Text(h.ChecksumAlg[:]))
	if err != nil {
		return nil, err
	}
	if raw, err = d.Read(offset, h.HdrSize); err != nil {
		return nil, err
	}
	clear(raw[csumOffset:][:len(h.Csum)])
	sum := newHash()
	sum.Write(raw)
	if !bytes.HasPrefix(h.Csum[:], sum.Sum(nil)) {
		return nil, volume.Damaged("one of its LUKS headers fails its checksum")
	}
	text, _, _ := bytes.Cut(raw[binarySize:], []byte{0})
	return &headerCopy{h, text}, nil
}

func parseMetadata(text []byte, headerSize int64) (*header, error) {
	const maxKeyslotsSize = 128 << 20
	var m metadata
	if json.Unmarshal(text, &m) != nil || len(m.Keyslots) > maxSlots || m.Config.KeyslotsSize < 0 || m.Config.KeyslotsSize > maxKeyslotsSize {
		return nil, errMalformed
	}
	h, err := m.onlySegment()
	if err != nil {
		return nil, err
	}
	h.records, h.recordsEnd = sha256.Sum256(text), 2*headerSize+m.Config.KeyslotsSize
	for _, flag := range m.Config.Flags {
		if !slices.Contains(harmlessFlags, flag) {
			h.doubt = volume.NotUnderstood("the LUKS flag %.40q", flag)
		}
	}
	// Other digests are of keys that open no data.
	checks := slices.DeleteFunc(slices.Collect(maps.Values(m.Digests)), func(d digest) bool { return !slices.Contains(d.Segments, "0") })
	if len(checks) != 1 {
		return nil, errMalformed
	}
	for _, name := range slices.Sorted(maps.Keys(m.Keyslots)) {
		s := m.Keyslots[name]
		switch {
		case s.Type != "luks2":
			return nil, volume.NotUnderstood("a LUKS key slot of the type %.40q", s.Type)
		case s.Area.Offset < 2*headerSize || s.Area.Size < 0 || s.Area.Size > h.recordsEnd-s.Area.Offset:
			return nil, volume.Damaged("a LUKS key slot lies outside the room for keys")
		case slices.Contains(checks[0].Keyslots, name):
			s.check = checks[0]
			h.slots = append(h.slots, s)
		}
	}
	return h, nil
}

// onlySegment refuses all but one run of data under one key.
func (m metadata) onlySegment() (*header, error) {
	if required := strings.Join(m.Config.Requirements.Mandatory, ", "); len(m.Config.Requirements.Mandatory) > 0 {
		if strings.Contains(required, "reencrypt") {
			return nil, volume.Refuse(volume.Encrypted, "The LUKS encryption of this volume is being changed. Ask the PC's owner to let that finish, or use another volume.")
		}
		return nil, volume.NotUnderstood("the LUKS feature %.40q", required)
	}
	if len(m.Segments) != 1 || m.Segments["0"] == nil {
		return nil, volume.NotUnderstood("LUKS with several segments")
	}
	var s segment
	decoder := json.NewDecoder(bytes.NewReader(m.Segments["0"]))
	decoder.DisallowUnknownFields()
	if decoder.Decode(&s) != nil || s.Type != "crypt" || len(s.Flags) > 0 {
		return nil, volume.NotUnderstood("LUKS with integrity checks, encryption by the drive or another special segment")
	}
	h := &header{offset: s.Offset, size: toTheEnd, sectorSize: s.SectorSize, firstTweak: s.IVTweak, cipher: s.Encryption}
	if s.Size != "dynamic" {
		var err error
		if h.size, err = strconv.ParseInt(s.Size, 10, 64); err != nil || h.size <= 0 {
			return nil, errMalformed
		}
	}
	return h, nil
}
