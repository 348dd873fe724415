package main

import (
	"context"
	"fmt"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/isr/store"
)

type similarityCommand struct {
	storeFlags
	JSON bool       `help:"Print the result as JSON."`
	A    parcelRef  `arg:"" name:"A" help:"The base, as NAME[@N]. Given alone, it is the parcel to find the best base for."`
	B    *parcelRef `arg:"" optional:"" name:"B" help:"The parcel to be loaded over A."`
}

type similarityReport struct {
	Parcel    store.Ref `json:"parcel"`
	ChunkSize int64     `json:"chunk_size"`
	*store.Similarity
	Best *store.Similarity `json:"best"`
}

func (c *similarityCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(s *store.Store) error {
		report, err := c.measure(ctx, s)
		if err != nil {
			return err
		}
		if c.JSON {
			return printIndentedJSON(report)
		}
		if report.Similarity != nil {
			fmt.Printf("%v over %v: %s\n", report.Parcel, report.Base, report.describe(report.Similarity))
		}
		if report.Best == nil {
			fmt.Printf("No other parcel can be a base for %v.\n", report.Parcel)
		} else {
			fmt.Printf("The best base for %v is %v: %s\n", report.Parcel, report.Best.Base, report.describe(report.Best))
		}
		return nil
	})
}

func (c *similarityCommand) measure(ctx context.Context, s *store.Store) (report similarityReport, err error) {
	version, err := s.Version(ctx, c.A.Ref)
	if err != nil {
		return report, err
	}
	if base := version; c.B != nil {
		if version, err = s.Version(ctx, c.B.Ref); err != nil {
			return report, err
		}
		similarity, err := s.Compare(ctx, base, version)
		if err != nil {
			return report, err
		}
		report.Similarity = &similarity
	}
	report.Parcel, report.ChunkSize = version.Ref(), s.ChunkSize()
	report.Best, err = s.BestBase(ctx, version)
	return report, err
}

func (r similarityReport) describe(s *store.Similarity) string {
	return fmt.Sprintf("Δ = %d of %d chunks (%v), δ = %.4f", s.Differing, s.Allocated, bytesize.Size(s.Differing*r.ChunkSize), s.Fraction)
}
