package sealed

import (
	"cmp"
	"context"
	"slices"

	"golang.org/x/sync/errgroup"
)

// parallelReads is how many ranges of one call are on the network at once.
const parallelReads = 4

// Read returns blobs from the store's medium, joined in the order given and not
// yet checked. Neighbours in a pack cost one request, and no other byte is read.
func Read(ctx context.Context, store Store, blobs []Blob) ([]byte, error) {
	type wanted struct {
		Blob
		at int // in the result
	}
	queue, size := make([]wanted, len(blobs)), 0
	for i, b := range blobs {
		queue[i], size = wanted{b, size}, size+b.Size()
	}
	slices.SortFunc(queue, func(a, b wanted) int { return cmp.Or(cmp.Compare(a.Pack, b.Pack), cmp.Compare(a.Start, b.Start)) })
	joined := make([]byte, size)
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelReads)
	for len(queue) > 0 {
		first, count := queue[0], 1
		for count < len(queue) && queue[count].Pack == first.Pack && queue[count].Start == queue[count-1].End {
			count++
		}
		run := queue[:count]
		queue = queue[count:]
		group.Go(func() error {
			data := make([]byte, run[count-1].End-first.Start)
			err := store.ReadPack(ctx, first.Pack, data, int64(first.Start))
			for _, w := range run {
				copy(joined[w.at:], data[w.Start-first.Start:w.End-first.Start])
			}
			return err
		})
	}
	return joined, group.Wait()
}
