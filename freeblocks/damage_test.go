package freeblocks

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/transpart/transpart/freeblocks/internal/signature"
	"github.com/transpart/transpart/freeblocks/internal/volume"
	"github.com/transpart/transpart/internal/testing/testenv"
)

func TestOneDamagedByteLendsNothingNew(t *testing.T) {
	damageEachByte(t, signature.FAT, ownersFAT(t, mib, "-F 12 -f 1"))
	damageEachByte(t, signature.ExFAT, ownersExFAT(t))
}

func TestLongOneDamagedByteLendsNothingNew(t *testing.T) {
	testenv.Long(t)
	damageEachByte(t, signature.FAT, ownersFAT(t, 4*mib, "-F 16"))
	damageEachByte(t, signature.FAT, ownersFAT(t, 34*mib, "-F 32"))
	damageEachByte(t, signature.Ext, ownersExt(t, "ext3"))
	damageEachByte(t, signature.Ext, ownersExt(t, "ext4 -O ^metadata_csum,^uninit_bg,^resize_inode,meta_bg"))
	damageEachByte(t, signature.NTFS, ownersNTFS(t))
}

// damageEachByte flips a bit in each byte of the metadata in turn. Even with no
// checksums it takes two faults to free a block, so what was kept must stay kept.
func damageEachByte(t *testing.T, kind string, i image) {
	s := newSpecimen(t, i)
	inspect := func(free func(offset, length int64)) error {
		s.read = 0
		return inspectors[kind](volume.NewDevice(t.Context(), s, s.size), &volume.Findings{Free: free})
	}
	var free volume.Set
	must(t, inspect(func(offset, length int64) { free.Add(offset/fuzzSector, length/fuzzSector) }))
	targets, random := slices.Sorted(maps.Keys(s.noting)), rand.New(rand.NewPCG(1, 2))
	s.noting = nil
	for _, sector := range targets {
		for n, original := range s.sectors[sector] {
			at, value := sector*fuzzSector+int64(n), original^1<<random.IntN(8)
			s.changes = map[int64]byte{at: value}
			var gained int64
			err := inspect(func(offset, length int64) {
				gained += length
				for _, count := range free.Within(offset/fuzzSector, length/fuzzSector) {
					gained -= count * fuzzSector
				}
			})
			if err == nil && gained > 0 {
				t.Errorf("%s with %#x at byte %#x lends %d more bytes", kind, value, at, gained)
			}
		}
	}
	t.Logf("%s: damaged %d bytes", kind, len(targets)*fuzzSector)
}
