package store

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/keyring"
)

// TransferOptions say what to copy. The zero value copies every version that is new to the target.
type TransferOptions struct {
	// Latest copies only the newest version. So does a Ref with a number, for that one.
	Latest   bool
	Progress Progress
}

// TransferResult says what a transfer did.
type TransferResult struct {
	// Name is the parcel in the target. It differs from the source's if Diverged.
	Name string
	// Added are the numbers of the versions that are new in the target.
	Added []int
	// Chunks counts the chunks and map nodes that were moved.
	Chunks int
	// Diverged reports that both stores had gone on from version Common (0 if
	// they never agreed). The target's parcel is then untouched.
	Diverged bool
	Common   int
	// Ahead is how many later versions the target has had than the source.
	Ahead int
}

// Transfer copies a parcel's history to another store, whose keys may differ.
// It moves only chunks that the target lacks, including those lost from
// versions that both have, and goes on where an interrupted one stopped. It
// never replaces a version: a history that has diverged is kept under a new name.
func (s *Store) Transfer(ctx context.Context, ref Ref, to *Store, options TransferOptions) (TransferResult, error) {
	if s.chunkSize != to.chunkSize {
		return TransferResult{}, fmt.Errorf("the stores have chunks of %d and %d bytes: export the parcel and import it instead", s.chunkSize, to.chunkSize)
	}
	source, err := s.history(ctx, ref, options.Latest)
	if err != nil {
		return TransferResult{}, err
	}
	result := TransferResult{Name: ref.Name}
	for tried := map[string]bool{}; ; {
		w, err := to.Lock(ctx, result.Name)
		if err != nil {
			return result, err
		}
		target := &parcel{}
		if p := to.view.Load().head.Parcels[result.Name]; p != nil {
			target = p
		}
		common := 0
		for common < min(len(source.Lineage), len(target.Lineage)) && source.Lineage[common] == target.Lineage[common] {
			common++
		}
		if common < len(source.Lineage) && common < len(target.Lineage) {
			// The name follows from where the histories part, so later transfers find it again.
			w.Close()
			result = TransferResult{Name: divergedName(ref.Name, source.Lineage[common]), Diverged: true, Common: common}
			for tried[result.Name] {
				result.Name += "+"
			}
			tried[result.Name] = true
			continue
		}
		defer w.Close()
		t := transfer{from: s, writer: w, source: source, sourceName: ref.Name, progress: options.Progress}
		if ref.Version == 0 {
			result.Ahead = len(target.Lineage) - common
		}
		// What the target has pruned stays pruned, unless it is asked for by number.
		wanted := func(v Version) bool { return v.Number > max(common, result.Common) || ref.Version != 0 }
		result.Added, result.Chunks, err = t.run(ctx, target, wanted)
		return result, err
	}
}

// history returns a parcel as far as ref, with a dead writer's checkpoint as a
// version. With a number or only, that is the one version in it.
func (s *Store) history(ctx context.Context, ref Ref, only bool) (*parcel, error) {
	for {
		last, err := s.Version(ctx, ref)
		if err != nil {
			return nil, err
		}
		h := s.view.Load().head.clone()
		p := h.Parcels[ref.Name]
		if p != nil && last.Number > len(p.Lineage) {
			h.recover(ref.Name)
		}
		if p == nil || !slices.ContainsFunc(p.Versions, func(v Version) bool { return v.Number == last.Number && v.Equal(last.State) }) {
			continue // the parcel has changed since
		}
		p.Lineage = p.Lineage[:last.Number]
		p.Versions = slices.DeleteFunc(p.Versions, func(v Version) bool {
			return v.Number > last.Number || v.Number < last.Number && (only || ref.Version != 0)
		})
		for _, v := range p.Versions {
			s.backend.Pin(v.pin())
		}
		return p, nil
	}
}

type transfer struct {
	from       *Store
	writer     *Writer
	source     *parcel
	sourceName string
	progress   Progress

	chunks, nodes []Hash // that the target lacks
	done          int64
	sharedAt      time.Time
	sharedBytes   int64
}

func (t *transfer) run(ctx context.Context, target *parcel, wanted func(Version) bool) (added []int, moved int, err error) {
	to := t.writer.store
	if t.from.traits.Remote && !to.traits.Remote && t.from.near.CompareAndSwap(nil, to) {
		defer t.from.near.Store(nil) // maps that both have are read from the nearer one
	}
	var fresh []Version
	seen := map[key]bool{}
	for _, v := range t.source.Versions {
		if !slices.ContainsFunc(target.Versions, func(has Version) bool { return has.Number == v.Number }) {
			if !wanted(v) {
				continue
			}
			fresh, added = append(fresh, v), append(added, v.Number)
		}
		if err := t.plan(ctx, v.State, seen); err != nil {
			return nil, 0, fmt.Errorf("reading %v: %w", v.Ref(), err)
		}
	}
	t.sharedAt = time.Now()
	if err := t.move(ctx, t.chunks, int(to.chunkSize)); err != nil {
		return nil, 0, err
	}
	if err := t.move(ctx, t.nodes, nodeSize); err != nil {
		return nil, 0, err
	}
	if err := t.commit(ctx, fresh); err != nil {
		return nil, 0, err
	}
	return added, len(t.chunks) + len(t.nodes), t.copyProfiles(ctx, len(fresh) > 0)
}

