package store

import (
	"context"
	"fmt"
	"slices"
)

// RepairFrom is Repair, and then takes what versions have lost from a backup.
// That may have other keys, and other names for its parcels: any that holds the
// same data serves. Only the missing chunks and nodes are read, and no version is added.
func (s *Store) RepairFrom(ctx context.Context, backup *Store, progress Progress) (before, after Report, err error) {
	if s.chunkSize != backup.chunkSize {
		return before, after, fmt.Errorf("the stores have chunks of %d and %d bytes: export the parcel from the backup and import it instead", s.chunkSize, backup.chunkSize)
	}
	unlock, err := s.lockStore(ctx, "")
	if err != nil {
		return before, after, err
	}
	defer unlock()
	c := newVerifier(s, progress)
	if before, after, err = s.repair(ctx, c); err != nil || len(after.Damaged) == 0 {
		return before, after, err
	}
	restored, err := s.restore(ctx, backup, progress)
	if err != nil {
		return before, after, fmt.Errorf("taking chunks from the backup: %w", err)
	}
	_, after, err = s.repair(ctx, c) // which reads only the new packs
	after.Restored = restored
	return before, after, err
}

// restoration copies the blobs that a repaired store's index lacks.
type restoration struct {
	backup *Store
	packer *packer
	count  int
}

func (s *Store) restore(ctx context.Context, backup *Store, progress Progress) (int, error) {
	var h *head
	err := s.update(ctx, func(v *view) error {
		// The blobs of a checkpoint count only once they are shared.
		if h = v.head; !h.recoverAll() {
			return errUnchanged
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	r := restoration{backup: backup, packer: newPacker(s)}
	defer r.packer.close()
	err = inSteps(ctx, func() error {
		chunks, err := r.mendMaps(ctx, h)
		if err != nil {
			return err
		}
		var done int64
		for step := range slices.Chunk(chunks, blobsPerStep) {
			if err := r.take(ctx, step, int(s.chunkSize)); err != nil {
				return err
			}
			done += int64(len(step))
			progress.report(done*s.chunkSize, int64(len(chunks))*s.chunkSize)
		}
		_, err = r.packer.flush(ctx)
		return err
	}, func(ctx context.Context) {
		_, _ = r.packer.shareWritten(ctx, h.Sweeps) // the one below tells the error
	})
	if err == nil {
		_, err = r.packer.shareWritten(ctx, h.Sweeps)
	}
	return r.count, err
}

// mendMaps takes each lost node as the walk comes to it, since only the node
// tells what else to look for. It returns the lost chunks that the backup has.
func (r *restoration) mendMaps(ctx context.Context, h *head) (chunks []Hash, err error) {
	seen := map[Hash]bool{}
	mend := walker{
		skip: func(h Hash) bool { return seen[h] },
		lost: func(subtree) {},
		visit: func(t subtree) (bool, error) {
			lacks := !r.packer.has(t.hash)
			if lacks || t.level > 0 {
				seen[t.hash] = true
			}
			switch {
			case !lacks || !r.backup.Has(t.hash):
				return !lacks, nil
			case t.level == 0:
				chunks = append(chunks, t.hash)
				return false, nil
			}
			return true, r.take(ctx, []Hash{t.hash}, nodeSize)
		}}
	for _, name := range h.names() {
		for _, version := range h.Parcels[name].Versions {
			for _, image := range version.images() {
				if err := r.packer.store.walk(ctx, Image{}, image, mend); err != nil {
					return nil, err
				}
			}
		}
	}
	return chunks, nil
}

// take goes on past what the backup has lost too.
func (r *restoration) take(ctx context.Context, hashes []Hash, size int) error {
	r.count += len(hashes)
	return r.packer.copyBlobs(ctx, r.backup, hashes, size, func(int) { r.count-- })
}
