package freeblocks

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/transpart/transpart/freeblocks/internal/lvm"
	"github.com/transpart/transpart/freeblocks/internal/md"
	"github.com/transpart/transpart/freeblocks/internal/parttable"
	"github.com/transpart/transpart/freeblocks/internal/placement"
	"github.com/transpart/transpart/freeblocks/internal/signature"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// site is a place that may hold a volume.
type site struct {
	layout    placement.Layout
	disk      int
	partition int
	name      string
	// encryption is the type of the unlocked volume that the site is in.
	encryption string
	// barred, if set, is why nothing here may lend. It is still searched for sleep.
	barred error
	// hidden marks a second reading of bytes that have their verdict already.
	// It is always barred, and is left out of the report.
	hidden bool
	// notLinux is set where the partition's type rules out a Linux filesystem.
	notLinux bool
	// whole is set on disks and arrays, where a partition table belongs.
	whole, array bool
	sectorSize   int64
	depth        int
}

// finding is the verdict on a site.
type finding struct {
	site       site
	kind       string
	label      string
	refusal    error
	notLinux   bool
	free       int64
	candidates []candidate
}

// scanner gathers the findings of one host.
type scanner struct {
	ctx      context.Context
	disks    []Disk
	options  Options
	findings []finding
	// sleepers are the findings that veto the host, hidden ones included.
	sleepers []finding
	examined int
	// unlisted is a partition table that may have left a volume out.
	unlisted *finding
	// largest bounds a volume whose size only metadata vouches for.
	largest int64

	arrayMembers waiting[md.Member]
	physicals    waiting[lvm.Physical]
	shadowed     []shadowed
}

const (
	// maxDepth allows LVM on a partitioned array on partitions, and more.
	maxDepth = 6
	// maxSites ends a scan of tables that multiply by pointing into each other.
	maxSites = 1 << 14
	// maxStretch is how much larger than the disks a volume is taken to be when
	// part of it is missing. Readers size their records by their volume.
	maxStretch = 64
)

var (
	errUnknown = volume.Refuse(volume.Unsupported, "This volume is empty, or holds nothing that TransPart recognises. Use another volume.")
	errEmpty   = volume.Refuse(volume.Unsupported, "This disk has no partitions, and space outside partitions is never borrowed. Use another disk.")
	errNested  = volume.NotUnderstood("a partition table of its own, as a virtual machine's disk does")
	errTooDeep = volume.NotUnderstood("too many volumes inside each other")
)

func (s *scanner) device(at site, copy int) *volume.Device {
	return volume.NewDevice(s.ctx, placement.Reader{Layout: at.layout, Copy: copy}, at.layout.Size())
}

func (s *scanner) record(f finding) {
	if volume.ReasonOf(f.refusal) == volume.Hibernated {
		s.sleepers = append(s.sleepers, f)
	}
	if !f.site.hidden {
		s.findings = append(s.findings, f)
	}
}

// hide returns the site for a search that can only find a sleeping system.
func (at site) hide(refusal error) site {
	at.barred, at.hidden = refusal, true
	return at
}

// contents is everything that a site seems to hold.
type contents struct {
	formats []signature.Format
	table   *parttable.Table
	arrays  []md.Superblock
}

func (c contents) types() []string {
	var types []string
	for range c.arrays {
		types = append(types, typeMD)
	}
	for _, format := range c.formats {
		types = append(types, format.Type)
	}
	if c.table != nil {
		types = append(types, c.table.Type)
	}
	return types
}

func (c contents) sameAs(other contents) bool {
	samePlace := func(a, b parttable.Partition) bool { return a.Offset == b.Offset && a.Size == b.Size }
	return slices.Equal(c.types(), other.types()) && (c.table == nil || slices.EqualFunc(c.table.Partitions, other.table.Partitions, samePlace))
}

func (s *scanner) identify(at site, copy int) (c contents, err error) {
	err = guard(func() error {
		d := s.device(at, copy)
		var formatErr, tableErr, arrayErr error
		c.formats, formatErr = signature.Find(d)
		c.table, tableErr = parttable.Read(d, at.sectorSize, func(p parttable.Partition) bool {
			// An unreadable partition gets its refusal when it is examined.
			formats, _ := signature.Find(s.device(at.within(p), copy))
			return len(formats) > 0
		})
		c.formats = slices.DeleteFunc(c.formats, func(f signature.Format) bool { return s.onlyInPartitions(f, at, copy, c.table) })
		c.arrays, arrayErr = s.findMembership(at, copy, c)
		return cmp.Or(formatErr, tableErr, arrayErr)
	})
	return c, err
}

// onlyInPartitions reports whether the marks of a format are its partitions'
// own, as when the end of the last one is where a whole disk's would be.
func (s *scanner) onlyInPartitions(format signature.Format, at site, copy int, table *parttable.Table) bool {
	if table == nil {
		return false
	}
	var filled []signature.Range
	for _, p := range table.Partitions {
		if p.Offset > 0 && format.Fills(s.device(at.within(p), copy)) {
			filled = append(filled, signature.Range{Offset: p.Offset, Length: p.Size})
		}
	}
	return len(filled) > 0 && !format.ShowsOutside(s.device(at, copy), filled)
}

