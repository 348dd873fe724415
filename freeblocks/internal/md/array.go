package md

import (
	"cmp"
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/placement"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

const (
	levelLinear = -1
	levelRAID0  = 0
	levelRAID1  = 1

	// How the zones of a RAID0 with unequal members start.
	layoutOriginal  = 1
	layoutAlternate = 2
)

// Member is a device with a superblock.
type Member struct {
	Superblock
	Device placement.Layout
	// Formatted is set if the device starts with a signature or a partition table.
	Formatted bool
}

func (m Member) data() placement.Layout { return placement.Slice(m.Device, m.dataOffset, m.dataSize) }

// Array is the members that share an identity.
type Array struct {
	Name string
	// Members are indexes of those given to Assemble: the active ones in their
	// order, or all of them if the array is refused. Spares are the others.
	Members, Spares []int
	// Layout is set if the array may lend, and Refusal if not.
	Layout  placement.Layout
	Refusal error
	// Views are the ways to read a refused array, to find a sleeping system.
	Views []placement.Layout
}

// ErrSpare is the verdict on a member that holds no data.
var ErrSpare = volume.Refuse(volume.RAIDMember, "This is a spare or failed member of a Linux RAID array. Use another volume.")

// Assemble groups members into arrays.
func Assemble(members []Member) []Array {
	var groups [][]int
	for i, m := range members {
		group := slices.IndexFunc(groups, func(g []int) bool { return !m.invalid && !members[g[0]].invalid && members[g[0]].uuid == m.uuid })
		if group < 0 {
			group, groups = len(groups), append(groups, nil)
		}
		groups[group] = append(groups[group], i)
	}
	var arrays []Array
	for _, group := range groups {
		arrays = append(arrays, assemble(members, group))
	}
	return arrays
}

func assemble(members []Member, group []int) Array {
	newest := members[slices.MaxFunc(group, func(a, b int) int { return cmp.Compare(members[a].events, members[b].events) })]
	a := Array{Name: newest.name}
	if newest.invalid {
		return a.refuse(group, "has a damaged superblock")
	}
	parts := make([]placement.Layout, newest.members) // nil where a member is missing
	var trouble string
	for _, i := range group {
		m := members[i]
		if m.role == noRole {
			a.Spares = append(a.Spares, i)
			continue
		}
		a.Members, a.Views = append(a.Members, i), append(a.Views, m.data())
		switch {
		case m.geometry != newest.geometry || m.events != newest.events:
			trouble = cmp.Or(trouble, "has members that are out of step")
		case parts[m.role] != nil:
			trouble = cmp.Or(trouble, "has two disks in one place")
		case m.AtEnd && m.Formatted && m.role > 0 && m.level < levelRAID1:
			trouble = cmp.Or(trouble, "has a member that may have been formatted on its own")
		}
		if trouble = cmp.Or(m.trouble, trouble); m.role < len(parts) && parts[m.role] == nil {
			parts[m.role] = m.data()
		}
	}
	slices.SortFunc(a.Members, func(i, j int) int { return cmp.Compare(members[i].role, members[j].role) })
	if slices.Contains(parts, nil) {
		trouble = "is missing a disk"
	}
	whole, limit := newest.build(parts)
	if trouble = cmp.Or(trouble, limit); trouble == "" {
		a.Layout, a.Views = whole, nil
		return a
	}
	if whole != nil {
		a.Views = append(a.Views, whole)
	}
	return a.refuse(group, trouble)
}

func (a Array) refuse(group []int, trouble string) Array {
	a.Members, a.Spares = group, nil
	a.Refusal = volume.Refuse(volume.RAIDMember, "This is part of a Linux RAID array that %s. Use another volume, or try again once the PC's own system shows a healthy RAID0, RAID1 or linear array.", trouble)
	return a
}

// build returns the array as far as it can be read, and why it cannot lend
// even if it is healthy.
func (g geometry) build(parts []placement.Layout) (whole placement.Layout, limit string) {
	present := slices.IndexFunc(parts, func(p placement.Layout) bool { return p != nil })
	if present < 0 {
		return nil, "is missing a disk"
	}
	if g.level > levelRAID1 {
		return g.readOnly(parts), "uses parity or RAID10"
	}
	sized := make([]placement.Layout, len(parts))
	for i, part := range parts {
		if part == nil {
			part = placement.Missing(parts[present].Size())
		}
		size := part.Size()
		if g.level == levelRAID1 {
			size = g.used
		} else if g.chunk > 0 {
			size -= size % g.chunk
		}
		sized[i] = placement.Slice(part, 0, size)
	}
	switch {
	case g.level == levelLinear:
		return placement.Concat(sized), ""
	case g.level == levelRAID0 && g.chunk >= superblockSize:
		return g.zones(sized)
	case g.level == levelRAID1:
		if mirror, ok := placement.Mirror(sized); ok {
			return mirror, ""
		}
		return nil, "mirrors other arrays or volumes"
	}
	return nil, "is of a kind that TransPart cannot check"
}

// zones lays out a RAID0: first over all members as far as the smallest
// reaches, then over those that have room left, and so on.
func (g geometry) zones(parts []placement.Layout) (whole placement.Layout, limit string) {
	var zones []placement.Layout
	var start, chunks int64
	for {
		var rest []placement.Layout
		for _, part := range parts {
			if part.Size() > start {
				rest = append(rest, placement.Slice(part, start, part.Size()-start))
			}
		}
		if len(rest) == 0 {
			return placement.Concat(zones), limit
		}
		if len(zones) > 0 && len(rest) > 1 && g.layout != layoutAlternate {
			if g.layout != layoutOriginal {
				limit = "does not record how its unequal members are laid out"
			}
			shift := chunks % int64(len(rest))
			rest = slices.Concat(rest[shift:], rest[:shift])
		}
		zone := placement.Stripe(rest, g.chunk)
		zones, start, chunks = append(zones, zone), start+zone.Size()/int64(len(rest)), chunks+zone.Size()/g.chunk
	}
}
