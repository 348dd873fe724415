package session

import (
	"time"

	"github.com/transpart/transpart/isr/internal/live"
)

// DefaultCheckpoint is the usual time between checkpoints.
const DefaultCheckpoint = 30 * time.Second

// Options say how a session saves and fetches.
type Options struct {
	// Checkpoint is the time between checkpoints. With 0 there is one only when
	// the cache or the store needs it.
	Checkpoint time.Duration
	// FlushDurable makes each flush of the guest wait for a checkpoint.
	FlushDurable bool
	// MaxUnsaved, if positive, slows the guest rather than let more bytes be unsaved.
	MaxUnsaved int64
	// Discard drops the writes at the end. The parcel is not locked.
	Discard bool
	// LateWriteBack writes to the store only at checkpoints.
	LateWriteBack bool
	Prefetch      Prefetch
	// Notify, if set, is called from the background, one call at a time. It must not block.
	Notify func(Event)
}

// Cache says where the chunks in use are kept.
type Cache struct {
	Dir string
	// Limit is in bytes. With 0 the cache takes up to nine tenths of what is free.
	Limit int64
}

// Start is how a guest starts. Each way reads the disk in an order of its own.
type Start string

// The ways to start.
const (
	Boot   Start = "boot"
	Resume Start = "resume"
)

// Prefetch says how much is copied into the cache before the guest asks.
type Prefetch string

const (
	// PrefetchAuto is PrefetchAll for a local store and PrefetchAdaptive for a
	// remote one. The empty value means it too.
	PrefetchAuto Prefetch = "auto"
	// PrefetchOff fetches on demand only.
	PrefetchOff Prefetch = "off"
	// PrefetchProfile fetches what earlier runs read.
	PrefetchProfile Prefetch = "profile"
	// PrefetchAdaptive then fetches around the guest's misses.
	PrefetchAdaptive Prefetch = "adaptive"
	// PrefetchAll then fetches the rest, as far as the cache allows.
	PrefetchAll Prefetch = "all"
)

func (p Prefetch) fetching(start Start, remote bool) live.Fetching {
	return live.Fetching{
		Profile:  string(start),
		Replay:   p != PrefetchOff && start != "",
		Adaptive: p != PrefetchOff && p != PrefetchProfile,
		Rest:     p == PrefetchAll || !remote && (p == PrefetchAuto || p == ""),
	}
}
