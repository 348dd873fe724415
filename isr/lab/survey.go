package lab

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/popularity"
	"github.com/transpart/transpart/isr/internal/sealed"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

// survey lists the blobs of each parcel's latest version.
func survey(ctx context.Context, st *store.Store) ([]PreloadedParcel, error) {
	weights, err := requestCounts(ctx, st)
	if err != nil {
		return nil, err
	}
	versions, err := st.Parcels(ctx)
	if err != nil {
		return nil, err
	}
	parcels := make([]PreloadedParcel, len(versions))
	for i, version := range versions {
		parcels[i] = PreloadedParcel{Name: version.Name, Requests: weights[parcelTag(st.Sealed(), version.Name)]}
		if err := parcels[i].list(ctx, st, version); err != nil {
			return nil, fmt.Errorf("reading the map of %s: %w", version.Name, err)
		}
	}
	slices.SortStableFunc(parcels, func(a, b PreloadedParcel) int { return cmp.Compare(b.Requests, a.Requests) })
	return parcels, nil
}

// list counts to a start the disk's map, its profiles, and all that a resume loads.
func (p *PreloadedParcel) list(ctx context.Context, st *store.Store, version store.Version) (err error) {
	if p.start, p.rest, err = wholeImage(ctx, st, version.Disk); err != nil {
		return err
	}
	loaded, starts := []store.Image{version.Variables}, []session.Start{session.Boot}
	if saved := version.Suspended; saved != nil {
		loaded, starts = append(loaded, saved.Devices, saved.Memory), []session.Start{session.Resume, session.Boot}
	}
	for _, image := range loaded {
		nodes, data, err := wholeImage(ctx, st, image)
		if err != nil {
			return err
		}
		p.start = slices.Concat(p.start, nodes, data)
	}
	for _, start := range starts {
		_, data, err := profiled(ctx, st, version, start)
		if err != nil {
			return err
		}
		p.start = append(p.start, data...)
	}
	early := make(map[sealed.Key]bool, len(p.start))
	for _, key := range p.start {
		early[key] = true
	}
	p.rest = slices.DeleteFunc(p.rest, func(key sealed.Key) bool { return early[key] })
	return nil
}

func wholeImage(ctx context.Context, st *store.Store, image store.Image) (nodes, data []sealed.Key, err error) {
	var chunks []int64
	err = st.Map(image).Walk(ctx, 0, func(chunk int64, _ store.Hash) bool {
		chunks = append(chunks, chunk)
		return true
	})
	if err != nil {
		return nil, nil, err
	}
	return st.Map(image).Keys(ctx, chunks)
}

func requestCounts(ctx context.Context, st *store.Store) (weights popularity.Weights, err error) {
	if served, err := isServed(ctx, st); !served {
		return nil, err
	}
	text, err := st.Sealed().Server().Ask(ctx, http.MethodGet, backend.RouteRequests)
	if err == nil {
		err = json.Unmarshal(text, &weights)
	}
	if err != nil {
		return nil, fmt.Errorf("asking the server what is popular: %w", err)
	}
	return weights, nil
}
