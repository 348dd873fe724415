package freeblocks

import (
	"cmp"
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/lvm"
	"github.com/transpart/transpart/freeblocks/internal/md"
	"github.com/transpart/transpart/freeblocks/internal/placement"
	"github.com/transpart/transpart/freeblocks/internal/signature"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

const typeMD = "md"

// waiting is members of arrays or volume groups, and the sites where they were found.
type waiting[M any] struct {
	members []M
	sites   []site
}

func (w *waiting[M]) add(member M, at site) {
	w.members, w.sites = append(w.members, member), append(w.sites, at)
}

// assembleAll examines what the members found so far make up, and then what
// the members found inside those make up.
func (s *scanner) assembleAll() {
	for {
		switch {
		case len(s.arrayMembers.members) > 0:
			s.assembleArrays()
		case len(s.physicals.members) > 0:
			s.assembleGroups()
		default:
			return
		}
	}
}

// above returns the site of something that is made of several members. What
// bars one of them bars it.
func above(sites []site, members []int, l placement.Layout, name string) site {
	first := sites[members[0]]
	at := site{layout: l, disk: first.disk, partition: first.partition, name: name, hidden: true}
	for _, i := range members {
		member := sites[i]
		at.barred, at.hidden, at.depth = cmp.Or(at.barred, member.barred), at.hidden && member.hidden, max(at.depth, member.depth+1)
		at.sectorSize, at.encryption = max(at.sectorSize, member.sectorSize), cmp.Or(at.encryption, member.encryption)
	}
	return at
}

func (s *scanner) refuseMembers(sites []site, members []int, kind string, refusal error) {
	for _, i := range members {
		s.record(finding{site: sites[i], kind: kind, refusal: refusal})
	}
}

func (s *scanner) assembleArrays() {
	found := s.arrayMembers
	s.arrayMembers = waiting[md.Member]{}
	arrays := md.Assemble(found.members)
	// An array that seems incomplete may have a member inside a healthy one.
	postpone := slices.ContainsFunc(arrays, func(a md.Array) bool { return a.Refusal == nil })
	for _, a := range arrays {
		at := above(found.sites, a.Members, a.Layout, a.Name)
		at.whole, at.array = true, true
		switch {
		case a.Refusal == nil:
			for _, i := range a.Spares {
				s.record(finding{site: found.sites[i], kind: typeMD, refusal: md.ErrSpare, notLinux: true})
			}
			s.examine(at)
		case postpone:
			for _, i := range a.Members {
				s.arrayMembers.add(found.members[i], found.sites[i])
			}
		default:
			s.refuseMembers(found.sites, a.Members, typeMD, a.Refusal)
			for _, at.layout = range a.Views {
				s.examine(at.hide(a.Refusal))
			}
		}
	}
}

func (s *scanner) addPhysical(at site) {
	var first *lvm.Label
	err := guard(func() error {
		for copy := range at.layout.Copies() {
			label, err := lvm.ReadLabel(s.device(at, copy))
			if err != nil {
				return err
			}
			if first = cmp.Or(first, label); !first.Equal(label) {
				return errMirrorsDiffer
			}
		}
		return nil
	})
	if first == nil {
		s.record(finding{site: at, kind: signature.LVM, refusal: err})
		return
	}
	at.barred = cmp.Or(at.barred, err)
	s.physicals.add(lvm.Physical{Label: first, Device: at.layout}, at)
}

func (s *scanner) assembleGroups() {
	found := s.physicals
	s.physicals = waiting[lvm.Physical]{}
	for _, g := range lvm.Assemble(found.members) {
		if g.Refusal != nil {
			s.refuseMembers(found.sites, g.Members, signature.LVM, g.Refusal)
		}
		for _, l := range g.Volumes {
			at := above(found.sites, g.Members, l.Layout, l.Name)
			at.startOn(found.sites, g.Members)
			refusal := cmp.Or(g.Refusal, l.Refusal)
			if refusal == nil {
				s.examine(at)
				continue
			}
			if g.Refusal == nil && !l.Internal {
				s.record(finding{site: at, kind: signature.LVM, refusal: refusal})
			}
			s.examine(at.hide(refusal))
		}
	}
}

// startOn names a logical volume's site after the member that holds its first byte.
func (at *site) startOn(sites []site, members []int) {
	// Less than a sector of an encrypted member has no place.
	at.layout.Map(0, min(Alignment, at.layout.Size()), func(first placement.Piece) {
		for _, i := range members {
			member := sites[i]
			member.layout.Map(0, member.layout.Size(), func(p placement.Piece) {
				if p.Disk == first.Disk && p.Offset <= first.Offset && first.Offset < p.Offset+p.Length {
					at.disk, at.partition = member.disk, member.partition
				}
			})
		}
	})
}

// findMembership returns the superblocks that make a site a member of an array.
// That of a last partition can be at the very place of the whole disk's.
func (s *scanner) findMembership(at site, copy int, c contents) ([]md.Superblock, error) {
	found, err := md.Find(s.device(at, copy))
	if c.table == nil {
		return found, err
	}
	for _, p := range c.table.Partitions {
		inner, _ := md.Find(s.device(at.within(p), copy)) // read again when the partition is examined
		found = slices.DeleteFunc(found, func(outer md.Superblock) bool {
			return p.Offset > 0 && slices.ContainsFunc(inner, func(other md.Superblock) bool {
				return p.Offset+other.Offset == outer.Offset && other.Valid() && other.Needs() <= other.Offset
			})
		})
	}
	return found, err
}

var errEmptyArray = volume.Refuse(volume.RAIDMember, "This is a member of a Linux RAID array that holds nothing TransPart recognises. Use another volume.")

var errTwoArrays = volume.Refuse(volume.RAIDMember, "This volume bears the marks of two Linux RAID arrays, and it is not certain which is in use. Ask the PC's owner to look at it with mdadm, or use another volume.")
