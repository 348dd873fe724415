package store

import (
	"encoding/hex"
	"encoding/json"
	"maps"
	"slices"
	"time"

	"github.com/zeebo/blake3"

	"github.com/transpart/transpart/isr/internal/backend"
)

// head names everything else in a store. A member that format 1 lacks must stay
// empty unless Store.Format is higher, since the first release would drop it.
type head struct {
	Generation int64 `json:"generation"`
	// Changes are the tokens of the latest updates, by which a writer whose
	// answer got lost finds out whether its update took effect.
	Changes []string `json:"changes,omitempty"`
	// Sweeps counts the times that objects were deleted for not being named here.
	Sweeps int64 `json:"sweeps,omitempty"`
	// Incomplete is set while a repair has left versions without some of their blobs.
	Incomplete bool               `json:"incomplete,omitempty"`
	Index      []Hash             `json:"index,omitempty"`
	Parcels    map[string]*parcel `json:"parcels"`
	Retained   []retained         `json:"retained,omitempty"`
}

type parcel struct {
	// Stamp changes with every write under the parcel's lock.
	Stamp string `json:"stamp"`
	// Lineage identifies every version that the parcel has had, pruned or not:
	// version N is at N-1. Two stores compare it to see who is ahead.
	Lineage    []string        `json:"lineage,omitempty"`
	Versions   []Version       `json:"versions,omitempty"`
	Checkpoint *checkpoint     `json:"checkpoint,omitempty"`
	Profiles   map[string]Hash `json:"profiles,omitempty"`
}

// checkpoint has an index of its own, which no other writer relies on. So its
// writer can delete from it without asking anyone.
type checkpoint struct {
	Time   time.Time `json:"time"`
	State  State     `json:"state"`
	Parent *Ref      `json:"parent,omitempty"`
	Index  []Hash    `json:"index,omitempty"`
}

// retained is a removed version whose chunks stay for those who are reading it.
type retained struct {
	Until time.Time `json:"until"`
	State State     `json:"state"`
}

func parseHead(text []byte) (*head, error) {
	var h head
	if json.Unmarshal(text, &h) != nil {
		return nil, ErrDamaged
	}
	if h.Parcels == nil {
		h.Parcels = map[string]*parcel{}
	}
	for _, p := range h.Parcels {
		if p == nil || slices.ContainsFunc(p.Versions, func(v Version) bool { return v.Number < 1 || v.Number > len(p.Lineage) }) {
			return nil, ErrDamaged
		}
	}
	for _, state := range h.states() {
		if state.check() != nil {
			return nil, ErrDamaged
		}
	}
	return &h, nil
}

// clone returns a head that can be changed without touching h.
func (h *head) clone() *head {
	c := *h
	c.Changes, c.Index, c.Retained = slices.Clone(h.Changes), slices.Clone(h.Index), slices.Clone(h.Retained)
	c.Parcels = make(map[string]*parcel, len(h.Parcels))
	for name, p := range h.Parcels {
		q := *p
		q.Lineage, q.Versions, q.Profiles = slices.Clone(p.Lineage), slices.Clone(p.Versions), maps.Clone(p.Profiles)
		if p.Checkpoint != nil {
			q.Checkpoint = new(*p.Checkpoint)
		}
		c.Parcels[name] = &q
	}
	return &c
}

func (h *head) names() []string { return slices.Sorted(maps.Keys(h.Parcels)) }

// segments lists the shared index first, then those of checkpoints.
func (h *head) segments() []Hash {
	ids := slices.Clone(h.Index)
	for _, name := range h.names() {
		if c := h.Parcels[name].Checkpoint; c != nil {
			ids = append(ids, c.Index...)
		}
	}
	return ids
}

// objects returns the names of the segments and profiles.
func (h *head) objects() map[string]bool {
	names := map[string]bool{}
	for _, id := range h.segments() {
		names[objectName(backend.Index, id)] = true
	}
	for _, p := range h.Parcels {
		for _, id := range p.Profiles {
			names[objectName(backend.Profiles, id)] = true
		}
	}
	return names
}

// states returns all whose chunks must be kept.
func (h *head) states() []State {
	states := h.sharedStates()
	for _, p := range h.Parcels {
		if p.Checkpoint != nil {
			states = append(states, p.Checkpoint.State)
		}
	}
	return states
}

// sharedStates returns those whose chunks every parcel may rely on.
func (h *head) sharedStates() []State {
	var states []State
	for _, p := range h.Parcels {
		for _, v := range p.Versions {
			states = append(states, v.State)
		}
	}
	for _, r := range h.Retained {
		states = append(states, r.State)
	}
	return states
}

// latest returns the newest version, or the zero Version.
func (p *parcel) latest() Version {
	if p == nil || len(p.Versions) == 0 {
		return Version{}
	}
	return p.Versions[len(p.Versions)-1]
}

// add numbers v and appends it.
func (p *parcel) add(v Version) Version {
	previous := ""
	if len(p.Lineage) > 0 {
		previous = p.Lineage[len(p.Lineage)-1]
	}
	state, _ := json.Marshal(v.State) // plain data always marshals
	id := blake3.Sum256(append([]byte(previous), state...))
	p.Lineage = append(p.Lineage, hex.EncodeToString(id[:8]))
	v.Number = len(p.Lineage)
	p.Versions = append(p.Versions, v)
	return v
}

// recovered returns the version that the checkpoint becomes if its writer is dead.
func (p *parcel) recovered(name string) (Version, bool) {
	c := p.Checkpoint
	if c == nil || len(p.Versions) > 0 && c.State.Equal(p.latest().State) {
		return Version{}, false
	}
	return Version{Name: name, Number: len(p.Lineage) + 1, Time: c.Time, Cause: Recovered, Parent: c.Parent, State: c.State}, true
}

// recover turns a dead writer's checkpoint into a version.
func (h *head) recover(name string) {
	p := h.Parcels[name]
	if p == nil || p.Checkpoint == nil {
		return
	}
	if v, differs := p.recovered(name); differs {
		p.add(v)
	}
	h.Index = append(h.Index, p.Checkpoint.Index...)
	p.Checkpoint = nil
}

func now() time.Time { return time.Now().UTC().Truncate(time.Second) }
