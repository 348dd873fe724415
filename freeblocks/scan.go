package freeblocks

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode"

	"github.com/transpart/transpart/freeblocks/internal/placement"
	"github.com/transpart/transpart/freeblocks/internal/signature"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// Scan judges every volume on the disks, which are one host. Trouble with a
// disk is a verdict: Scan fails only on bad arguments or when ctx ends.
func Scan(ctx context.Context, disks []Disk, options Options) (Report, error) {
	if err := validate(disks, options); err != nil {
		return Report{}, err
	}
	options.MinExtent = max(cmp.Or(options.MinExtent, DefaultMinExtent), Alignment)
	options.MaxExtents = cmp.Or(options.MaxExtents, DefaultMaxExtents)
	s := &scanner{ctx: ctx, disks: disks, options: options}
	for _, disk := range disks {
		s.largest += maxStretch * disk.Size
	}
	for i, disk := range disks {
		at := site{layout: placement.Disk(i, disk.Data, disk.Size), disk: i, whole: true, sectorSize: int64(disk.SectorSize)}
		if disk.Unavailable != "" {
			at.barred = volume.Refuse(volume.InUse, "%s", disk.Unavailable)
		}
		s.examine(at)
	}
	s.assembleAll()
	s.inspectShadowed()
	veto := s.veto()
	if err := ctx.Err(); err != nil {
		return Report{}, err
	}
	s.settle(veto)
	return s.report(veto), nil
}

func validate(disks []Disk, options Options) error {
	if options.MinExtent < 0 || options.MaxExtents < NoLimit || options.Want < 0 || options.KeyMemory < 0 {
		return errors.New("the limits of a scan cannot be negative")
	}
	for i, disk := range disks {
		switch {
		case disk.Data == nil || disk.Size < 0:
			return fmt.Errorf("disk %q has no data", disk.Name)
		case disk.Size > math.MaxInt64/maxStretch/int64(len(disks)):
			return fmt.Errorf("disk %q cannot have %d bytes", disk.Name, disk.Size)
		case disk.SectorSize != 0 && !volume.PowerOfTwo(int64(disk.SectorSize), 512, 64<<10):
			return fmt.Errorf("disk %q cannot have sectors of %d bytes", disk.Name, disk.SectorSize)
		case slices.ContainsFunc(disks[:i], func(other Disk) bool { return other.Name == disk.Name }):
			return fmt.Errorf("disk %q is given twice", disk.Name)
		}
	}
	return nil
}

// settle applies the rules that look at the whole host.
func (s *scanner) settle(veto error) {
	s.refuseOverlaps()
	doubt := s.doubtAboutSwap()
	for i := range s.findings {
		f := &s.findings[i]
		f.refusal = volume.Gravest(f.site.barred, f.refusal)
		if f.refusal == nil || volume.ReasonOf(f.refusal) == volume.Hibernated {
			f.refusal = cmp.Or(veto, f.refusal)
		}
		if f.refusal == nil && f.kind == signature.Swap {
			f.refusal = doubt
		}
	}
	slices.SortStableFunc(s.findings, func(a, b finding) int {
		return cmp.Or(cmp.Compare(a.site.disk, b.site.disk), cmp.Compare(a.site.partition, b.site.partition))
	})
}

var errShared = volume.Refuse(volume.Ambiguous, "This volume shares part of the disk with another. Ask the PC's owner to back up the disk and check how it is divided.")

// refuseOverlaps is the last line of defence: whatever tables and metadata
// say, a byte that two volumes hold is lent by neither.
func (s *scanner) refuseOverlaps() {
	var all []candidate
	for i, f := range s.findings {
		eachSpan(f.site.layout, func(p placement.Piece) { all = append(all, candidate{p, i}) })
	}
	slices.SortFunc(all, inDiskOrder)
	var farthest candidate
	for _, c := range all {
		if c.Disk == farthest.Disk && c.Offset < farthest.Offset+farthest.Length {
			for _, i := range []int{c.volume, farthest.volume} {
				s.findings[i].site.barred = cmp.Or(s.findings[i].site.barred, s.findings[i].refusal, errShared)
			}
			if c.Offset+c.Length <= farthest.Offset+farthest.Length {
				continue
			}
		}
		farthest = c
	}
}

