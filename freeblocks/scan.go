package freeblocks

import "context"

// Scan judges every volume on the disks, which are one host.
func Scan(ctx context.Context, disks []Disk, _ Options) (Report, error) {
	report := Report{Volumes: []Volume{}, Extents: []Extent{}}
	for _, disk := range disks {
		report.Volumes = append(report.Volumes, Volume{
			Disk: disk.Name, Type: "unknown", Verdict: Refuse, Reason: Unsupported, Size: disk.Size,
			Message: "What this disk holds was not recognised. Use another disk.",
			Spans:   []Span{{Disk: disk.Name, Length: disk.Size}},
		})
	}
	return report, ctx.Err()
}
