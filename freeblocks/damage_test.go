package freeblocks

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/transpart/transpart/freeblocks/internal/signature"
	"github.com/transpart/transpart/freeblocks/internal/volume"
	"github.com/transpart/transpart/internal/testenv"
)

func TestOneDamagedByteLendsNothingNew(t *testing.T) { damageBytes(t, 500) }

func TestLongEveryDamagedByteLendsNothingNew(t *testing.T) {
	testenv.Long(t)
	damageBytes(t, 1<<30)
}

// damageBytes changes bytes of the metadata one at a time, in formats with no
// checksums. It takes two faults to free a block, so what was kept must stay kept.
func damageBytes(t *testing.T, most int) {
	for name, c := range map[string]struct {
		kind  string
		image image
	}{
		"ext3":  {signature.Ext, ownersExt(t, "ext3")},
		"ext4":  {signature.Ext, ownersExt(t, "ext4 -O ^metadata_csum,^uninit_bg,^resize_inode,meta_bg")},
		"ntfs":  {signature.NTFS, ownersNTFS(t)},
		"fat12": {signature.FAT, ownersFAT(t, mib, "-F 12 -f 1")},
		"fat16": {signature.FAT, ownersFAT(t, 4*mib, "-F 16")},
		"fat32": {signature.FAT, ownersFAT(t, 34*mib, "-F 32")},
		"exfat": {signature.ExFAT, ownersExFAT(t)},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSpecimen(t, c.image)
			inspect := func(free func(offset, length int64)) error {
				s.read = 0
				return inspectors[c.kind](volume.NewDevice(t.Context(), s, s.size), &volume.Findings{Free: free})
			}
			var free volume.Set
			must(t, inspect(func(offset, length int64) { free.Add(offset/fuzzSector, length/fuzzSector) }))
			targets := slices.Sorted(maps.Keys(s.noting))
			s.noting = nil
			random := rand.New(rand.NewPCG(1, 2))
			order := random.Perm(len(targets) * fuzzSector)
			for _, n := range order[:min(most, len(order))] {
				sector := targets[n/fuzzSector]
				at, value := sector*fuzzSector+int64(n%fuzzSector), s.sectors[sector][n%fuzzSector]^1<<random.IntN(8)
				s.changes = map[int64]byte{at: value}
				var gained int64
				err := inspect(func(offset, length int64) {
					gained += length
					for _, count := range free.Within(offset/fuzzSector, length/fuzzSector) {
						gained -= count * fuzzSector
					}
				})
				if err == nil && gained > 0 {
					t.Errorf("with %#x at byte %#x, %d more bytes are lent", value, at, gained)
				}
			}
		})
	}
}