// doubtAboutSwap returns why no swap may lend, if a volume could hide a
// sleeping Linux. The swap that such a system uses looks unused.
func (s *scanner) doubtAboutSwap() error {
	for _, f := range s.findings {
		if f.refusal == nil || f.notLinux || f.site.notLinux && f.kind == "unknown" {
			continue
		}
		reason := volume.ReasonOf(f.refusal)
		if reason == volume.Unclean {
			return volume.Refuse(reason, "The Linux volume on %s was not shut down properly, so a sleeping system may be using this swap space. Start Linux, shut it down fully, and boot the stick then.", s.describe(f))
		}
		return volume.Refuse(reason, "The volume on %s could not be checked, so a sleeping Linux may be using this swap space. Use another volume or PC.", s.describe(f))
	}
	if s.unlisted != nil {
		return volume.Refuse(volume.ReasonOf(s.unlisted.refusal), "The partition table of %s is in doubt, so a sleeping Linux that it hides may be using this swap space. Use another volume or PC.", s.describe(*s.unlisted))
	}
	return nil
}

func (s *scanner) report(veto error) Report {
	disks := s.disks
	report := Report{Volumes: []Volume{}, Extents: []Extent{}}
	if veto != nil {
		report.Veto = &Veto{Reason: Hibernated, Message: veto.Error()}
	}
	var candidates []candidate
	for i, f := range s.findings {
		v := Volume{
			Disk: disks[f.site.disk].Name, Partition: f.site.partition, Name: printable(f.site.name), Type: f.kind,
			Label: printable(f.label), Size: f.site.layout.Size(), Spans: spans(f.site.layout, disks),
			Encryption: f.site.encryption, Locked: isLocked(f.refusal),
		}
		if f.refusal != nil {
			v.Verdict, v.Reason, v.Message = Refuse, Reason(volume.ReasonOf(f.refusal)), printable(f.refusal.Error())
		} else {
			v.Verdict, v.FreeBytes = Lend, f.free
			candidates = slices.Grow(candidates, len(f.candidates))
			for _, c := range f.candidates {
				candidates = append(candidates, candidate{c.Piece, i})
			}
		}
		report.Volumes = append(report.Volumes, v)
	}
	report.add(choose(candidates, disks, s.options), disks)
	return report
}

func (report *Report) add(chosen []candidate, disks []Disk) {
	report.Extents = slices.Grow(report.Extents, len(chosen))
	for _, c := range chosen {
		extent := Extent{Disk: disks[c.Disk].Name, Offset: c.Offset, Length: c.Length}
		for _, mirror := range c.Mirrors {
			extent.Mirrors = append(extent.Mirrors, Mirror{disks[mirror.Disk].Name, mirror.Offset})
		}
		report.Extents = append(report.Extents, extent)
		report.Volumes[c.volume].LentBytes += c.Length
		report.TotalBytes += c.Length
	}
}

// eachSpan visits every range of a disk that a layout occupies, with mirrors as ranges of their own.
func eachSpan(l placement.Layout, visit func(placement.Piece)) {
	l.Map(0, l.Size(), func(p placement.Piece) {
		for _, place := range append([]placement.Place{p.Place}, p.Mirrors...) {
			visit(placement.Piece{Place: place, Length: p.Length})
		}
	})
}

func spans(l placement.Layout, disks []Disk) (all []Span) {
	eachSpan(l, func(p placement.Piece) { all = append(all, Span{disks[p.Disk].Name, p.Offset, p.Length}) })
	return all
}

// printable keeps a name from a stranger's disk from steering a terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsGraphic(r) {
			return unicode.ReplacementChar
		}
		return r
	}, text)
}
