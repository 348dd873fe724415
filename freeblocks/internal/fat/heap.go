// Package fat reads FAT12, FAT16, FAT32 and exFAT. Names follow Microsoft's
// specifications of the two formats.
package fat

import (
	"encoding/binary"
	"errors"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

var le = binary.LittleEndian

const (
	firstCluster = 2
	entrySize    = 32
	// pageSize is a multiple of three, so that no 12-bit entry straddles two pages.
	pageSize    = 48 << 10
	cachedPages = 256
)

// heap is the clusters of a volume, and the table that chains them.
type heap struct {
	dev                 *volume.Device
	origin, clusterSize int64
	clusters            int64

	tableOffset int64
	bits        int64 // of an entry as stored
	// bad marks a bad cluster. The values above it end a chain.
	bad   int64
	pages [cachedPages]page
}

type page struct {
	offset int64
	data   []byte
}

// tableSize is the part of a table that has clusters behind it.
func (h *heap) tableSize() int64 { return volume.CeilDiv((firstCluster+h.clusters)*h.bits, 8) }

// entry returns a cluster's entry in the first table.
func (h *heap) entry(cluster int64) (int64, error) {
	at := cluster * h.bits / 8
	p, start := &h.pages[at/pageSize%cachedPages], at-at%pageSize
	if p.data == nil || p.offset != start {
		data, err := h.dev.Read(h.tableOffset+start, min(pageSize, h.tableSize()-start))
		if err != nil {
			return 0, err
		}
		*p = page{start, data}
	}
	raw, mask := p.data[at-start:], h.bad|0xF
	switch {
	case h.bits == 32:
		return int64(le.Uint32(raw)) & mask, nil
	case h.bits == 12 && cluster%2 == 1:
		return int64(le.Uint16(raw) >> 4), nil
	}
	return int64(le.Uint16(raw)) & mask, nil
}

func (h *heap) holds(cluster int64) bool {
	return firstCluster <= cluster && cluster < firstCluster+h.clusters
}

// file is where a file or folder is stored.
type file struct {
	first int64 // 0 if it has no clusters
	// size is 0 for a folder whose chain alone says how long it is.
	size int64
	// contiguous is set for an exFAT file that has no chain.
	contiguous bool
}

var errEnough = errors.New("the rest of the file is not needed")

// eachRun visits a file's clusters, counted from the start of the heap, and
// fails unless they cover its size.
func (h *heap) eachRun(f file, visit func(start, count int64) error) error {
	if f.size < 0 || f.size > h.clusters*h.clusterSize || f.first != 0 && !h.holds(f.first) {
		return volume.Damaged("a file lies outside the volume")
	}
	missing := volume.CeilDiv(f.size, h.clusterSize)
	if f.contiguous && f.first != 0 {
		if missing = max(missing, 1); !h.holds(f.first + missing - 1) {
			return volume.Damaged("a file lies outside the volume")
		}
		return visit(f.first-firstCluster, missing)
	}
	var seen volume.Set
	for start, cluster := f.first, f.first; h.holds(cluster); {
		next, err := h.entry(cluster)
		if err != nil {
			return err
		}
		if next <= h.bad && !h.holds(next) {
			return volume.Damaged("cluster %d is in a file but marked free or bad", cluster)
		}
		if count := cluster + 1 - start; next != cluster+1 || !h.holds(next) {
			if h.holds(next) && !seen.Add(start, count) {
				return volume.Damaged("the chain through cluster %d loops", cluster)
			}
			if err := visit(start-firstCluster, count); err != nil {
				return err
			}
			start, missing = next, missing-count
		}
		cluster = next
	}
	if missing > 0 {
		return volume.Damaged("a file has fewer clusters than its size needs")
	}
	return nil
}

// read visits a file's bytes in pieces that hold whole directory entries. The
// visitor may stop it with errEnough.
func (h *heap) read(f file, visit func([]byte) error) error {
	left := f.size
	if left == 0 {
		left = h.clusters * h.clusterSize
	}
	var buffer []byte
	err := h.eachRun(f, func(start, count int64) error {
		for at, end := start*h.clusterSize, (start+count)*h.clusterSize; at < end && left > 0; {
			length := min(pageSize, end-at, left)
			if int64(len(buffer)) < length {
				buffer = make([]byte, length)
			}
			if err := h.dev.Fill(buffer[:length], h.origin+at); err != nil {
				return err
			}
			if err := visit(buffer[:length]); err != nil {
				return err
			}
			at, left = at+length, left-length
		}
		return nil
	})
	if errors.Is(err, errEnough) {
		return nil
	}
	return err
}
