package freeblocks

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"runtime/metrics"
	"slices"
	"testing"

	"github.com/transpart/transpart/freeblocks/internal/signature"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// The fuzz targets damage real volumes. An input is a list of changes to the
// bytes that a scan of the undamaged volume reads, since a whole image is too
// large for the fuzzer to work on.

const fuzzSector = 512

// specimen is the sectors of an image that are not zero.
type specimen struct {
	size    int64
	sectors map[int64][]byte
	numbers []int64 // of the sectors, in order
	// targets are the sectors that a scan reads.
	targets []int64
	// changes are the bytes that differ in this run, and read counts its work.
	changes map[int64]byte
	read    int64
	noting  map[int64]bool
}

func newSpecimen(t testing.TB, i image) *specimen {
	s := &specimen{size: i.size(t), sectors: map[int64][]byte{}, noting: map[int64]bool{}}
	for at := int64(0); at < s.size; at += mib {
		for n, sector := range slices.Collect(slices.Chunk(i.read(t, at, int(min(mib, s.size-at))), fuzzSector)) {
			if !volume.IsZero(sector) {
				s.sectors[at/fuzzSector+int64(n)] = bytes.Clone(sector)
			}
		}
	}
	s.numbers = slices.Sorted(maps.Keys(s.sectors))
	return s
}

func (s *specimen) ReadAt(buffer []byte, offset int64) (int, error) {
	end := offset + int64(len(buffer))
	if s.read += int64(len(buffer)) + fuzzSector; s.read > 64*s.size || offset < 0 || end > s.size {
		// Scan turns a panic into a refusal that scanDisks does not accept.
		panic("a read outside the disk, or reads without end")
	}
	clear(buffer)
	first, _ := slices.BinarySearch(s.numbers, offset/fuzzSector)
	for _, n := range s.numbers[first:] {
		if n*fuzzSector >= end {
			break
		}
		sector := s.sectors[n]
		copy(buffer[max(0, n*fuzzSector-offset):], sector[max(0, offset-n*fuzzSector):])
		if s.noting != nil && !bytes.Contains(sector, filler(16)) && bytes.Count(sector, []byte{0xFF}) < fuzzSector {
			s.noting[n] = true
		}
	}
	for at, value := range s.changes {
		if offset <= at && at < end {
			buffer[at-offset] = value
		}
	}
	return len(buffer), nil
}

// damage takes five bytes for each change: a sector, an offset in it, and a value.
func (s *specimen) damage(input []byte) {
	s.changes, s.read = map[int64]byte{}, 0
	for ; len(input) >= 5 && len(s.changes) < 64; input = input[5:] {
		// Low numbers favour the first sectors, where the superblocks are.
		sector := s.targets[int(le.Uint16(input)>>(input[3]>>4))%len(s.targets)]
		s.changes[sector*fuzzSector+int64(le.Uint16(input[2:])%fuzzSector)] = input[4]
	}
}

// fuzz calls scan on damaged copies of the images, one host for each list.
func fuzz(f *testing.F, scan func(testing.TB, []*specimen) (lends bool), hosts ...[]image) {
	specimens := make([][]*specimen, len(hosts))
	for n, images := range hosts {
		for _, i := range images {
			specimens[n] = append(specimens[n], newSpecimen(f, i))
		}
		if !scan(f, specimens[n]) {
			f.Fatalf("host %d lends nothing even undamaged", n)
		}
		for _, s := range specimens[n] {
			s.targets, s.noting = slices.Sorted(maps.Keys(s.noting)), nil
		}
	}
	random := rand.NewChaCha8([32]byte{})
	for n := range 100 {
		input := make([]byte, 5*(1+n%8))
		_, _ = random.Read(input) // never fails
		f.Add(uint8(n), input)
	}
	f.Fuzz(func(t *testing.T, choice uint8, input []byte) {
		host := specimens[int(choice)%len(specimens)]
		for n, s := range host {
			if s.damage(nil); n == int(choice)/len(specimens)%len(host) {
				s.damage(input)
			}
		}
		before := allocated()
		scan(t, host)
		if used := allocated() - before; used > 128*mib {
			t.Errorf("allocated %d bytes", used)
		}
	})
}

func allocated() uint64 {
	sample := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

// fuzzReader calls one format's reader, with nothing between it and a panic.
func fuzzReader(f *testing.F, kind string, images ...image) {
	var hosts [][]image
	for _, i := range images {
		hosts = append(hosts, []image{i})
	}
	fuzz(f, func(t testing.TB, host []*specimen) bool {
		runs := freeRuns{size: host[0].size}
		err := inspectors[kind](volume.NewDevice(t.Context(), host[0], host[0].size), &volume.Findings{Free: runs.add})
		if runs.err != nil || err != nil && volume.ReasonOf(err) == "" {
			t.Fatalf("a free run is outside the volume (%v), or an error is no refusal (%v)", runs.err, err)
		}
		return err == nil || volume.ReasonOf(err) == volume.Unclean
	}, hosts...)
}

func scanSpecimens(t testing.TB, host []*specimen) bool {
	var disks []Disk
	for n, s := range host {
		disks = append(disks, Disk{Name: string(rune('a' + n)), Data: s, Size: s.size})
	}
	return scanDisks(t, everything, disks...).TotalBytes > 0
}

// Volumes without checksums let the damage reach the code behind them.
func FuzzExt(f *testing.F) {
	const plain = "ext4 -O ^metadata_csum,^uninit_bg,"
	journalled := ownersExt(f, plain+"64bit")
	journalled.feed(f, "debugfs -w -f -", "journal_open\njournal_write -b 2,3 "+string(journalled)+"\njournal_close")
	fuzzReader(f, signature.Ext, ownersExt(f, "ext3"), ownersExt(f, "ext4 -O orphan_file"), journalled,
		ownersExt(f, plain+"inline_data,meta_bg,^resize_inode"), ownersExt(f, plain+"bigalloc -C 4096"))
}

func FuzzNTFS(f *testing.F) {
	i := ownersNTFS(f)
	all(copyingIn("hiberfil.sys", hiberfil("wake")), logging(restartPage{5, 1, true}, restartPage{6, 1, true}))(f, i)
	fuzzReader(f, signature.NTFS, i)
}

func FuzzFAT(f *testing.F) {
	fuzzReader(f, signature.FAT, ownersFAT(f, mib, "-F 12"), ownersFAT(f, 4*mib, "-F 16"), ownersFAT(f, 34*mib, "-F 32"))
}

func FuzzExFAT(f *testing.F) { fuzzReader(f, signature.ExFAT, ownersExFAT(f)) }

func FuzzSwap(f *testing.F) { fuzzReader(f, signature.Swap, smallSwap(f)) }

func FuzzXFS(f *testing.F) {
	current := format(f, 300*mib, mkxfs+"-m rmapbt=1")
	current.mounted(f, string(kernel), func(folder string) { complicate(f, folder) })
	fuzzReader(f, signature.XFS, xfsWithFiles(f, "-m crc=0", filler(8*kib)), current)
}

// FuzzScan covers the signatures, partition tables, arrays and volume groups together.
func FuzzScan(f *testing.F) {
	first, second := ownersLVM(f)
	data := contentsOf(f, smallExt(f, memberData))
	fuzz(f, scanSpecimens, []image{chainedMBR(f)}, []image{twoPartGPT(f)}, []image{first, second},
		[]image{healthy(1, 0).member(f, data), healthy(1, 1).member(f, data)})
}