// plan lists what the target lacks of a state. That it has a node says nothing
// about the chunks below, which a prune or a repair may have dropped.
func (t *transfer) plan(ctx context.Context, state State, seen map[key]bool) error {
	for _, image := range state.images() {
		err := t.from.walk(ctx, Image{}, image, walker{
			skip: func(h Hash) bool { return seen[h.key()] },
			visit: func(at subtree) (bool, error) {
				switch lacks := !t.writer.packer.has(at.hash); {
				case lacks && at.level == 0:
					t.chunks = append(t.chunks, at.hash)
				case lacks:
					t.nodes = append(t.nodes, at.hash)
				case at.level == 0:
					return false, nil
				}
				seen[at.hash.key()] = true
				return true, nil
			}})
		if err != nil {
			return err
		}
	}
	return nil
}

const blobsPerStep = 128

// copyBlobs checks each blob and encrypts it anew. It stays compressed as it
// is. If lost is set, it takes those of which the other store has no good copy.
func (p *packer) copyBlobs(ctx context.Context, from *Store, hashes []Hash, size int, lost func(int)) error {
	slot := size + 1 + keyring.Overhead
	buffer := getBuffer(len(hashes) * slot)
	defer buffers.Put(buffer)
	sealed := make([][]byte, len(hashes))
	err := from.readBlobs(ctx, hashes, size, func(i int, blob opened) error {
		sealed[i] = p.store.keys.Load().Seal((*buffer)[i*slot:][:0:slot], keyring.Blob, blob.encoded)
		return nil
	}, lost)
	for i := 0; i < len(hashes) && err == nil; i++ {
		if sealed[i] != nil {
			err = p.add(ctx, hashes[i], sealed[i], 0)
		}
	}
	return err
}

func (t *transfer) move(ctx context.Context, hashes []Hash, size int) error {
	total := int64(len(t.chunks))*t.from.chunkSize + int64(len(t.nodes)*nodeSize)
	for step := range slices.Chunk(hashes, blobsPerStep) {
		err := t.writer.packer.copyBlobs(ctx, t.from, step, size, nil)
		t.done += int64(len(step) * size)
		// Chunks in the target's index are not sent again after a kill. The
		// steps between start small and grow, since each waits for the medium.
		if unshared := t.done - t.sharedBytes; err == nil && (unshared >= min(t.sharedBytes, 128<<20) || time.Since(t.sharedAt) > 5*time.Second) && t.done < total {
			err = t.commit(ctx, nil)
			t.sharedAt, t.sharedBytes = time.Now(), t.done
		}
		if err != nil {
			return err
		}
		t.progress.report(t.done, total)
	}
	return nil
}

// commit shares the packs so far, and adds versions under the numbers that they have in the source.
func (t *transfer) commit(ctx context.Context, versions []Version) error {
	w := t.writer
	if _, err := w.packer.flush(ctx); err != nil || len(versions) == 0 && len(w.packer.packs()) == 0 {
		return err
	}
	return w.edit(ctx, func(v *view, p *parcel) error {
		for _, version := range versions {
			if err := w.checkComplete(ctx, v, p, version.State); err != nil {
				return err
			}
			version.Name = w.name
			p.Versions = append(p.Versions, version)
		}
		if len(versions) > 0 && len(t.source.Lineage) > len(p.Lineage) {
			p.Lineage = slices.Clone(t.source.Lineage)
		}
		slices.SortFunc(p.Versions, func(a, b Version) int { return a.Number - b.Number })
		packs := w.packer.packs()
		w.packer.offer(packs)
		return w.share(ctx, v, p, packs, nil)
	})
}

// copyProfiles copies those that differ. A pull that brings no new version
// leaves alone what the target has learned by itself.
func (t *transfer) copyProfiles(ctx context.Context, newVersions bool) error {
	to, name := t.writer.store, t.writer.name
	for kind := range t.source.Profiles {
		target := to.view.Load().head.Parcels[name]
		if target == nil {
			return nil
		}
		id, has := target.Profiles[kind]
		if has && !newVersions && t.from.traits.Remote {
			continue
		}
		profile, err := t.from.Profile(ctx, t.sourceName, kind)
		if err != nil {
			return err
		}
		if has {
			if old, err := to.readObject(ctx, backend.Profiles, keyring.Profile, id); err == nil && slices.Equal(old, profile) {
				continue
			}
		}
		if profile != nil {
			if err := to.UpdateProfile(ctx, name, kind, func([]byte) []byte { return profile }); err != nil {
				return err
			}
		}
	}
	return nil
}
