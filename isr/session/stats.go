package session

import "time"

// Stats are a session's figures. They marshal to the JSON of --stats.
type Stats struct {
	Parcel  string  `json:"parcel"`
	Version int     `json:"version"`
	Seconds float64 `json:"seconds"`

	// Hits and Misses count read requests. A miss waited for the store.
	Hits     int64   `json:"hits"`
	Misses   int64   `json:"misses"`
	HitRatio float64 `json:"hit_ratio"`
	// StallSeconds adds up the waits of reads, and ThrottledSeconds those of writes.
	StallSeconds     float64 `json:"stall_seconds"`
	ThrottledSeconds float64 `json:"throttled_seconds"`

	// BytesRead and BytesWritten are the store's traffic, compressed.
	BytesRead       int64 `json:"bytes_read"`
	BytesWritten    int64 `json:"bytes_written"`
	PrefetchedBytes int64 `json:"prefetched_bytes"`
	CachedBytes     int64 `json:"cached_bytes"`

	// UnsavedBytes is what a crash would lose, and UnsavedSeconds how far back that would go.
	UnsavedBytes   int64   `json:"unsaved_bytes"`
	UnsavedSeconds float64 `json:"unsaved_seconds"`
	Checkpoints    int64   `json:"checkpoints"`

	// SaveDiskSeconds and SaveMemorySeconds are the parts of the last Save.
	SaveDiskSeconds   float64 `json:"save_disk_seconds"`
	SaveMemorySeconds float64 `json:"save_memory_seconds"`
}

// Stats returns the figures as they stand.
func (s *Session) Stats() Stats {
	version := s.Version()
	stats := Stats{Parcel: version.Name, Version: version.Number, Seconds: time.Since(s.opened).Seconds(), HitRatio: 1}
	stats.BytesRead, stats.BytesWritten = s.store.Traffic()
	if saved := s.saved.Load(); saved != nil {
		stats.SaveDiskSeconds, stats.SaveMemorySeconds = saved.Disk.Seconds(), saved.Rest.Seconds()
	}
	disk := s.Disk()
	if disk == nil {
		return stats
	}
	now := disk.Stats()
	stats.Hits, stats.Misses = now.Hits, now.Misses
	if now.Misses > 0 {
		stats.HitRatio = float64(now.Hits) / float64(now.Hits+now.Misses)
	}
	stats.StallSeconds, stats.ThrottledSeconds = now.Stalled.Seconds(), now.Throttled.Seconds()
	stats.PrefetchedBytes, stats.CachedBytes = now.Prefetched, now.Used
	stats.UnsavedBytes, stats.Checkpoints = now.Unsaved, now.Checkpoints
	if now.Unsaved > 0 && s.writer != nil {
		stats.UnsavedSeconds = time.Since(now.SavedAt).Seconds()
	}
	return stats
}
