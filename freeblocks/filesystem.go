package freeblocks

import (
	"cmp"
	"encoding/binary"
	"hash/maphash"
	"slices"
	"strings"

	"github.com/transpart/transpart/freeblocks/internal/ext"
	"github.com/transpart/transpart/freeblocks/internal/fat"
	"github.com/transpart/transpart/freeblocks/internal/ntfsfree"
	"github.com/transpart/transpart/freeblocks/internal/parttable"
	"github.com/transpart/transpart/freeblocks/internal/signature"
	"github.com/transpart/transpart/freeblocks/internal/swap"
	"github.com/transpart/transpart/freeblocks/internal/volume"
	"github.com/transpart/transpart/freeblocks/internal/xfs"
)

var inspectors = map[string]volume.Inspector{
	signature.Ext:   ext.Inspect,
	signature.NTFS:  ntfsfree.Inspect,
	signature.FAT:   fat.Inspect,
	signature.ExFAT: fat.InspectExFAT,
	signature.XFS:   xfs.Inspect,
	signature.Swap:  swap.Inspect,
}

// vendorLabels give away recovery and boot partitions whose type says only that they hold data.
var vendorLabels = []string{
	"RECOVERY", "SYSTEM RESERVED", "SYSTEM_DRV", "WINRE", "WINRE_DRV", "WINRETOOLS", "WINDOWS RE TOOLS",
	"HP_RECOVERY", "HP_TOOLS", "LENOVO_RECOVERY", "LENOVO_PART", "DELLSUPPORT", "DELLUTILITY", "PQSERVICE", "SAMSUNG_REC",
}

var errMirrorsDiffer = volume.Refuse(volume.Inconsistent, "The disks of this RAID1 mirror do not hold the same files. Ask the PC's owner to check the array.")

// inspect judges a filesystem or a swap area. Each half of a mirror is read in
// full, since a write goes to all of them and each must have it free.
func (s *scanner) inspect(at site, format signature.Format, inspector volume.Inspector) finding {
	result := finding{site: at, kind: format.Type, notLinux: format.NotLinux}
	keep := largest{options: s.options}
	seed := maphash.MakeSeed()
	var first uint64
	for copy := range at.layout.Copies() {
		runs := freeRuns{size: at.layout.Size()}
		runs.digest.SetSeed(seed)
		if copy == 0 && at.barred == nil {
			runs.emit = func(offset, length int64) { at.layout.Map(offset, length, keep.offer) }
		}
		found := volume.Findings{Type: format.Type, Free: runs.add}
		d := s.device(at, copy)
		err := guard(func() error { return inspector(d, &found) })
		runs.flush()
		err = volume.Gravest(d.Failure, err, runs.err)
		if copy == 0 {
			result.kind, result.label, result.free, first = found.Type, found.Label, runs.total, runs.digest.Sum64()
		} else if err == nil && runs.digest.Sum64() != first {
			err = errMirrorsDiffer
		}
		result.refusal = volume.Gravest(result.refusal, err)
	}
	if result.notLinux && at.partition != 0 && slices.Contains(vendorLabels, strings.ToUpper(result.label)) {
		result.refusal = cmp.Or(result.refusal, parttable.ErrVendor)
	}
	result.candidates = keep.kept
	return result
}

// guard turns a reader's panic into a refusal, so that a disk that nobody
// foresaw cannot stop the scan.
func guard(read func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = volume.Refuse(volume.Unsupported, "TransPart failed while reading this volume (%v). Use another volume, and report this as a bug.", cause)
		}
	}()
	return read()
}

// freeRuns joins the ranges from a reader into whole runs, and checks them
// once more against the volume's bounds.
type freeRuns struct {
	size       int64
	emit       func(offset, length int64)
	start, end int64
	total      int64
	digest     maphash.Hash
	err        error
}

func (r *freeRuns) add(offset, length int64) {
	if offset < r.end || length <= 0 || length > r.size-offset {
		r.err = volume.Damaged("its free space overlaps itself or leaves the volume")
		return
	}
	if offset > r.end {
		r.flush()
		r.start = offset
	}
	r.end = offset + length
}

func (r *freeRuns) flush() {
	if r.start == r.end {
		return
	}
	var record [16]byte
	binary.LittleEndian.PutUint64(record[:], uint64(r.start))
	binary.LittleEndian.PutUint64(record[8:], uint64(r.end))
	_, _ = r.digest.Write(record[:]) // never fails
	r.total += r.end - r.start
	if r.emit != nil {
		r.emit(r.start, r.end-r.start)
	}
	r.start = r.end
}
