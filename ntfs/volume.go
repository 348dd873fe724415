// Package ntfs reads an NTFS volume as far as is needed to tell which clusters
// are free: its state, its bitmap, the runs of every file, and the first bytes
// of a file. It never writes, and it checks every field that it follows.
package ntfs

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"unicode/utf16"
)

var le = binary.LittleEndian

// CorruptError says how a volume's records contradict each other. Errors of
// the underlying reader are returned as they are.
type CorruptError struct{ Detail string }

func (e *CorruptError) Error() string { return "corrupt NTFS volume: " + e.Detail }

func corrupt(detail string, args ...any) error { return &CorruptError{fmt.Sprintf(detail, args...)} }

// ErrTruncated means that a volume is larger than what holds it.
var ErrTruncated = errors.New("the NTFS volume is truncated")

// The records of the system files.
const (
	mftRecord       = 0
	logRecord       = 2
	volumeRecord    = 3
	rootRecord      = 5
	bitmapRecord    = 6
	systemRecords   = 12 // these are always in use
	firstUserRecord = 24
)

type bootSector struct {
	Jump                 [3]byte
	OEMID                [8]byte
	BytesPerSector       uint16
	SectorsPerCluster    uint8
	_                    [26]byte
	NumberOfSectors      int64 // 0x28
	MFTLCN               int64
	MFTMirrLCN           int64
	ClustersPerMFTRecord int8 // 0x40
}

// Volume is an open NTFS volume.
type Volume struct {
	data        io.ReaderAt
	size        int64
	clusterSize int64
	clusters    int64
	recordSize  int64
	mirror      int64 // the cluster of $MFTMirr
	mft         *stream
}

// Open reads the boot sector and the map of the MFT from size bytes of data.
// A volume that passes their end can still be opened, if those two are there.
func Open(data io.ReaderAt, size int64) (*Volume, error) {
	const maxClusterSize, maxRecordSize = 2 << 20, 64 << 10
	v := &Volume{data: data, size: size}
	sector := make([]byte, fixupStride)
	if err := v.read(sector, 0); err != nil {
		return nil, err
	}
	var boot bootSector
	if _, err := binary.Decode(sector, le, &boot); err != nil {
		return nil, err
	}
	sectorSize, perCluster := int64(boot.BytesPerSector), int64(boot.SectorsPerCluster)
	if perCluster > 128 {
		perCluster = 1 << min(256-perCluster, 32)
	}
	v.clusterSize, v.mirror = sectorSize*perCluster, boot.MFTMirrLCN
	if v.recordSize = int64(boot.ClustersPerMFTRecord) * v.clusterSize; boot.ClustersPerMFTRecord < 0 {
		v.recordSize = 1 << min(-int(boot.ClustersPerMFTRecord), 32)
	}
	if string(boot.OEMID[:]) != "NTFS    " || !powerOfTwo(sectorSize, 256, 4096) || !powerOfTwo(v.clusterSize, sectorSize, maxClusterSize) ||
		!powerOfTwo(v.recordSize, fixupStride, maxRecordSize) || boot.NumberOfSectors <= 0 || boot.NumberOfSectors > math.MaxInt64/4/sectorSize {
		return nil, corrupt("the boot sector's sizes are impossible")
	}
	v.clusters = boot.NumberOfSectors / perCluster
	if boot.MFTLCN <= 0 || boot.MFTLCN >= v.clusters || v.mirror <= 0 || v.mirror >= v.clusters {
		return nil, corrupt("the MFT lies outside the volume")
	}
	if err := v.loadMFT(boot.MFTLCN); err != nil {
		return nil, err
	}
	return v, nil
}

// loadMFT maps the MFT. The records that continue the map of a fragmented MFT
// are found through the part of the map that is known so far.
func (v *Volume) loadMFT(cluster int64) error {
	first := record{mftRecord, make([]byte, v.recordSize)}
	if err := v.read(first.raw, cluster*v.clusterSize); err != nil {
		return err
	}
	if err := first.repair(); err != nil {
		return err
	}
	v.mft = &stream{volume: v}
	if err := v.loadStream(v.mft, first, typeData, ""); err != nil {
		return err
	}
	if len(v.mft.runs) == 0 || v.mft.runs[0].Cluster != cluster || v.mft.initialized < systemRecords*v.recordSize {
		return corrupt("the MFT does not describe itself")
	}
	if v.mft.initialized > v.size {
		return ErrTruncated
	}
	return nil
}

func (v *Volume) read(buffer []byte, offset int64) error {
	if offset > v.size-int64(len(buffer)) {
		return ErrTruncated
	}
	_, err := io.ReadFull(io.NewSectionReader(v.data, offset, int64(len(buffer))), buffer)
	return err
}

// ClusterSize returns the size of a cluster in bytes. Cluster 0 starts the volume.
func (v *Volume) ClusterSize() int64 { return v.clusterSize }

// Clusters returns the number of clusters. The backup boot sector lies past them.
func (v *Volume) Clusters() int64 { return v.clusters }

// Bitmap returns $Bitmap, where bit n%8 of byte n/8 is set if cluster n is in
// use. It fails if any part is sparse or uninitialised, which would read as free.
func (v *Volume) Bitmap() (*io.SectionReader, error) {
	s, err := v.openStream(bitmapRecord, typeData, "")
	if err != nil {
		return nil, err
	}
	length := (v.clusters + 7) / 8
	if !s.solid(length) {
		return nil, corrupt("part of $Bitmap is not stored")
	}
	return io.NewSectionReader(s, 0, length), nil
}

// Info is what $Volume holds.
type Info struct {
	Label        string
	Major, Minor uint8
	// Flags are 0 or 0x80 on a volume that needs no check or repair.
	Flags uint16
}

// Info reads $Volume.
func (v *Volume) Info() (Info, error) {
	s, err := v.openStream(volumeRecord, typeVolumeInformation, "")
	if err != nil {
		return Info{}, err
	}
	if len(s.resident) < 12 {
		return Info{}, corrupt("$Volume has no flags")
	}
	info := Info{Major: s.resident[8], Minor: s.resident[9], Flags: le.Uint16(s.resident[10:])}
	if name, err := v.openStream(volumeRecord, typeVolumeName, ""); err == nil {
		info.Label = decodeName(name.resident)
	}
	return info, nil
}

// HasShadowCopies reports whether a volume has a catalog of shadow copies.
// These keep data in clusters that the bitmap calls free.
func HasShadowCopies(data io.ReaderAt) (bool, error) {
	const headerOffset, catalogField = 0x1E00, 0x30
	const identifier = "\x6b\x87\x08\x38\x76\xc1\x48\x4e\xb7\xae\x04\x04\x6e\x6c\xc7\x52"
	header := make([]byte, catalogField+8)
	if _, err := io.ReadFull(io.NewSectionReader(data, headerOffset, int64(len(header))), header); err != nil {
		return false, err
	}
	return bytes.HasPrefix(header, []byte(identifier)) && le.Uint64(header[catalogField:]) != 0, nil
}

func decodeName(raw []byte) string {
	units := make([]uint16, len(raw)/2)
	for i := range units {
		units[i] = le.Uint16(raw[2*i:])
	}
	return string(utf16.Decode(units))
}

func powerOfTwo(n, low, high int64) bool { return low <= n && n <= high && n&(n-1) == 0 }