// examine gives a verdict on whatever is at a site.
func (s *scanner) examine(at site) {
	if s.examined++; at.depth > maxDepth || s.examined > maxSites {
		s.record(finding{site: at, kind: "unknown", refusal: errTooDeep})
		return
	}
	if at.layout.Size() > s.largest {
		at.layout = placement.Slice(at.layout, 0, s.largest)
	}
	c, err := s.identify(at, 0)
	for copy := 1; copy < at.layout.Copies() && err == nil; copy++ {
		var other contents
		if other, err = s.identify(at, copy); err == nil && !c.sameAs(other) {
			err = errMirrorsDiffer
		}
	}
	if verdict := c.refuse(at, err); verdict.refusal != nil {
		s.refuseAfterSearch(verdict, func() { s.open(at.hide(verdict.refusal), c) })
		return
	}
	s.open(at, c)
}

// refuseAfterSearch records a refusal, after a search for sleep in what the site might be.
func (s *scanner) refuseAfterSearch(verdict finding, search func()) {
	before := len(s.sleepers)
	search()
	slept := len(s.sleepers) > before
	if s.record(verdict); slept && !verdict.site.hidden {
		s.findings[len(s.findings)-1].refusal = s.sleepers[before].refusal
	}
}

// refuse returns a finding with no refusal if the site holds exactly one thing that can be read.
func (c contents) refuse(at site, readErr error) finding {
	types := c.types()
	f := finding{site: at, kind: "unknown", refusal: readErr}
	if len(types) > 0 {
		f.kind = types[0]
	}
	for _, format := range c.formats {
		if format.Wraps {
			f.kind, f.notLinux, f.refusal = format.Type, format.NotLinux, format.Refusal
			return f
		}
	}
	switch {
	case readErr != nil:
	case len(types) == 0 && at.whole && at.array:
		f.kind, f.refusal = typeMD, errEmptyArray
	case len(types) == 0:
		f.refusal = errUnknown
	case len(c.arrays) > 1:
		f.refusal = errTwoArrays
	case len(c.arrays) == 1 && (c.arrays[0].AtEnd || len(types) == 1):
		// With the superblock at the end, the other signatures are the array's contents.
	case len(types) > 1:
		f.refusal = volume.Refuse(volume.Ambiguous, "This volume bears the marks of several formats (%s), and it is not certain which is in use. Ask the PC's owner to look at it with wipefs, or use another volume.", strings.Join(types, ", "))
	case c.table == nil && openers[f.kind] != nil:
	case c.table == nil:
		f.notLinux, f.refusal = c.formats[0].NotLinux, c.formats[0].Refusal
	case !at.whole:
		f.refusal = errNested
	case len(c.table.Partitions) == 0:
		f.refusal, f.notLinux = cmp.Or(c.table.Refusal, errEmpty), c.table.Refusal == nil
	}
	return f
}

// open reads each of the contents.
func (s *scanner) open(at site, c contents) {
	for _, superblock := range c.arrays {
		formatted := len(c.formats) > 0 || c.table != nil
		s.arrayMembers.add(md.Member{Superblock: superblock, Device: at.layout, Formatted: formatted}, at)
	}
	// A member with a damaged superblock is in no array, so it is searched here.
	if len(c.arrays) > 0 && !at.hidden {
		if c.arrays[0].Valid() {
			return
		}
		at = at.hide(errUnknown)
	}
	for _, format := range c.formats {
		switch {
		case format.Type == signature.LVM:
			s.addPhysical(at)
		case openers[format.Type] != nil:
			s.unlock(at, format)
		case format.Refusal == nil && !s.postpone(at, format):
			s.record(s.inspect(at, format, inspectors[format.Type]))
		}
	}
	if c.table == nil {
		return
	}
	if !at.hidden && c.table.Refusal != nil && volume.ReasonOf(c.table.Refusal) != volume.Layered {
		s.unlisted = cmp.Or(s.unlisted, &finding{site: at, kind: c.table.Type, refusal: c.table.Refusal})
	}
	for _, p := range c.table.Partitions {
		inner := at.within(p)
		if errors.Is(p.Refusal, parttable.ErrNoLUKS) && signature.StartsLUKS(s.device(inner, 0)) {
			p.Refusal = nil
		}
		inner.barred = cmp.Or(at.barred, c.table.Refusal, p.Refusal)
		s.examine(inner)
	}
	for _, p := range c.table.Rivals {
		s.examine(at.within(p).hide(errUnknown))
	}
}

// within returns the site of a partition.
func (at site) within(p parttable.Partition) site {
	at.layout = placement.Slice(at.layout, p.Offset, p.Size)
	at.partition, at.notLinux, at.whole = p.Number, p.NotLinux, false
	at.depth++
	return at
}
